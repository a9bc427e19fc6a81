"""Undo what was done to counts, as far as the values allow."""

import numpy as np


def looks_whole(values: np.ndarray) -> bool:
    """Tell whether these are whole numbers, but for the rounding that a logarithm leaves."""
    return bool(np.allclose(values, np.rint(values), rtol=1e-4, atol=1e-3))


def in_molecules(amounts: np.ndarray) -> np.ndarray:
    """Turn normalised amounts back into counts, taking each cell's smallest for one molecule."""
    return amounts / np.where(amounts > 0, amounts, np.inf).min(axis=1, keepdims=True, initial=np.inf)


def as_shares(amounts: np.ndarray) -> np.ndarray:
    """Scale the last axis to a sum of one; zeros stay zeros."""
    return amounts / np.maximum(amounts.sum(axis=-1, keepdims=True), 1e-30)
