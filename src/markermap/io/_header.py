"""Look at an expression file without reading its matrix."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import pandas as pd
import zarr
from anndata import AnnData
from anndata.io import read_elem

from markermap._messages import only_warnings_from
from markermap.data import estimated_genes, find_controls, is_gene, name_numbered_genes
from markermap.io import _counts, _makers, _spatialdata, _tenx
from markermap.io._columns import is_parquet
from markermap.io._expression import identify, read_expression
from markermap.io._orientation import SECTION_TABLE
from markermap.io._source import PathLike, locate
from markermap.io._table import Table


class Header(NamedTuple):
    """What an AnnData file holds besides its matrices. `var` is without controls, and repeated names are left so."""

    obs_columns: list[str]
    layers: list[str]
    var: pd.DataFrame


def read_header(path: PathLike) -> Header | None:
    """Return the header of an .h5ad file, or of a Zarr store with one table. Anything else gives `None`."""
    file = locate(path)
    # Old layouts and damaged files are left to `read_expression`, which reads the first and explains the second.
    with suppress(OSError, KeyError, TypeError, ValueError, AttributeError), ExitStack() as stack:
        if file.is_file():
            return _as_header(stack.enter_context(h5py.File(file, "r")))
        (store,) = _spatialdata.store_tables(file).values() or [file]
        return _as_header(zarr.open_group(store, mode="r"))
    return None


def holds_expression(path: Path) -> bool:
    """Tell an instrument's folder or a matrix from a list of genes."""
    return path.is_dir() or bool(SECTION_TABLE.search(path.name)) or identify(path)[0] != "table"


def read_measured_genes(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Return the `var` table of the genes that expression data measured, from as little of it as the format allows."""
    var = header.var if (header := read_header(path)) else _read_features(path, encoding)
    return var[~find_controls(var) & is_gene(var) & ~estimated_genes(var)]


def _read_features(path: Path, encoding: str | None) -> pd.DataFrame:
    file = _makers.find_matrix(path)
    kind, groups = identify(file)
    with only_warnings_from("markermap"):
        # Only where rows are cells do the first few name every gene. Baysor's are genes.
        if kind == "table" and SECTION_TABLE.search(file.name) and not is_parquet(file):
            table = Table(file, _counts.LIMIT, sheet=None, encoding=encoding)
            table.stop_after_head()
            return _counts.read_counts(table, "cells-by-genes").var
        if (kind == "10x .mtx" and _tenx.find_list(file, "features", "genes")) or groups == ["matrix"]:
            return _tenx.read_genes_only(file, encoding)
        if not isinstance(data := read_expression(file, encoding=encoding), AnnData):
            raise ValueError(f"{file.name!r} has several modalities. Give a list of the genes of one.")
        return data.var


def _as_header(root: Any) -> Header | None:
    if "mod" in root or root["var"].attrs.get("encoding-type") != "dataframe":
        return None
    var = read_elem(root["var"])
    name_numbered_genes(var)
    columns = [str(name) for name in root["obs"].attrs["column-order"]]
    return Header(columns, sorted(root.get("layers", ())), var[~find_controls(var)])
