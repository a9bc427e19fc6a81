"""Compare the neighbourhoods that a panel and the full data give."""

from typing import Any

import numpy as np
from sklearn.neighbors import NearestNeighbors

from markermap.data import read_dense
from markermap.metrics._inputs import as_matrix, check_finite


def neighbor_overlap(full: Any, panel: Any, *, n_neighbors: int = 15) -> float:
    """Return the mean share of a cell's nearest neighbours in the full data that stay so on the panel.

    It needs no labels. It is 1 if the panel keeps every neighbourhood, and about `n_neighbors / n_cells` by chance.

    Parameters
    ----------
    full
        A row for each cell, such as `adata.obsm["X_pca"]`. Distances are Euclidean, on the values as given, which
        are read into memory as a dense array.
    panel
        The same cells as the panel sees them, such as their log-transformed expression of its genes.
    n_neighbors
        The size of a neighbourhood, without the cell itself.
    """
    full, panel = as_matrix(full, "full"), as_matrix(panel, "panel")
    n_cells = full.shape[0]
    if panel.shape[0] != n_cells:
        raise ValueError(f"`full` has {n_cells} cells but `panel` has {panel.shape[0]}. Give the same cells.")
    if not 1 <= n_neighbors < n_cells:
        raise ValueError(f"With {n_cells} cells, `n_neighbors` must be from 1 to {n_cells - 1}, not {n_neighbors}.")
    both = np.sort(np.hstack([_nearest(full, "full", n_neighbors), _nearest(panel, "panel", n_neighbors)]), axis=1)
    return float((np.diff(both, axis=1) == 0).sum() / (n_cells * n_neighbors))


def _nearest(matrix: Any, name: str, n_neighbors: int) -> np.ndarray:
    values = read_dense(matrix, np.arange(matrix.shape[1]))
    check_finite(values, name)
    return NearestNeighbors(n_neighbors=n_neighbors).fit(values).kneighbors(return_distance=False)
