"""Forward selection on several criteria at once."""

from copy import copy

import numpy as np

from markermap.screen._budget import Allowance
from markermap.screen._criteria import Criterion

# Even a gene that adds nothing can be preferred to another that adds nothing.
_LEAST_GAIN = 1e-4


class Search:
    """A growing list of columns. Each pick is the best by the criteria's weighted gains, times a preference."""

    def __init__(self, criteria: list[tuple[Criterion, float]], preference: np.ndarray) -> None:
        self.criteria = criteria
        self.preference = preference
        self.taken: list[int] = []

    def fork(self) -> "Search":
        """Return an independent search at the same point."""
        fork = Search([(copy(criterion), weight) for criterion, weight in self.criteria], self.preference)
        fork.taken = list(self.taken)
        return fork

    @property
    def loss(self) -> float:
        """The weighted share of the criteria's losses that is left."""
        return sum(weight * criterion.loss for criterion, weight in self.criteria)

    def take(self, column: int) -> None:
        """Add one column."""
        self.taken.append(column)
        for criterion, _ in self.criteria:
            criterion.take(column)

    def grow(self, candidates: np.ndarray, n_picks: int, allowance: Allowance | None = None) -> None:
        """Take up to `n_picks` more of the `candidates` (a mask), within `allowance`."""
        left = candidates.copy()
        left[self.taken] = False
        for _ in range(min(n_picks, left.sum())):
            merit = np.zeros(len(left))
            for criterion, weight in self.criteria:
                gains = criterion.gains()
                # Halfway between raw gains, where one criterion would take every pick, and equal say,
                # where a criterion with only noise left to explain would take half of them.
                merit += weight * gains / np.sqrt(max(gains[left].max(), 1e-30))
            merit = merit / max(merit[left].max(), 1e-30) + _LEAST_GAIN
            merit *= self.preference if allowance is None else self.preference * allowance.discounts()
            column = int(np.where(left, merit, -1).argmax())
            left[column] = False
            self.take(column)
            if allowance is not None:
                allowance.spend(column)
