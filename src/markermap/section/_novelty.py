"""How badly the reference's types explain each neighbourhood of a section."""

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from markermap.assay import with_background
from markermap.readout import as_shares
from markermap.section._composition import BLUR
from markermap.section._rules import SectionRules
from markermap.section._thresholds import ENOUGH_CELLS, ROUNDS

UNFAMILIAR = 3
# Where all cells fit closely, a misfit below these is not worth a word however it compares with the others.
_LEAST_SHARE_MISFIT, _LEAST_VALUE_MISFIT = 0.04, 0.2


def novelty_scores(rules: SectionRules) -> np.ndarray:
    """Score each of a section's neighbourhoods. A score of one is typical of the section."""
    cells, states, members = rules.sample_cells, rules.states, rules.neighbourhoods.members
    if cells.counts is None or states.shares is None:
        means = cells.standardized[members].mean(axis=1)
        misfits = euclidean_distances(means, states.means, squared=True).min(axis=1) / means.shape[1]
        return _relative(misfits, _LEAST_VALUE_MISFIT, members)
    seen, own = as_shares(as_shares(cells.counts)[members].mean(axis=1) + 1e-9), states.shares
    depths = cells.counts.sum(axis=1)[members].sum(axis=1, keepdims=True) + 1
    # Medians over neighbourhoods say what is usual, whatever an unknown type shows.
    floored = seen + 0.5 / depths
    if rules.correction is not None:
        expected = cells.by_state[members].mean(axis=1) @ states.labelled().shares
        efficiency = np.median(floored / (expected + 0.5 / depths), axis=0)
        # Strong probes are only half allowed for: the markers of a large unknown type would pass for such.
        own = as_shares(own * np.minimum(efficiency, np.sqrt(efficiency * np.median(efficiency))))
    excess = _excess(seen, with_background(own, as_shares(np.median(floored, axis=0)), BLUR))
    # Shallow neighbourhoods are noisier. The last power puts the limit where few cells of known types pass it.
    return _relative(excess * (depths[:, 0] / np.median(depths)) ** 0.25, _LEAST_SHARE_MISFIT, members) ** 1.4


def _excess(seen: np.ndarray, emitted: np.ndarray) -> np.ndarray:
    """Return the excess of each neighbourhood's shares over its best state's, plus that over its best mixture's."""
    # Spill-over between neighbours looks like no one state, but like a mixture of them.
    mix = np.full((len(seen), len(emitted)), 1 / len(emitted), np.float32)
    for _ in range(ROUNDS):
        mix *= (seen / (mix @ emitted)) @ emitted.T
    best = emitted[(seen @ np.log(emitted).T).argmax(axis=1)]
    return (np.maximum(np.sqrt(seen) - np.sqrt([best, mix @ emitted]), 0) ** 2).sum(axis=(0, 2))


def _relative(misfits: np.ndarray, least: float, members: np.ndarray) -> np.ndarray:
    # Fewer cells make a noisier neighbourhood.
    return (misfits / max(float(np.median(misfits)), least * ENOUGH_CELLS / members.shape[1])).astype(np.float32)
