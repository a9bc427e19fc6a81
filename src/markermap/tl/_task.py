"""What every selection method is given, and what it gives back."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from markermap.data import Data, obs_column


@dataclass(frozen=True)
class SelectionTask:
    """One selection. `matrix` may be the user's own, in any format, so nothing writes to it."""

    matrix: Any
    obs: pd.DataFrame
    var: pd.DataFrame
    labels_key: str | None
    n_markers: int
    seed: int

    def to_anndata(self, matrix: Any) -> AnnData:
        """Wrap `matrix`, without copying it, in an AnnData that is free to be annotated."""
        with warnings.catch_warnings():
            # Repeated cell names do no harm here.
            warnings.filterwarnings("ignore", "Observation names are not unique")
            return AnnData(matrix, obs=self.obs.copy(), var=self.var.copy())


@dataclass(frozen=True)
class Panel:
    """Gene positions in rank order, their scores, and what else the method has to record."""

    positions: np.ndarray
    scores: np.ndarray
    settings: Mapping[str, Any] = field(default_factory=dict)
    r2: np.ndarray | None = None


def named_columns(data: Data, adata: AnnData, options: Mapping[str, Any]) -> pd.DataFrame:
    """Return the `obs` columns that options such as `batch_key` name."""
    keys = [key for name, key in options.items() if name.endswith("_key") and isinstance(key, str)]
    targets = options.get("target_keys")
    keys += [] if targets is None else [targets] if isinstance(targets, str) else list(targets)
    return pd.DataFrame({key: obs_column(data, adata, key).array for key in keys}, index=adata.obs_names)
