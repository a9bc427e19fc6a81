"""Bring another instrument's values onto the reference's scale, and label cells as that instrument shows them."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_softmax, softmax

from markermap.data import Scaler, log_at_depth, typical_total
from markermap.readout import States, as_shares
from markermap.section._mixture import Mixture, beyond_sampling, fineness
from markermap.section._thresholds import ROUNDS
from markermap.section._units import Units

# The shares of fewer genes than this hold too little to go by.
_FEWEST_GENES = 4
# Of a wide panel, the steps whose cost grows fastest read this many genes.
_MOST_MARKERS = 400
# How soon a gap between two scores stops counting in full. The discriminant, never exact, adds to it.
_DOUBT = 1.5
# Only this many runners-up share that doubt, or hundreds of remote types would together outweigh the best.
_RIVALS = 10

Classifier = Callable[[np.ndarray], np.ndarray]


class Correction:
    """What a sample of cells says of their platform.

    With counts on both sides, the evidence on a cell's type comes from the assay's `mixture`, which may be given.
    Otherwise it comes from `classify`, the network, which gives log probabilities for standardised genes.
    """

    def __init__(
        self, values: np.ndarray, units: Units, states: States, classify: Classifier | None, mixture: Mixture | None
    ) -> None:
        self._units, self._states, self._classify = units, states, classify
        self._markers = _best_markers(states)
        self.mixture = None
        counts = units.counts(values)
        if counts is not None and states.shares is not None and values.shape[1] >= _FEWEST_GENES:
            self._depth = typical_total(counts.sum(axis=1))
            self.mixture = mixture or Mixture.fit(counts, states, self._markers)

        logged = self._logged(values, counts)
        self._scaler = Scaler.fit(logged)
        z = self._scaler(logged)
        self._aim_at(usual := as_shares(states.weights @ states.members))
        for _ in range(1 if self.mixture else ROUNDS):
            evidence = self._evidence(counts, z)
            self.mix = softmax(evidence, axis=1).mean(axis=0)
            # Without a pull back, a class that the network calls too often is called more often still.
            self._aim_at(self.mix if self.mixture else (2 * self.mix + usual) / 3)
        # Among many close types, a classifier that learns from its own calls only confirms them.
        self._weight = 1 - fineness(len(usual))
        self._discriminant = _fit_discriminant(z[:, self._markers], evidence, self._weight) if self._weight else None

    @property
    def evens_depth(self) -> bool:
        """Whether every cell is brought to one total."""
        return self.mixture is not None

    def standardize(self, values: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
        """Return cells' values less the sample's mean, over its deviation."""
        return self._scaler(self._logged(values, counts))

    def onto_reference(self, z: np.ndarray) -> np.ndarray:
        """Return standardised cells on the network's scale."""
        return z * self._target.sd + self._target.mean

    def probabilities(self, counts: np.ndarray | None, z: np.ndarray) -> np.ndarray:
        """Return each cell's probability of each of the states' groups."""
        scores = self._evidence(counts, z)
        if self._discriminant is not None:
            weights, intercept = self._discriminant
            # The two say much the same, and must not count twice.
            scores = (scores + z[:, self._markers] @ weights + intercept) / (1 + self._weight)
        deep = beyond_sampling(counts) if self.mixture and counts is not None else 1
        doubt = _DOUBT * deep + self._weight * (deep + 0.25)
        # Under a model that is partly wrong, a wide gap between two scores counts only as its root.
        gaps = scores.max(axis=1, keepdims=True) - scores
        last = min(_RIVALS, gaps.shape[1] - 1)
        near = np.minimum(gaps, np.partition(gaps, last, axis=1)[:, last, None])
        return as_shares(np.exp(near - gaps - 2 * near / (1 + np.sqrt(1 + 2 * doubt * near))))

    def _logged(self, values: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
        return log_at_depth(counts, self._depth) if self.mixture and counts is not None else self._units.logged(values)

    def _aim_at(self, mix: np.ndarray) -> None:
        """Give each gene the mean and deviation that the reference would have at this mix of groups."""
        mean, variance = self._states.moments(mix @ self._states.within, even=self.evens_depth)
        self._target = Scaler(mean.astype(np.float32), np.sqrt(variance, dtype=np.float32))

    def _evidence(self, counts: np.ndarray | None, z: np.ndarray) -> np.ndarray:
        """Return the groups' log probabilities by the reference alone, up to a constant."""
        if self.mixture is not None and counts is not None:
            return self.mixture.scores(counts)
        if self._classify is not None:
            return self._classify(self.onto_reference(z))
        return np.tile(log_softmax(np.log(self._states.weights @ self._states.members)), (len(z), 1))


def _fit_discriminant(z: np.ndarray, evidence: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and intercept of linear scores to add to the `evidence`, which is what labels the cells.

    Fitted to the section's own cells, it knows their noise as the reference cannot.
    """
    products, scores = z.T @ z, evidence
    for _ in range(ROUNDS):
        # Softened labels leave a type that the reference calls too seldom some cells to grow from.
        memberships = softmax(scores / 2, axis=1)
        sizes = memberships.sum(axis=0)
        means = memberships.T @ z / (sizes + 1)[:, None]
        covariance = (products - (means.T * sizes) @ means).astype(np.float64) / len(z)
        covariance = (covariance + np.diag(np.maximum(np.diag(covariance), 0.05))) / 2
        weights = weight * np.linalg.solve(covariance, means.T).astype(np.float32)
        intercept = -(means * weights.T).sum(axis=1, dtype=np.float32) / 2
        scores = evidence + z @ weights + intercept
    return weights, intercept


def _best_markers(states: States) -> np.ndarray | slice:
    """Return all the genes, or each group's best in turn."""
    if states.means.shape[1] <= _MOST_MARKERS:
        return slice(None)
    means, variances = states.within @ states.even_means, states.within @ states.even_variances
    scores = (means - means.mean(axis=0)) / np.sqrt(variances + variances.mean(axis=0) + 0.1)
    best_place = (-scores).argsort(axis=1, kind="stable").argsort(axis=1).min(axis=0)
    return np.sort(best_place.argsort(kind="stable")[:_MOST_MARKERS])
