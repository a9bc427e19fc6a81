"""How likely a cell's counts are, given the shares that are expected of it."""

import math
from dataclasses import dataclass, field

import numpy as np

from markermap.assay._assay import Assay

_DEPTHS_PER_E_FOLD = 3


def with_background(own: np.ndarray, bulk: np.ndarray, background: float) -> np.ndarray:
    """Return a cell's expected shares, if the part `background` of its counts comes from the section's `bulk`."""
    return (1 - background) * own + background * bulk


@dataclass
class Likelihood:
    """Rows of expected shares of a cell's counts, scored by a negative binomial given the cell's total."""

    assay: Assay
    shares: np.ndarray
    _by_level: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def logs(self, counts: np.ndarray) -> np.ndarray:
        """Return cells × rows, up to a constant for each cell."""
        totals = np.maximum(counts.sum(axis=1), 1)
        # Among cells of about one total the likelihood is linear in the counts, and so a matrix product.
        levels = np.rint(_DEPTHS_PER_E_FOLD * np.log(totals)).astype(int)
        scores = np.empty((len(counts), len(self.shares)), np.float32)
        for level in np.unique(levels):
            cells, (weights, constant) = np.flatnonzero(levels == level), self._at(int(level))
            scores[cells] = counts[cells] @ weights / totals[cells, None] - constant
        return scores

    def _at(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        if level not in self._by_level:
            total = math.exp(level / _DEPTHS_PER_E_FOLD)
            mean = total * self.shares.astype(np.float32)
            excess = np.log1p(mean * self.assay.overdispersion)
            weights = total * (np.log(mean + 1e-30) - excess)
            self._by_level[level] = (weights - weights.mean(axis=0)).T, excess.sum(axis=1) / self.assay.overdispersion
        return self._by_level[level]
