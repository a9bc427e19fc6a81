"""Make class probabilities mean what they say."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

_N_BINS = 10


def fit_temperature(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    """Return the divisor of the logits that gives held-out labels the highest likelihood."""
    weights = weights / weights.mean()

    def loss(log_temperature: float) -> float:
        likelihoods = log_softmax(logits / np.exp(log_temperature), axis=1)[np.arange(len(labels)), labels]
        # The prior stops a few cells that are all right from asking for certainty.
        return -weights @ likelihoods + 2 * log_temperature**2

    return float(np.exp(minimize_scalar(loss, bounds=(-3, 3), method="bounded").x))


def calibration_error(probabilities: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    """Return the mean gap between confidence and accuracy, over ten equally wide bins of confidence."""
    confidence = probabilities.max(axis=1)
    bins = np.minimum(confidence * _N_BINS, _N_BINS - 1).astype(int)
    gaps = np.bincount(bins, weights * ((probabilities.argmax(axis=1) == labels) - confidence))
    return float(np.abs(gaps).sum() / weights.sum())
