"""How badly the reference's types explain each neighbourhood of a section."""

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from markermap.readout import as_shares
from markermap.section._neighbourhoods import CELLS_EACH
from markermap.section._rules import MeasuredCells, SectionRules

UNFAMILIAR = 3
_BACKGROUND = 0.15
_ROUNDS, _MIXING_STEPS = 3, 30
# Where all cells fit closely, a misfit below these is not worth a word however it compares with the others.
_LEAST_SHARE_MISFIT, _LEAST_VALUE_MISFIT = 0.04, 0.2


def novelty_scores(rules: SectionRules) -> np.ndarray:
    """Score each of a section's neighbourhoods. A score of one is typical of the section."""
    cells, states, members = rules.sample_cells, rules.states, rules.neighbourhoods.members
    if cells.counts is None or states.shares is None:
        means = cells.standardized[members].mean(axis=1)
        misfits = euclidean_distances(means, states.means, squared=True).min(axis=1) / means.shape[1]
        least = _LEAST_VALUE_MISFIT
    else:
        misfits = _unexplained(cells, cells.counts, members, rules.neighbourhoods.nearest)
        least = _LEAST_SHARE_MISFIT
    # Fewer cells make a noisier neighbourhood.
    return (misfits / max(float(np.median(misfits)), least * CELLS_EACH / members.shape[1])).astype(np.float32)


def efficiencies(counts: np.ndarray, by_state: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each gene's share of the weighted cells' counts, over the share that their states should give it."""
    mix = as_shares((weights * counts.sum(axis=1)) @ by_state)
    return as_shares(weights @ counts + 0.5) / (as_shares(mix + 0.02 / len(mix)) @ shares)


def _unexplained(cells: MeasuredCells, counts: np.ndarray, members: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Return the excess of each neighbourhood's shares over its best state's, plus that over its best mixture's."""
    states, labelled = cells.rules.states, cells.rules.states.labelled()
    assert states.shares is not None
    assert labelled.shares is not None
    seen = as_shares(as_shares(counts)[members].mean(axis=1) + 1e-9)
    depths = counts.sum(axis=1)[members].sum(axis=1) + 1
    trust = np.ones(len(members), np.float32)
    for _ in range(1 if cells.rules.correction is None else _ROUNDS):
        own = states.shares
        if cells.rules.correction is not None:
            own = as_shares(own * efficiencies(counts, cells.by_state, labelled.shares, trust[nearest]))
        emitted = (1 - _BACKGROUND) * own + _BACKGROUND * as_shares(trust[nearest] @ counts + 0.5)
        # Spill-over between neighbours looks like no one state, but like a mixture of them.
        mix = np.full((len(seen), len(emitted)), 1 / len(emitted), np.float32)
        for _ in range(_MIXING_STEPS):
            mix *= (seen / (mix @ emitted)) @ emitted.T
        best = emitted[(seen @ np.log(emitted).T).argmax(axis=1)]
        excess = sum((np.maximum(np.sqrt(seen) - np.sqrt(fit), 0) ** 2).sum(axis=1) for fit in (best, mix @ emitted))
        # An unknown type's markers would otherwise pass for efficient probes.
        trust = np.maximum(excess / (1.5 * np.median(excess) + 1e-12), 1) ** -3
    return excess * (depths / np.median(depths)) ** 0.25
