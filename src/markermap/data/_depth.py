"""Bring cells to a common depth."""

import numpy as np
from scipy import sparse

from markermap.data._matrix import Block


def cell_totals(amounts: Block) -> np.ndarray:
    """Return each cell's sum."""
    return np.asarray(amounts.sum(axis=1)).ravel()


def typical_total(totals: np.ndarray) -> float:
    """Return the median total of the cells that hold anything."""
    return float(np.median(totals[totals > 0])) if totals.any() else 1.0


def to_depth(amounts: Block, depth: float | None = None, *, totals: np.ndarray | None = None) -> Block:
    """Return the amounts, anew, with every cell brought to a total of `depth`: by default the typical one.

    Give the cells' `totals` if `amounts` holds only some of their genes. Empty cells stay empty.
    """
    totals = cell_totals(amounts) if totals is None else totals
    depth = typical_total(totals) if depth is None else depth
    factors = (depth / np.where(totals > 0, totals, depth)).astype(np.result_type(amounts.dtype, np.float32))
    if not isinstance(amounts, sparse.csr_matrix):
        return amounts * factors[:, None]
    scaled = amounts.data * np.repeat(factors, np.diff(amounts.indptr))
    return sparse.csr_matrix((scaled, amounts.indices, amounts.indptr), shape=amounts.shape)


def log_at_depth(amounts: Block, depth: float | None = None, *, totals: np.ndarray | None = None) -> Block:
    """Return `log1p` of what `to_depth` does."""
    scaled = to_depth(amounts, depth, totals=totals)
    stored = scaled.data if isinstance(scaled, sparse.csr_matrix) else scaled
    np.log1p(stored, out=stored)
    return scaled
