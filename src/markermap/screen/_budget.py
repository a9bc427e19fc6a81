"""Keep a panel's summed expression within a budget in every type."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

_MOST_SOLVER_GENES = 2000
_MOST_SOLVER_NODES = 2000


@dataclass(frozen=True)
class Budget:
    """Each gene's mean in each type (types × genes), and the room that the forced genes leave in each type."""

    loads: np.ndarray
    room: np.ndarray

    def overrun(self, genes: np.ndarray) -> np.ndarray:
        """Return how far these free genes exceed the room in each type."""
        return self.loads[:, genes].sum(axis=1) - self.room

    def fits(self, genes: np.ndarray) -> bool:
        """Tell whether these free genes are within the budget."""
        return bool(self.overrun(genes).max() <= 0)

    def lightest(self, candidates: np.ndarray, n_genes: int) -> np.ndarray:
        """Return `n_genes` candidates that fit, or failing that those that come closest."""
        by_load = candidates[np.argsort(self.loads[:, candidates].sum(axis=0), kind="stable")]
        if n_genes == 0 or self.fits(by_load[:n_genes]):
            return by_load[:n_genes]
        # Minimise the largest overrun: one binary variable for each gene, then the overrun itself.
        genes = by_load[: max(_MOST_SOLVER_GENES, 4 * n_genes)]
        is_gene = np.r_[np.ones(len(genes)), 0]
        solution = milp(
            1 - is_gene,
            integrality=is_gene,
            bounds=Bounds(np.where(is_gene, 0, -np.inf), np.where(is_gene, 1, np.inf)),
            constraints=[
                LinearConstraint(np.c_[self.loads[:, genes], -np.ones(len(self.room))], ub=self.room),
                LinearConstraint(is_gene, n_genes, n_genes),
            ],
            options={"node_limit": _MOST_SOLVER_NODES},
        )
        return by_load[:n_genes] if solution.x is None else genes[solution.x[:-1] > 0.5]

    def swap_towards(self, start: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Improve a panel that fits: each gene in `order` replaces the worst later one that leaves it fitting."""
        if self.fits(order[: len(start)]):
            return order[: len(start)]
        loads, on_panel = self.loads[:, order], np.isin(order, start)
        for place in range(len(order)):
            later = place + np.flatnonzero(on_panel[place:])
            if on_panel[place] or len(later) == 0:
                continue
            over = self.overrun(order[on_panel]) + loads[:, place]
            replaceable = later[(over[:, None] - loads[:, later] <= 0).all(axis=0)]
            if len(replaceable):
                on_panel[[replaceable[-1], place]] = False, True
        return order[on_panel]


class Allowance:
    """What a greedy search may still spend. A reserve of light genes guarantees that it can finish the panel."""

    def __init__(self, budget: Budget, reserve: np.ndarray, price: float) -> None:
        self._loads, self._price = budget.loads, price
        self._reserve = sorted(reserve.tolist(), key=lambda gene: budget.loads[:, gene].sum())
        self._slack = -budget.overrun(reserve)

    def discounts(self) -> np.ndarray:
        """Return a factor for each gene's merit: zero if it does not fit, and less the more of the slack it takes."""
        extra = self._loads - self._loads[:, self._reserve[-1:]]
        share = (np.maximum(extra, 0) / np.maximum(self._slack, 1e-12)[:, None]).max(axis=0)
        discounts = (extra <= self._slack[:, None]).all(axis=0) / (1 + self._price * len(self._reserve) * share)
        discounts[self._reserve] = 1
        return discounts

    def spend(self, gene: int) -> None:
        """Put a gene on the panel, in place of one from the reserve."""
        replaced = gene if gene in self._reserve else self._reserve[-1]
        self._reserve.remove(replaced)
        self._slack = self._slack - self._loads[:, gene] + self._loads[:, replaced]
