"""What a gene adds to the genes already taken."""

from abc import ABC, abstractmethod
from copy import copy

import numpy as np

from markermap.data import ClassMoments

# Every gene is taken to carry this much extra noise, so that chance correlations do not cancel real signal.
RIDGE = 0.25
# The separation (squared Mahalanobis distance) over which two classes' confusion falls by a factor of e.
DECAY = 6
# How much of a pair's variance is its own rather than pooled over all classes.
OWN_VARIANCE = 0.6
# The separation that a gene must exceed, in units of what sampling alone gives.
CHANCE = 2
_MOST_PAIRS = 256


class Criterion(ABC):
    """A loss that forward selection lowers."""

    @abstractmethod
    def gains(self) -> np.ndarray:
        """Return the share of the remaining loss that each gene would remove."""

    @property
    @abstractmethod
    def loss(self) -> float:
        """The loss, which is one before the first pick."""

    @abstractmethod
    def take(self, gene: int) -> None:
        """Add a gene to the panel. Arrays are replaced, never written to, so a shallow copy is a checkpoint."""


class Blend(Criterion):
    """A weighted mean of losses, to a `power`. One that is all but met leaves the next picks to the others."""

    def __init__(self, parts: list[tuple[Criterion, float]], power: float = 1) -> None:
        total, self._power = sum(weight for _, weight in parts), power
        self.parts = [(criterion, weight / total) for criterion, weight in parts if weight > 0]

    def __copy__(self) -> "Blend":
        return Blend([(copy(criterion), weight) for criterion, weight in self.parts], self._power)

    def gains(self) -> np.ndarray:
        """Return the share of the remaining loss that each gene would remove."""
        losses = np.array([weight * criterion.loss for criterion, weight in self.parts])
        shares = self._power * losses / max(losses.sum(), 1e-30)
        return shares @ np.stack([criterion.gains() for criterion, _ in self.parts])

    @property
    def loss(self) -> float:
        """The weighted mean of the losses, to the power."""
        return max(sum(weight * criterion.loss for criterion, weight in self.parts), 0) ** self._power

    def take(self, gene: int) -> None:
        """Add a gene to the panel."""
        for criterion, _ in self.parts:
            criterion.take(gene)


class Confusion(Criterion):
    """An estimate of a classifier's cross-entropy, with `weights` for the classes, from how far apart they lie.

    Every gene is conditioned on each pick by a pivoted Cholesky step, so redundant genes fall away.
    """

    def __init__(self, covariance: np.ndarray, moments: ClassMoments, noise: np.ndarray, weights: np.ndarray) -> None:
        sizes, means, variances = moments
        shares = sizes / sizes.sum()
        centred = (means - shares @ means) * np.sqrt(shares)[:, None]
        self._covariance, self._signal, self._noise = covariance - centred.T @ centred, means, noise + np.float32(RIDGE)
        self._variance = np.maximum(np.diag(self._covariance), 0)
        self._factor = np.empty((0, len(covariance)), np.float32)
        pooled = moments.pooled_variance
        self._spread = (OWN_VARIANCE * variances + (1 - OWN_VARIANCE) * pooled) / (2 * pooled + 1e-6)
        self._chance = CHANCE / sizes
        self._log_weights = np.log(weights, dtype=np.float64)
        self._separation = np.zeros((len(sizes), len(sizes)))
        self._pairs = np.triu_indices(len(sizes), 1)
        self._rival_odds = self._sum_odds()
        self._first_loss = self._cross_entropy()

    def confused_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the two classes of every pair, and its share of the confusion that is left."""
        odds = self._log_odds()
        mistakes = self._log_weights[:, None] + odds - np.log1p(self._rival_odds)[:, None]
        a, b = self._pairs
        both_ways = np.stack([mistakes[a, b], mistakes[b, a]])
        shares = np.exp(both_ways - both_ways.max()).sum(axis=0)
        return a, b, shares / shares.sum()

    def gains(self) -> np.ndarray:
        """Return the share of the confusion that each gene would remove."""
        a, b, shares = self.confused_pairs()
        if len(shares) > _MOST_PAIRS:
            # Systematic resampling keeps the pairs still confused, and a fair sample of the others.
            points = (np.arange(_MOST_PAIRS) + 0.5) / _MOST_PAIRS
            kept, counts = np.unique(np.searchsorted(np.cumsum(shares), points), return_counts=True)
            a, b, shares = a[kept], b[kept], counts / _MOST_PAIRS
        return shares.astype(np.float32) @ (1 - np.exp(self._added_separation(a, b, slice(None)) / -DECAY))

    @property
    def loss(self) -> float:
        """The share of the cross-entropy that is left."""
        return self._cross_entropy() / max(self._first_loss, 1e-12)

    def take(self, gene: int) -> None:
        """Add a gene to the panel."""
        added = np.zeros_like(self._separation)
        added[self._pairs] = self._added_separation(*self._pairs, slice(gene, gene + 1))[:, 0]
        self._separation = self._separation + added + added.T
        self._rival_odds = self._sum_odds()
        sd = np.sqrt(self._variance[gene] + self._noise[gene])
        column = (self._covariance[gene] - self._factor[:, gene] @ self._factor) / sd
        self._factor = np.vstack([self._factor, column])
        self._signal = self._signal - np.outer(self._signal[:, gene] / sd, column)
        self._variance = np.maximum(self._variance - column**2, 0)

    def _added_separation(self, a: np.ndarray, b: np.ndarray, genes: slice) -> np.ndarray:
        means, spread = self._signal[:, genes], self._spread[:, genes]
        variance = (spread[a] + spread[b]) * self._variance[genes] + self._noise[genes]
        return np.maximum((means[a] - means[b]) ** 2 / variance - (self._chance[a] + self._chance[b])[:, None], 0)

    def _log_odds(self) -> np.ndarray:
        """Return the log odds of calling a cell of the row's class by the column's."""
        return (self._log_weights - self._log_weights[:, None]) / 2 - self._separation / DECAY

    def _sum_odds(self) -> np.ndarray:
        """Return each class's odds of being called by any other."""
        odds = np.exp(self._log_odds())
        np.fill_diagonal(odds, 0)
        return odds.sum(axis=1)

    def _cross_entropy(self) -> float:
        return float(np.exp(self._log_weights) @ np.log1p(self._rival_odds))
