"""Measure how much of a gene is batch."""

import numpy as np
from scipy import sparse
from sklearn.metrics.pairwise import euclidean_distances

from markermap.data import membership

# A gene is scored as though its batch effect were independent noise of this many times the variance.
_PENALTY = 5
_MOST_CELLS, _NEIGHBOURS, _ROUNDS = 2000, 10, 3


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


def remove_batch_shifts(x: np.ndarray, groups: np.ndarray, batches: np.ndarray) -> None:
    """Subtract from `x`, in place, each batch's shift as seen within groups.

    Otherwise a batch gene would pass for a marker of the types that one batch has more of.
    """
    members = membership(groups, groups.max() + 1, np.float32)
    in_batch = membership(batches, batches.max() + 1, np.float32).T.toarray()
    mix = members @ in_batch / np.maximum(members.getnnz(axis=1), 1)[:, None].astype(np.float32)
    design = (in_batch - mix[groups]) * (groups >= 0)[:, None]
    shifts = np.linalg.solve(design.T @ design + np.eye(design.shape[1], dtype=np.float32), design.T @ x)
    x -= (in_batch - in_batch.mean(axis=0)) @ shifts


def match_across_batches(
    scores: np.ndarray, batches: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells with mutual neighbours in other batches, and each one's point halfway to them.

    Unlike centring each batch, this holds when batches differ in their mix of types: a one-batch type stays unmatched.
    """
    cells = np.sort(rng.permutation(len(scores))[:_MOST_CELLS])
    # The weakest component stands for noise: neighbours in it would pair cells of different types.
    variances = scores.var(axis=0)
    points = scores[cells] * np.sqrt(np.maximum(variances - 0.99 * variances[variances > 0].min(), 0))
    batch = np.unique(batches[cells], return_inverse=True)[1]
    shares, n_neighbours = np.bincount(batch) / len(batch), min(_NEIGHBOURS, len(cells) - 1)
    for _ in range(_ROUNDS):
        distances = euclidean_distances(points, squared=True)
        distances[batch[:, None] == batch] = np.inf
        near = distances < np.partition(distances, n_neighbours, axis=1)[:, [n_neighbours]]
        mutual = sparse.csr_matrix(near & near.T, dtype=np.float32)
        paired = mutual.getnnz(axis=1) > 0
        steps = mutual[paired] @ points / mutual.getnnz(axis=1)[paired, None] - points[paired]
        halfway = points[paired] + steps / 2
        # Moving the batches together makes the next round's neighbours more alike.
        members = membership(batch[paired], len(shares))
        shifts = members @ steps * ((1 - shares) / np.maximum(members.getnnz(axis=1), 1))[:, None]
        points = points + shifts[batch].astype(np.float32)
    return cells[paired], halfway
