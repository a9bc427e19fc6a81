"""Which genes are worth a place for the variation that they show, whatever it is."""

from typing import NamedTuple

import numpy as np

from markermap.data import ClassMoments, Scaler

# The size of the negative binomial that stands for counting noise, as in scanpy, and the most dispersion that counts.
_SIZE, _MOST_DISPERSION = 100, 30
# A gene is bright from about this share of a cell's counts.
_BRIGHT = 1e-3


class Appeal(NamedTuple):
    """Each gene's `dispersion` and `ubiquity`."""

    dispersion: np.ndarray
    ubiquity: np.ndarray

    def of_columns(self, genes: np.ndarray, n_more: int = 0) -> "Appeal":
        """Return that of some genes, and of further columns that are not genes."""
        return Appeal(np.r_[self.dispersion[genes], np.ones(n_more)], np.r_[self.ubiquity[genes], np.zeros(n_more)])


def dispersion(amounts: Scaler) -> np.ndarray:
    """Return the variance of each gene's Pearson residuals, as a multiple of a typical gene's and at least one.

    Standardised logarithms lose it, and with it the genes that a few cells have plenty of.
    """
    ratios = amounts.sd**2 / (amounts.mean * (1 + amounts.mean / _SIZE) + 1e-9)
    return np.clip(ratios / np.median(ratios[ratios > 0]), 1, _MOST_DISPERSION)


def ubiquity(logs: ClassMoments) -> np.ndarray:
    """Return how far each gene is bright in three classes of four, like the ribosome's, from 0 to 1."""
    amounts = np.expm1(np.maximum(logs.means, 0))
    floor, bright = np.quantile(amounts, 0.25, axis=0, method="lower"), _BRIGHT * amounts.sum(axis=1).mean()
    return floor**2 / (floor**2 + bright**2 + 1e-12)
