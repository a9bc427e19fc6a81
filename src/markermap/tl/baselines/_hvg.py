"""scanpy's highly variable genes."""

import numpy as np
import scanpy as sc
from anndata import AnnData

from markermap._messages import option, warn
from markermap.data import summarize_values, to_dense
from markermap.tl.baselines._classical import Candidates, Ranking, highest


def select_hvg(candidates: Candidates, n_markers: int) -> Ranking:
    """Rank genes by normalised dispersion, or by variance if the values are scaled beyond recovery."""
    values = _unscale(candidates) if candidates.scale == "scaled" else candidates.values
    if values is None:
        variances = to_dense(candidates.values).var(axis=0, dtype=np.float64)
        if len(variances) > 1 and abs(np.median(variances) - 1) < 0.25 and variances.max() < 2:
            warn(
                "The genes are scaled to about the same variance, so 'hvg' can hardly tell them apart. "
                f"Pass counts or log-transformed values as {option('layer')}."
            )
        return highest(variances, n_markers)
    with np.errstate(all="ignore"):
        table = sc.pp.highly_variable_genes(AnnData(values), inplace=False)
    return highest(table["dispersions_norm"].to_numpy(dtype=float), n_markers)


def _unscale(candidates: Candidates) -> np.ndarray | None:
    """Undo `scanpy.pp.scale` with the columns that it leaves in `var`, if that gives log-transformed values."""
    var = candidates.task.var.iloc[candidates.genes]
    if not {"mean", "std"} <= set(var.select_dtypes("number")):
        return None
    values = to_dense(candidates.values) * var["std"].to_numpy(np.float32) + var["mean"].to_numpy(np.float32)
    if not values.min() > -1e-3:
        return None
    values = values.clip(min=0)
    return values if summarize_values(values).scale == "log" else None
