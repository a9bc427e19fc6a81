"""Read expression data from whichever format a path holds."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, get_args

import h5py
from anndata import AnnData, OldFormatWarning
from mudata import MuData

from markermap._checks import check_choice
from markermap._messages import logger, option
from markermap.data import Data, choose_table, drop_controls, find_controls, is_spatialdata
from markermap.io import _counts, _loom, _makers, _spatialdata, _stores, _tenx
from markermap.io._byte_order import in_native_order
from markermap.io._orientation import Orientation
from markermap.io._source import PathLike, locate, open_bytes, parsing, refuse_archive
from markermap.io._table import Table
from markermap.io._tidy import modalities, tidy

_OPTION_FORMATS = {
    "orientation": ("table",),
    "genome": ("10x .h5",),
    "feature_type": ("10x .h5", "10x .mtx", "AnnData", "Zarr", "SpatialData", "Loom"),
    "table": ("SpatialData",),
}


def read_expression(
    path: PathLike | Any,
    *,
    orientation: Literal["cells-by-genes", "genes-by-cells"] | None = None,
    backed: bool = False,
    genome: str | None = None,
    feature_type: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    table: str | None = None,
) -> AnnData | MuData:
    """Read expression data, telling the format from the contents.

    Reads ``.h5ad``, ``.h5mu``, Zarr, SpatialData, Loom, 10x ``.h5`` and ``.mtx``, the output of Xenium, MERSCOPE,
    CosMx, Visium HD, Proseg and Baysor, and CSV, TSV or ``.xlsx`` tables; see :doc:`/files`.

    Control probes and blanks are dropped. Repeated gene names get the suffixes
    ``-1``, ``-2`` and so on, and the originals go to ``var["gene_symbols"]`` unless that column exists.

    Parameters
    ----------
    path
        A file, a Zarr store, or the output folder of an instrument or a segmenter. A SpatialData object gives
        a copy of its table.
    orientation
        A table's rows, then its columns. Needed only where their names do not show which are the cells.
    backed
        Leave the matrix on disk: ``X`` of an ``.h5ad`` or ``.h5mu`` file, read-only, and ``X`` and the layers of a
        Zarr store, as Dask arrays. Other formats are read into memory regardless.
    genome
        The genome to read from a 10x ``.h5`` file. Needed where Cell Ranger 2 wrote several.
    feature_type
        The kind of feature to keep, such as ``"Antibody Capture"``. By default, the genes of a 10x file, and every
        feature of any other; those that ``var["feature_types"]`` calls proteins are never taken for genes.
    sheet
        The worksheet's name. Needed only where several hold something.
    encoding
        A table's code page, such as ``"cp1252"``. Needed only where a name is neither ASCII nor Unicode.
    table
        The name of a SpatialData's table. Needed only where it has several.

    Returns
    -------
    Cells by genes: a MuData if the file holds one, and otherwise an AnnData. A section has its cells' positions in
    ``obsm["spatial"]`` and the columns of the instrument's table of cells in ``obs``. Where probes are named for
    several paralogues, such as ``HBA1/2``, ``var["paralogues"]`` marks them.
    """
    if orientation is not None:
        check_choice("orientation", orientation, get_args(Orientation))
    options = {"orientation": orientation, "genome": genome, "feature_type": feature_type, "table": table}
    if is_spatialdata(path):
        _check_options(options, "SpatialData", "the object")
        with _without_library_notices():
            return _finish(_spatialdata.copy_table(path, table), "the SpatialData's table", feature_type)
    given = locate(path)
    file = _makers.find_matrix(given)
    source = repr(file.name)
    kind, groups = identify(file)
    _check_options(options, kind, source)

    with _without_library_notices():
        if sheet is None and (data := _makers.read_own_format(file, kind, orientation, encoding)) is not None:
            data = _finish(data, source, feature_type)
        elif kind in ("AnnData", "MuData", "Zarr", "SpatialData"):
            store = choose_table(_spatialdata.store_tables(file), table, "table") if kind == "SpatialData" else file
            data = _read_store(store, kind, backed=backed and (feature_type is None or store.is_dir()))
            data = _finish(data, source, feature_type)
        else:
            if kind == "table":
                data = _counts.read_counts(Table(file, _counts.LIMIT, sheet=sheet, encoding=encoding), orientation)
            elif kind == "Loom":
                data = _loom.read_loom(file)
            else:
                data = _tenx.read_h5(file, groups, genome) if groups else _tenx.read_mtx(file, encoding)
                data = _tenx.keep_feature_type(drop_controls(data, source), source, feature_type)
                _tenx.unscale_proteins(data, file)
            data = _finish(data, source, feature_type if kind == "Loom" else None)
            _makers.add_cells(data, file, given, encoding)
    logger.info(f"Read {data.n_obs:,} cells and {data.n_vars:,} features from {source}.")
    return data


def _read_store(path: Path, kind: str, *, backed: bool) -> Data:
    with in_native_order(path) as readable:
        backed = backed and readable == path
        if path.is_dir():
            data = _stores.read_zarr(readable, backed=backed)
            _spatialdata.add_stored_shapes(data, path)
            return data
        data = _stores.read_hdf5(readable, multimodal=kind == "MuData", backed=backed)
    if backed and any(find_controls(adata.var).any() for adata in modalities(data)):
        logger.info(f"Reading {path.name!r} into memory, because controls cannot be dropped on disk.")
        data.file.close()
        return _read_store(path, kind, backed=False)
    return data


def _finish(data: Data, source: str, feature_type: str | None) -> Data:
    if feature_type is not None:
        _check_options({"feature_type": feature_type}, type(data).__name__, source)
        data = _tenx.keep_feature_type(data, source, feature_type)
    data = tidy(data, source)
    if 0 in data.shape:
        raise ValueError(f"{source} holds {data.n_obs} cells and {data.n_vars} genes. Check that it is the right file.")
    return data


def _check_options(options: dict[str, Any], kind: str, source: str) -> None:
    for name, value in options.items():
        if value is not None and kind not in _OPTION_FORMATS[name]:
            raise ValueError(f"{option(name)} does not apply to {source}, whose format is {kind}. Leave it out.")


def identify(path: Path) -> tuple[str, list[str]]:
    """Return the format, and for a 10x .h5 file the groups that hold its matrices."""
    if path.is_dir():
        return "SpatialData" if _spatialdata.store_tables(path) else "Zarr", []
    refuse_archive(path)  # First, because h5py takes a tar archive for the HDF5 file that it starts with.
    with parsing(path, "expression data"), open_bytes(path) as stream:
        start = stream.read(16)
    if h5py.is_hdf5(path):
        with parsing(path, "HDF5"), h5py.File(path, "r") as file:
            if "obs" in file and "var" in file:
                return "MuData" if "mod" in file else "AnnData", []
            if _loom.is_loom(file):
                return "Loom", []
            if groups := _tenx.matrix_groups(file):
                return "10x .h5", groups
        raise ValueError(f"{path.name!r} is HDF5, but not AnnData, MuData, Loom or a 10x matrix. Convert it to .h5ad.")
    if start.startswith((b"\x89HDF", b"MuData (")):
        raise ValueError(f"{path.name!r} is an HDF5 file that is gzipped or cut short. Unpack it, or copy it again.")
    if path.suffix.lower() in (".h5", ".h5ad", ".h5mu", ".loom"):
        raise ValueError(f"{path.name!r} is not an HDF5 file, despite its name. Copy or download it again.")
    return "10x .mtx" if start.startswith(b"%%MatrixMarket") else "table", []


@contextmanager
def _without_library_notices() -> Iterator[None]:
    """Silence notices about old layouts and changing defaults, which do no harm, and repeats, which `tidy` logs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OldFormatWarning)
        warnings.filterwarnings("ignore", r"Moving element from \.uns|From 0\.4 \.update", FutureWarning)
        warnings.filterwarnings("ignore", r".*names are not unique|Cannot join columns|Duplicated (obs|var)_names")
        warnings.filterwarnings("ignore", "The default value for `spmatrix`", DeprecationWarning)
        yield
