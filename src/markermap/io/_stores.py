"""Read AnnData and MuData from HDF5 and Zarr."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import anndata as ad
import mudata as md
import zarr
from anndata.experimental import read_elem_lazy

from markermap._messages import option
from markermap.data import Data
from markermap.io._source import parsing


def read_hdf5(path: Path, *, multimodal: bool, backed: bool) -> Data:
    """Read an .h5ad or .h5mu file, never for writing."""
    with parsing(path, "MuData" if multimodal else "AnnData"):
        return (md.read_h5mu if multimodal else ad.read_h5ad)(path, backed="r" if backed else None)


def read_zarr(path: Path, *, backed: bool) -> Data:
    """Read a Zarr store; if `backed`, its matrices become Dask arrays."""
    with parsing(path, "a Zarr group"):
        root = zarr.open_group(path, mode="r")
    if "obs" not in root or "var" not in root:
        raise ValueError(
            f"{path.name!r} is a Zarr store, but not of AnnData or MuData, nor of SpatialData with a table. "
            "Pass a store written by `write_zarr`."
        )
    if backed and find_spec("dask") is None:
        raise ValueError(
            f"{option('backed')} needs Dask for a Zarr store. Install 'markermap-scvi[dask]', or leave it out."
        )
    with parsing(path, "AnnData or MuData"):
        if not backed:
            return md.read_zarr(path) if "mod" in root else ad.read_zarr(path)
        return _open_mudata(root) if "mod" in root else ad.AnnData(**_open_elements(root))


def _open_mudata(root: Any) -> md.MuData:
    names = root["mod"].attrs.get("mod-order", sorted(root["mod"]))
    mdata = md.MuData({name: ad.AnnData(**_open_elements(root["mod"][name])) for name in names})
    obs = ad.io.read_elem(root["obs"])
    mdata.obs = obs if obs.index.equals(mdata.obs_names) else obs.reindex(mdata.obs_names)
    mdata.uns = ad.io.read_elem(root["uns"]) if "uns" in root else {}
    return mdata


def _open_elements(group: Any) -> dict[str, Any]:
    # Not anndata's `read_lazy`: it leaves `obs` and `var` on disk too, in tables that lack much of pandas' API.
    small = ("obs", "var", "obsm", "varm", "obsp", "varp", "uns")
    elements: dict[str, Any] = {name: ad.io.read_elem(group[name]) for name in small if name in group}
    if "X" in group:
        elements["X"] = read_elem_lazy(group["X"])
    if "layers" in group:
        elements["layers"] = {name: read_elem_lazy(group["layers"][name]) for name in group["layers"]}
    if "raw" in group and isinstance(group["raw"], zarr.Group):
        elements["raw"] = _open_elements(group["raw"])
    return elements
