"""Amounts as parts of their whole."""

import numpy as np


def as_shares(amounts: np.ndarray) -> np.ndarray:
    """Scale the last axis to a sum of one; zeros stay zeros."""
    return amounts / np.maximum(amounts.sum(axis=-1, keepdims=True), 1e-30)
