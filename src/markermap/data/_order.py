"""Put cells in an order that follows from what they hold, so that their order in a file decides nothing."""

import numpy as np

from markermap.data._matrix import Block


def fingerprints(block: Block, genes: np.ndarray | None = None) -> np.ndarray:
    """Return two numbers for each cell, which only equal cells share. `genes` number the columns, in any order.

    The first is from the genes that the cell shows, and so is the same for its counts and their logarithms.
    """
    genes = np.arange(block.shape[1]) if genes is None else genes
    # Whole weights add up to the same in any order.
    weights = np.random.default_rng(0).integers(2**30, size=genes.max() + 1)[genes].astype(np.float64)
    return np.c_[(block != 0) @ weights, block @ weights]


def content_order(prints: np.ndarray, *codes: np.ndarray) -> np.ndarray:
    """Return the rows sorted by each of the `codes` in turn, and then by their fingerprints."""
    return np.lexsort([*prints.T[::-1], *codes[::-1]])
