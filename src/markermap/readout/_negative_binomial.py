"""The negative binomial, looked up by its mean of `log1p(count)`, which is what the decoder predicts."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.stats import nbinom

INVERSE_DISPERSIONS = np.geomspace(0.02, 2000, 52)
N_LEVELS = 1024
# Levels are evenly spaced in the root of the log mean, because most genes lie near zero.
_LARGEST_LOG_MEAN = 16
_STEP = _LARGEST_LOG_MEAN**0.5 / (N_LEVELS - 1)


class Tables(NamedTuple):
    """By level and inverse dispersion: the mean count, and the mean of `log1p(count) ** 2`."""

    mean: np.ndarray
    log_square: np.ndarray


@cache
def tables() -> Tables:
    """Tabulate the moments from the generating function.

    With `h(t) = exp(-t) - exp(-t (1 + y))`, `log1p(y)` is the integral of `h` over `log t`, and its square is the
    integral of `-2 (log t + Euler's constant) h`. The mean of `exp(-t y)` has a closed form.
    """
    log_t, width = np.linspace(-45, 4, 100, retstep=True)
    t, log_means = np.exp(log_t), np.linspace(-17, 26, 173)
    wanted = np.log((_STEP * np.arange(1, N_LEVELS)) ** 2)
    mean, log_square = np.zeros((2, N_LEVELS, len(INVERSE_DISPERSIONS)), np.float32)
    for column, theta in enumerate(INVERSE_DISPERSIONS):
        h = -np.expm1(-theta * np.log1p(np.outer(np.exp(log_means) / theta, -np.expm1(-t)))) * np.exp(-t) * width
        first, second = np.log(h.sum(axis=1)), np.log(-2 * h @ (log_t + np.euler_gamma))
        mean[1:, column] = np.exp(np.interp(wanted, first, log_means))
        log_square[1:, column] = np.exp(np.interp(wanted, first, second))
    return Tables(mean, log_square)


def level_of(log_mean: np.ndarray) -> np.ndarray:
    """Return the nearest level of each non-negative log mean."""
    return np.minimum(np.sqrt(log_mean) / np.float32(_STEP) + 0.5, N_LEVELS - 1).astype(np.int32)


def mean_count(log_mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Return the mean count; `dispersion` indexes `INVERSE_DISPERSIONS` for each column."""
    position = np.minimum(np.sqrt(log_mean) / np.float32(_STEP), N_LEVELS - 1.001)
    level = np.floor(position)
    entry = level.astype(np.int32) * len(INVERSE_DISPERSIONS) + dispersion
    below, above = tables().mean.take(entry), tables().mean.take(entry + len(INVERSE_DISPERSIONS))
    return below + (position - level) * (above - below)


def log_moments(mean: np.ndarray, inverse_dispersion: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of `log1p(count)`, for counts of this mean."""
    column = np.abs(np.log(INVERSE_DISPERSIONS / inverse_dispersion)).argmin()
    log_means, known = (_STEP * np.arange(N_LEVELS)) ** 2, tables().mean[:, column]
    first, second = (np.interp(mean, known, moment) for moment in (log_means, tables().log_square[:, column]))
    return first.astype(np.float32), np.maximum(second - first**2, 0).astype(np.float32)


def distribution(mean: np.ndarray, dispersion: np.ndarray) -> nbinom:
    """Return SciPy's distribution with these means."""
    theta = INVERSE_DISPERSIONS[dispersion]
    return nbinom(theta, theta / (theta + np.maximum(mean, 1e-9)))


def quantile(log_mean: np.ndarray, dispersion: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile of the counts, working out each distinct distribution once."""
    entry = level_of(log_mean) * len(INVERSE_DISPERSIONS) + dispersion
    quantiles = np.zeros(tables().mean.size, np.float32)
    used = np.flatnonzero(np.bincount(entry.ravel(), minlength=len(quantiles)))
    quantiles[used] = distribution(tables().mean.take(used), used % len(INVERSE_DISPERSIONS)).ppf(probability)
    return quantiles.take(entry)
