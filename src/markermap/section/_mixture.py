"""The assay's model of a cell's counts: its type's genes at each probe's efficiency, over a background."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from markermap.assay import Likelihood
from markermap.readout import States, as_shares
from markermap.section._composition import BLUR, MEASURED, estimate_composition
from markermap.section._thresholds import ONE_TYPE, ROUNDS

# Below about this many counts, sampling explains a difference; above, the model's errors do.
_SAMPLING_COUNTS = 40
# The prior follows the mix to this power. Less would keep an atlas's absent types in use, and more lose rare ones.
_PRIOR_POWER = 0.6
# A profile made from n cells fits by luck, and pays this over n² in log probability.
_LUCK = 8


def fineness(n_types: int) -> float:
    """Return 0 for a reference of ten broad types or fewer, rising to 1 for an atlas of twenty or more."""
    return float(np.clip(n_types / 10 - 1, 0, 1))


@dataclass(frozen=True)
class Mixture:
    """The types as one section shows them. `background` is the share of a cell's counts that is not its own."""

    likelihood: Likelihood
    log_prior: np.ndarray
    background: float

    @classmethod
    def fit(cls, counts: np.ndarray, states: States, markers: np.ndarray | slice) -> "Mixture":
        """Fit to a section's cells. The first estimate of their mix of types reads only the `markers`."""
        assert states.shares is not None
        shares, n_types = states.within @ states.shares, len(states.within)
        usual, sizes = as_shares(states.weights @ states.members), states.sizes @ states.members
        mix, background = estimate_composition(counts[:, markers], as_shares(shares[:, markers]), usual)
        # The lesser types' shares are too unsure to set them against each other.
        evened = np.maximum(mix, (1 - mix.max()) / n_types)
        # Once one type is the majority, more of the cells that look like another are stray cells of that one.
        standing = np.interp(mix.max(), (1 / 2, ONE_TYPE), (0, 2)) * np.log(evened)
        standing -= _LUCK / np.maximum(sizes, 1) ** 2

        def mixture(expected: np.ndarray, mix: np.ndarray) -> "Mixture":
            log_prior = (_PRIOR_POWER * np.log(mix + BLUR / n_types) + standing).astype(np.float32)
            return cls(Likelihood(MEASURED, as_shares(expected)), log_prior, background)

        shares, bulk = shares + BLUR * shares.mean(axis=0), as_shares(counts.sum(axis=0, dtype=np.float64) + 0.5)
        own, foreign = (1 - background) * as_shares(shares * bulk / (mix @ shares)), background * bulk
        for _ in range(ROUNDS):
            posterior = softmax(mixture(own + foreign, mix).scores(counts), axis=1)
            observed, mix = posterior.T @ counts, posterior.mean(axis=0)
            own, foreign = _refit_probes(observed, own, foreign)
        # In an atlas, a type's level of a gene moves to what its cells show, as far as they have counts of it.
        expected = as_shares(own + foreign)
        surplus = (observed + _SAMPLING_COUNTS) / (observed.sum(axis=1, keepdims=True) * expected + _SAMPLING_COUNTS)
        return mixture(expected * surplus ** fineness(n_types), mix)

    def on(self, genes: np.ndarray) -> "Mixture":
        """Return the mixture on some of its genes."""
        return replace(self, likelihood=Likelihood(MEASURED, as_shares(self.likelihood.shares[:, genes])))

    def scores(self, counts: np.ndarray) -> np.ndarray:
        """Return each cell's log probability of each type, up to a constant."""
        # Genes' errors are not independent, and the less so the more background there is.
        temperature = 1 + beyond_sampling(counts) / (1 - self.background)
        return self.likelihood.logs(counts) / temperature + self.log_prior


def beyond_sampling(counts: np.ndarray) -> np.ndarray:
    """Return, as a column from 0 to 1, how far each cell's errors are the model's. Sampling noise it has right."""
    totals = counts.sum(axis=1, keepdims=True)
    return totals / (totals + _SAMPLING_COUNTS)


def _refit_probes(observed: np.ndarray, own: np.ndarray, foreign: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale each gene's own and foreign shares to the counts `observed` in each type.

    A gene that does not follow the reference's pattern thereby moves to the background, where it decides nothing.
    """
    exposure, ratios = observed.sum(axis=1), observed / (own + foreign)
    foreign = foreign * (ratios.sum(axis=0) * foreign + 1e-3) / (exposure.sum() * foreign + 1e-3)
    own = as_shares(own * ((ratios * own).sum(axis=0) + 1e-3) / (exposure @ own + 1e-3))
    return own * max(1 - foreign.sum(), 1e-3), foreign
