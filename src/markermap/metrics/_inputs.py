"""Check the labels and matrices that metrics are given."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from markermap.data import Data


def as_labels(values: Any, name: str) -> pd.Categorical:
    """Return labels as a categorical of the classes that occur, in their own order if they have one."""
    if np.ndim(values) != 1:
        raise ValueError(f"`{name}` must hold one label for each cell, such as a column of `obs`.")
    return pd.Categorical(values).remove_unused_categories()


def as_matrix(values: Any, name: str) -> Any:
    """Return a matrix whose rows can be sliced, without reading one that is on disk."""
    if isinstance(values, Data):
        raise TypeError(f"`{name}` must be a matrix, such as `adata.X` or a layer, not the {type(values).__name__}.")
    if isinstance(values, pd.DataFrame) or not hasattr(values, "shape"):
        values = np.asarray(values)
    if len(values.shape) != 2 or 0 in values.shape:
        raise ValueError(f"`{name}` must be a matrix with a row for each cell, but its shape is {values.shape}.")
    return values.tocsr() if sparse.issparse(values) else values


def check_finite(values: np.ndarray, name: str) -> None:
    """Refuse NaN and infinite values."""
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` holds NaN or infinite values. Drop those cells or genes, or fill the values in.")
