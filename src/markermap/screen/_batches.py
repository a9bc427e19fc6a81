"""Measure how much of a gene is batch."""

import numpy as np

from markermap.data import membership

# A gene is scored as though its batch effect were independent noise of this many times the variance.
_PENALTY = 10


def batch_noise(x: np.ndarray, groups: np.ndarray, batches: np.ndarray | None) -> np.ndarray:
    """Return the noise variance to charge each column of `x` for differing between batches within groups.

    A group that is found in one batch only says nothing about batches, so its markers are not charged.
    """
    excess, weight = np.zeros(x.shape[1]), 0.0
    if batches is None:
        return excess.astype(np.float32)
    for group in np.unique(groups[groups >= 0]):
        cells = np.flatnonzero(groups == group)
        _, batch, sizes = np.unique(batches[cells], return_inverse=True, return_counts=True)
        if len(sizes) == 1 or len(sizes) == len(cells):
            continue
        # The variance component of a one-way analysis of variance, pooled over groups.
        centred = x[cells] - x[cells].mean(axis=0)
        between = (1 / sizes) @ (membership(batch, len(sizes)) @ centred) ** 2
        within = ((centred**2).sum(axis=0) - between) / (len(cells) - len(sizes))
        excess += between - (len(sizes) - 1) * within
        weight += len(cells) - (sizes**2).sum() / len(cells)
    return (_PENALTY * np.maximum(excess, 0) / max(weight, 1)).astype(np.float32)
