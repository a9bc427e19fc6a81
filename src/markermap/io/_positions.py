"""Give cells the positions that their columns hold."""

from anndata import AnnData

from markermap.data import positions_in


def add_positions(adata: AnnData) -> bool:
    """Fill `obsm["spatial"]` from `obs` unless it is there, and say whether the cells now have positions."""
    if "spatial" not in adata.obsm and (points := positions_in(adata.obs)) is not None:
        adata.obsm["spatial"] = points
    return "spatial" in adata.obsm
