"""How much of what varies among the cells a panel would miss."""

import numpy as np

from markermap.screen._criteria import Criterion

# Genes share noise that the wanted values do not hold, so each is taken to be this many times as noisy as it looks.
_CAUTION = 2
# A loading counts from this many squared standard errors.
_CHANCE = 3


class Unexplained(Criterion):
    """The share of the wanted values' variance that is left once the panel is seen (greedy A-optimal design).

    Each gene is a linear function of the wanted values plus noise of its own, so a pick is one update of rank one.
    """

    def __init__(self, wanted: np.ndarray, x: np.ndarray, noise: np.ndarray, doubt: np.ndarray | float = 1) -> None:
        """Regress the columns of `x`, which an assay gives `noise` of this variance, on `wanted` (cells × values).

        All of a column's noise is multiplied by `doubt`.
        """
        wanted = wanted - wanted.mean(axis=0)
        worth, directions = np.linalg.eigh((wanted.T @ wanted).astype(np.float64) / len(x))
        kept = worth > 1e-6 * worth.max()
        loadings = (wanted @ (directions[:, kept] / np.sqrt(worth[kept])).astype(np.float32)).T @ x / len(x)
        residual = np.maximum(x.var(axis=0) - (loadings**2).sum(axis=0), 0) * len(x) / max(len(x) - kept.sum(), 1)
        self._loadings = loadings * np.maximum(1 - _CHANCE * residual / len(x) / (loadings**2 + 1e-20), 0)
        self._noise = doubt * (_CAUTION * residual + noise) + 1e-6
        self._worth = (worth[kept] / worth.sum()).astype(np.float32)
        # The covariance of the wanted values with each gene, given the genes taken.
        self._left, self._loss = self._loadings, 1.0

    def gains(self) -> np.ndarray:
        """Return the share of the unexplained variance that each gene would explain."""
        variances = self._noise + np.einsum("ij,ij->j", self._loadings, self._left)
        return self._worth @ self._left**2 / variances / max(self._loss, 1e-9)

    @property
    def loss(self) -> float:
        """The share of the variance that is unexplained."""
        return self._loss

    def take(self, gene: int) -> None:
        """Add a gene to the panel."""
        left = self._left[:, gene]
        step = left / (self._noise[gene] + self._loadings[:, gene] @ left)
        self._loss -= float(self._worth @ (left * step))
        self._left = self._left - np.outer(step, left @ self._loadings)
