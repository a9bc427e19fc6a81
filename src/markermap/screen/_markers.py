"""How well each gene would mark one type in an assay, and how much the types still lack such genes."""

import numpy as np

from markermap.assay import Assay
from markermap.data import ClassMoments
from markermap.screen._criteria import Criterion

# A difference between two types counts from this many squared standard errors.
_CHANCE = 5
# The separation at which a marker halves its type's want of markers.
_HALVING = 2


def own_separations(logs: ClassMoments, noise: np.ndarray) -> np.ndarray:
    """Return how far each gene sets the type that has most of it apart from the others; zero in the other types.

    `logs` are the moments of `log1p` of normalised counts, and `noise` is further variance on that scale. The result
    is a mean squared distance, in deviations of a cell in the assay.
    """
    assay, (sizes, means, variances) = Assay(), logs
    amounts = np.expm1(np.maximum(means, 0))
    own, counts = assay.expect(amounts)
    beyond_poisson = np.clip((variances * (1 + amounts) ** 2 - amounts) / (amounts**2 + 1e-9), 0, 10)
    spread = 1 / counts + assay.overdispersion + beyond_poisson * (own / counts) ** 2 + noise
    # Between a type's own variance, which hides a rare type's sparse marker, and the pooled one, which flatters it.
    errors = _CHANCE * np.sqrt(variances * logs.pooled_variance) / sizes[:, None]
    top = means.argmax(axis=0), np.arange(means.shape[1])
    certainty = np.maximum(1 - (errors[top] + errors) / ((means[top] - means) ** 2 + 1e-12), 0)
    separations = np.zeros_like(means)
    separations[top] = (2 * np.log(counts[top] / counts) ** 2 / (spread[top] + spread) * certainty).sum(axis=0)
    return separations / (len(sizes) - 1)


class Unmarked(Criterion):
    """How much the types lack markers of their own. No one gene settles it, since its probe may fail."""

    def __init__(self, separations: np.ndarray, weights: np.ndarray) -> None:
        self._relief = separations / (separations + _HALVING)
        self._losses = weights / weights.sum()

    def gains(self) -> np.ndarray:
        """Return the share of the loss that each gene would remove."""
        return (self._losses / max(self.loss, 1e-300)) @ self._relief

    @property
    def loss(self) -> float:
        """The weighted mean of the types' losses."""
        return float(self._losses.sum())

    def take(self, gene: int) -> None:
        """Add a gene to the panel."""
        self._losses = self._losses * (1 - self._relief[:, gene])
