"""The decoder's last layer: every gene regressed on the same features, in one pass over sparse data."""

from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from markermap.data import Block

# Directions beyond one for every so many cells cost time, and add more noise than signal.
_DIRECTIONS, _CELLS_PER_DIRECTION = (128, 512), 16
# Enough to put a covariate's direction among the leading ones.
_COVARIATE_GAIN = 10
_PRIOR_SCALES = np.geomspace(1e-3, 30, 14, dtype=np.float32)


class LinearMap(NamedTuple):
    """A gene's value is `(features - centre) @ basis @ weights + mean`."""

    centre: np.ndarray
    basis: np.ndarray
    weights: np.ndarray


def regress_genes(features: np.ndarray, values: Block, variances: np.ndarray, n_covariates: int) -> LinearMap:
    """Fit ridge regressions whose penalties, by direction and by gene, are learned from all genes together.

    The last `n_covariates` features are kept however little they vary.
    """
    n_cells = len(features)
    centre = features.mean(axis=0)
    centred = features - centre
    gain = np.r_[np.ones(len(centre) - n_covariates), np.full(n_covariates, _COVARIATE_GAIN)].astype(np.float32)
    n_directions = int(np.clip(n_cells // _CELLS_PER_DIRECTION, *_DIRECTIONS)) + n_covariates
    basis = gain[:, None] * _whiten(centred * gain, min(n_directions, max(n_cells // 3, 1)))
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
    singular, directions = leading_directions(centred, n_directions)
    kept = singular > 2e-3 * singular[0]
    return (directions[kept].T / singular[kept]).astype(np.float32)


def leading_directions(x: np.ndarray, n_directions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest singular values, and their directions among the columns as rows."""
    if x.shape[1] > 4 * max(n_directions, _DIRECTIONS[0]):
        return randomized_svd(x, n_directions, n_iter=2, random_state=0)[1:]
    power, vectors = np.linalg.eigh((x.T @ x).astype(np.float64))
    singular = np.sqrt(np.maximum(power[::-1], 0))
    return singular[:n_directions].astype(np.float32), vectors.T[::-1][:n_directions].astype(np.float32)
