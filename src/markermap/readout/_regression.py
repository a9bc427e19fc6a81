"""The decoder's last layer: every gene regressed on the same features, in one pass over sparse data."""

from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from markermap.data import Block

_MOST_DIRECTIONS = 512
_PRIOR_SCALES = np.geomspace(1e-3, 30, 14, dtype=np.float32)


class LinearMap(NamedTuple):
    """A gene's value is `(features - centre) @ basis @ weights + mean`."""

    centre: np.ndarray
    basis: np.ndarray
    weights: np.ndarray


def regress_genes(features: np.ndarray, values: Block, variances: np.ndarray) -> LinearMap:
    """Fit ridge regressions whose penalties, by direction and by gene, are learned from all genes together."""
    n_cells = len(features)
    centre = features.mean(axis=0)
    centred = features - centre
    basis = _whiten(centred, min(_MOST_DIRECTIONS, max(n_cells // 3, 1)))
    scores = centred @ basis
    # With orthonormal scores these are the least-squares coefficients, each with the gene's noise variance.
    coefficients = np.asarray(values.T @ (scores - scores.mean(axis=0))).T
    total = n_cells * variances
    noise = np.maximum(total - (coefficients**2).sum(axis=0), 0.05 * total) / max(n_cells - 1 - basis.shape[1], 1)
    noise_sd = np.sqrt(np.where(noise > 0, noise, np.inf), dtype=np.float32)
    z = coefficients / noise_sd

    # Genes share their signal: a few directions carry most of it, and the rest can be shrunk hard.
    power, rotation = np.linalg.eigh((z @ z.T).astype(np.float64) / max((noise > 0).sum(), 1))
    rotation = rotation.astype(np.float32)
    signal = np.maximum(power - 1, 0.02).astype(np.float32)
    squares = (rotation.T @ z) ** 2
    spread = 1 + _PRIOR_SCALES[:, None] * signal
    deviance = (1 / spread) @ squares + np.log(spread).sum(axis=1, keepdims=True)
    shrinkage = (1 - 1 / spread)[deviance.argmin(axis=0)].T
    return LinearMap(centre, basis @ rotation, shrinkage * (rotation.T @ coefficients))


def _whiten(centred: np.ndarray, n_directions: int) -> np.ndarray:
    """Return a map to the leading principal components, scaled to unit length."""
    if centred.shape[1] > 2 * _MOST_DIRECTIONS:
        _, singular, directions = randomized_svd(centred, n_directions, n_iter=2, random_state=0)
    else:
        power, vectors = np.linalg.eigh((centred.T @ centred).astype(np.float64))
        singular, directions = np.sqrt(np.maximum(power[::-1], 0))[:n_directions], vectors.T[::-1][:n_directions]
    kept = singular > 2e-3 * singular[0]
    return (directions[kept].T / singular[kept]).astype(np.float32)
