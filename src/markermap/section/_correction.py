"""Bring another instrument's values onto the reference's scale, and label cells as that instrument shows them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from markermap.data import Scaler, log_at_depth, typical_total
from markermap.readout import States, as_shares
from markermap.section._discriminant import Discriminant
from markermap.section._mixture import Mixture
from markermap.section._units import Units

# The shares of fewer genes than this hold too little to go by.
_FEWEST_GENES = 4
# Beyond this many genes, the reference's sampling noise outweighs what more genes add to the labels.
_MOST_GENES = 400
# The discriminant has learnt from its own calls, so the rest of the probability is the reference's evidence alone.
_ADAPTED_PART = 0.6
_SHARE_ROUNDS = 6
# Without a pull back to the reference's shares, a class that is called too often is called more often still.
_SHARE_DAMPING = 0.7
_DOUBT_WITHOUT_COUNTS = 0.4

Classifier = Callable[[np.ndarray], np.ndarray]


class Corrected(NamedTuple):
    """Cells on the reference's standardised scale, and their probabilities of each group."""

    x: np.ndarray
    groups: np.ndarray


class Correction:
    """What one section's sample says of its platform.

    With counts on both sides, the evidence on a cell's type comes from the assay's mixture. Otherwise it comes from
    `classify`, the network, which gives log probabilities of the states' groups for standardised genes.
    """

    def __init__(self, values: np.ndarray, units: Units, states: States, classify: Classifier | None) -> None:
        self._units, self._states, self._classify = units, states, classify
        self._genes = _informative_genes(states)
        self._mixture: Mixture | None = None
        usual = as_shares(states.weights @ states.members)
        counts, shares = units.counts(values), states.on(self._genes).shares
        if counts is not None and shares is not None and values.shape[1] >= _FEWEST_GENES:
            self._depth = typical_total(counts.sum(axis=1))
            self._mixture = Mixture.fit(counts[:, self._genes], states.within @ shares, usual)

        logged = self._logged(values)
        self._scaler = Scaler.fit(logged)
        z = self._scaler(logged)
        self._aim_at(usual)
        for _ in range(_SHARE_ROUNDS if classify and not self.evens_depth else 0):
            called = softmax(self._evidence(values, self._onto_reference(z)), axis=1).mean(axis=0)
            self._aim_at(_SHARE_DAMPING * called + (1 - _SHARE_DAMPING) * usual)
        evidence = self._evidence(values, self._onto_reference(z))
        if self.evens_depth:
            self._aim_at(softmax(evidence, axis=1).mean(axis=0))
        self._discriminant = Discriminant.fit(z[:, self._genes], evidence)

    @property
    def evens_depth(self) -> bool:
        """Whether every cell is brought to one total."""
        return self._mixture is not None

    @property
    def background(self) -> float:
        """The share of a cell's counts that its own type does not explain; NaN without counts."""
        return np.nan if self._mixture is None else self._mixture.background

    @property
    def largest_share(self) -> float:
        """The share of the section that its commonest type makes up; NaN without counts."""
        return np.nan if self._mixture is None else self._mixture.largest_share

    def __call__(self, values: np.ndarray) -> Corrected:
        """Correct and label any cells of the section."""
        z = self._scaler(self._logged(values))
        x = self._onto_reference(z)
        evidence = self._evidence(values, x)
        doubt = self.background if self.evens_depth else _DOUBT_WITHOUT_COUNTS
        # In clean data the two say the same, and must not count twice; background has already tempered the evidence.
        adapted = (evidence + self._discriminant(z[:, self._genes])) * min(0.5 + doubt, 1)
        groups = _ADAPTED_PART * _doubting(adapted, doubt) + (1 - _ADAPTED_PART) * _doubting(evidence, doubt)
        return Corrected(x, groups)

    def _logged(self, values: np.ndarray) -> np.ndarray:
        counts = self._units.counts(values) if self.evens_depth else None
        return self._units.logged(values) if counts is None else log_at_depth(counts, self._depth)

    def _aim_at(self, mix: np.ndarray) -> None:
        """Give each gene the mean and deviation that the reference would have at this mix of groups."""
        mean, variance = self._states.moments(mix @ self._states.within, even=self.evens_depth)
        self._target = Scaler(mean.astype(np.float32), np.sqrt(variance, dtype=np.float32))

    def _onto_reference(self, z: np.ndarray) -> np.ndarray:
        x = z * self._target.sd
        x += self._target.mean
        return x

    def _evidence(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the groups' log probabilities by the reference alone."""
        if self._mixture is not None and (counts := self._units.counts(values)) is not None:
            return self._mixture.log_posterior(counts[:, self._genes])
        if self._classify is not None:
            return self._classify(x)
        return np.tile(np.log(as_shares(self._states.weights @ self._states.members)), (len(x), 1))


def _doubting(scores: np.ndarray, doubt: float) -> np.ndarray:
    """Return a softmax with heavy tails: under a model that is `doubt` wrong, no gap makes a call certain."""
    return as_shares((1 + doubt * (scores.max(axis=1, keepdims=True) - scores)) ** (-1 / doubt))


def _informative_genes(states: States) -> np.ndarray | slice:
    """Return the genes to label by: all of them, or each group's best in turn."""
    if states.means.shape[1] <= _MOST_GENES:
        return slice(None)
    means, variances = states.within @ states.even_means, states.within @ states.even_variances
    scores = (means - means.mean(axis=0)) / np.sqrt(variances + variances.mean(axis=0) + 0.1)
    best_place = (-scores).argsort(axis=1, kind="stable").argsort(axis=1).min(axis=0)
    return np.sort(best_place.argsort(kind="stable")[:_MOST_GENES])
