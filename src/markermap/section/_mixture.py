"""The assay's model of a cell's counts: its type's genes at each probe's efficiency, over a background."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit, logsumexp, softmax
from scipy.stats import entropy

from markermap.assay import Likelihood, with_background
from markermap.readout import as_shares
from markermap.section._composition import MEASURED, damped, estimate_composition

_ROUNDS, _EFFICIENCY_STEPS = 2, 3
_FITTING_TEMPERATURE = 1.5
_BACKGROUND_CELLS = 1500
# Spill-over varies from cell to cell, so the odds of background are the section's times any one of these.
_SPILL_ODDS = (0.2, 1, 5)
# The genes' errors are not independent, and the less so the more background there is.
# In a cell with fewer counts than the second figure, sampling is the larger error, and that the model has right.
_TEMPERATURE_PER_BACKGROUND, _SAMPLING_COUNTS = 6, 40
# Rare types are lost if the prior follows the estimated mix in full.
_PRIOR_POWER = 0.25
# But once one type makes up most of a section, more of the cells that look like another are stray cells of that one.
_DOMINANT_POWER, _DOMINANT_SHARES = 2, (0.55, 0.75)
# The mix can be believed once a cell's type explains this much of its log-likelihood, or the background is this low.
_CLEAR_TYPES, _CLEAN = (3, 5), (0.2, 0.3)
# So can a mix that amounts to no more than this part of the types: faintness loses some types, not most.
_FEW_TYPES = (0.3, 0.4)
# A type is then doubted if it has less than this part of an even share.
_TRACE = 0.1


@dataclass(frozen=True)
class Mixture:
    """The types as one section shows them. `background` is the share of a cell's counts that is not its own."""

    likelihood: Likelihood
    log_prior: np.ndarray
    background: float
    largest_share: float

    @classmethod
    def fit(cls, counts: np.ndarray, shares: np.ndarray, usual: np.ndarray) -> "Mixture":
        """Fit to a section's cells; the other arguments are those of `estimate_composition`."""
        composition = estimate_composition(counts, shares, usual)
        bulk, totals = as_shares(counts.sum(axis=0, dtype=np.float64) + 0.5), counts.sum(axis=1)

        def own_at(mix: np.ndarray) -> np.ndarray:
            return as_shares(shares * bulk / (mix @ shares))

        some, own = counts[:_BACKGROUND_CELLS], own_at(composition)
        background = _estimate_background(some, own, bulk, composition)
        ratios = np.log((1 - background) * own / bulk + background)
        clarity = logsumexp(damped(some) @ ratios.T + np.log(composition + 1e-30), axis=1).mean()
        mix, standing = _starting_point(composition, clarity, background)

        def log_prior(mix: np.ndarray) -> np.ndarray:
            return (_PRIOR_POWER * np.log(mix + 1e-6) + standing).astype(np.float32)

        own = own_at(mix)
        for _ in range(_ROUNDS):
            scores = Likelihood(MEASURED, with_background(own, bulk, background)).logs(counts)
            posterior = softmax(scores / _FITTING_TEMPERATURE + log_prior(mix), axis=1)
            observed, exposure, mix = posterior.T @ counts, posterior.T @ totals, posterior.mean(axis=0)
            for _ in range(_EFFICIENCY_STEPS):
                from_own = (observed * own / with_background(own, bulk, background)).sum(axis=0)
                own = as_shares(own * (from_own + 0.5) / (exposure @ own + 0.5))
        own = _mute_disagreement(own, observed, exposure)
        spills = expit(logit(background) + np.log(_SPILL_ODDS))
        return cls(
            Likelihood(MEASURED, np.vstack([with_background(own, bulk, b) for b in spills])),
            log_prior(mix),
            background,
            float(mix.max()),
        )

    def log_posterior(self, counts: np.ndarray) -> np.ndarray:
        """Return each cell's log probability of each type."""
        totals = counts.sum(axis=1, keepdims=True)
        temperature = 1 + _TEMPERATURE_PER_BACKGROUND * self.background * totals / (totals + _SAMPLING_COUNTS)
        scores = self.likelihood.logs(counts) / temperature
        joint = softmax(scores + np.tile(self.log_prior, len(_SPILL_ODDS)), axis=1)
        return np.log(sum(np.hsplit(joint, len(_SPILL_ODDS))) + np.float32(1e-12))


def _starting_point(composition: np.ndarray, clarity: float, background: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mix to start from, and what to add to each type's log prior so that absent ones are not invented.

    Where types are faint the estimate loses rare ones, which seldom recover, so the start is then an even mix.
    """
    evenness = np.exp(entropy(composition)) / len(composition)
    belief = max(
        np.interp(clarity, _CLEAR_TYPES, (0, 1)),
        np.interp(background, _CLEAN, (1, 0)),
        np.interp(evenness, _FEW_TYPES, (1, 0)),
    )
    dominance = np.interp(composition.max(), _DOMINANT_SHARES, (0, 1))
    # The other types' shares are too unsure to set them against each other.
    evened = np.maximum(composition, (1 - composition.max()) / len(composition))
    absence = np.log(np.clip(composition * len(composition) / _TRACE, 1e-30, 1))
    start = composition**belief * evened ** (dominance * (1 - belief))
    return as_shares(start), dominance * _DOMINANT_POWER * np.log(evened) + belief * absence


def _estimate_background(counts: np.ndarray, own: np.ndarray, bulk: np.ndarray, mix: np.ndarray) -> float:
    """Return the background that makes the counts most likely."""

    def loss(background: float) -> float:
        emitted = np.log(with_background(own, bulk, background)).astype(np.float32)
        return -float(logsumexp(counts @ emitted.T + np.log(mix + 1e-30), axis=1).sum())

    return float(minimize_scalar(loss, bounds=(0.01, 0.9), method="bounded", options={"xatol": 0.01}).x)


def _mute_disagreement(own: np.ndarray, observed: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Shrink each gene's differences between types by how poorly they correlate with those that were seen."""
    weights = as_shares(np.sqrt(exposure))
    seen, expected = np.sqrt((observed + 0.1) / (exposure[:, None] + 1)), np.sqrt(own)
    seen, expected = seen - weights @ seen, expected - weights @ expected
    correlation = weights @ (seen * expected) / np.sqrt((weights @ seen**2) * (weights @ expected**2) + 1e-20)
    mean = as_shares(exposure) @ own
    return as_shares(mean + (own - mean) * correlation.clip(0, 1))
