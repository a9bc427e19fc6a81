"""Split and sample cells by class."""

from typing import NamedTuple

import numpy as np


class Split(NamedTuple):
    """Sorted row numbers of the three parts."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def stratified_split(codes: np.ndarray, train_size: float, validation_size: float, rng: np.random.Generator) -> Split:
    """Split each class in the given shares, the rest being test cells. Every class keeps a training cell."""
    order, place, size = _shuffle_within_classes(codes, rng)
    # A random phase for each class rounds its shares without bias.
    quantile = (place + rng.random(codes.max(initial=0) + 2)[codes[order]]) / size
    part = np.where(place == 0, 0, np.digitize(quantile, [train_size, train_size + validation_size + 1e-12]))
    return Split(*(np.sort(order[part == index]) for index in range(3)))


def sample_by_class(codes: np.ndarray, n_cells: int, rng: np.random.Generator) -> np.ndarray:
    """Return the sorted positions of at most `n_cells` cells, thinning only the largest classes."""
    if len(codes) <= n_cells:
        return np.arange(len(codes))
    order, place, _ = _shuffle_within_classes(codes, rng)
    return np.sort(order[np.argsort(place, kind="stable")[:n_cells]])


def _shuffle_within_classes(codes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the cells grouped by class in random order, each one's place in its class, and that class's size."""
    order = rng.permutation(len(codes))
    order = order[np.argsort(codes[order], kind="stable")]
    _, first, sizes = np.unique(codes[order], return_index=True, return_counts=True)
    return order, np.arange(len(codes)) - np.repeat(first, sizes), np.repeat(sizes, sizes)
