"""What each instrument and segmenter calls its files. A new one is a row here, and at most one module."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from anndata import AnnData

from markermap._files import is_zarr
from markermap._messages import logger
from markermap.io import _folders, _proseg, _visium_hd
from markermap.io._cell_table import add_cell_table
from markermap.io._columns import read_columns
from markermap.io._orientation import Orientation


class Maker(NamedTuple):
    """The names of a maker's files, and the readers of those that need their own."""

    # Patterns for the matrix in a folder, the best form first.
    matrices: tuple[str, ...]
    # Patterns for a word in the matrix's name, and for the one that takes its place in the name of the table of cells.
    words: tuple[str, str] | None = None
    # Whether anyone might name a matrix so, in which case a missing table of cells is not worth a word.
    is_common: bool = False
    read_cells: Callable[[Path, str | None], pa.Table] = read_columns
    # Takes the file, its format, the orientation and the encoding, and returns `None` unless the file is its maker's.
    read: Callable[[Path, str, Orientation | None, str | None], AnnData | None] | None = None


# Where a folder holds the files of several, the first is read.
MAKERS = {
    "10x's MatrixMarket folder": Maker(("*matrix.mtx*",)),
    "Xenium": Maker(
        ("*cell_feature_matrix.h5", "*cell_feature_matrix/matrix.mtx*", "*cell_feature_matrix*.h5"),
        ("cell_feature_matrix", "cells"),
    ),
    "Visium HD": Maker(
        ("*filtered_feature_cell_matrix.h5", "*filtered_feature_cell_matrix/matrix.mtx*"),
        ("(filtered|raw)_feature_cell_matrix", "cell_segmentations"),
        read_cells=_visium_hd.read_cells,
    ),
    "Cell Ranger, and Space Ranger's spots and bins": Maker(
        ("*filtered_feature_bc_matrix.h5", "filtered_feature_bc_matrix/matrix.mtx*"),
        ("(filtered|raw)_feature_bc_matrix", "tissue_positions"),
        is_common=True,
    ),
    "MERSCOPE": Maker(("*cell_by_gene*.csv*", "*cell_by_gene*.tsv*"), ("cell_by_gene", "cell_metadata")),
    "CosMx": Maker(("*exprmat*.?sv*",), ("exprmat", "metadata")),
    "Proseg": Maker(_proseg.MATRICES, read=_proseg.read),
    "Baysor": Maker(("*counts.loom", "*segmentation_counts.tsv*"), ("counts", "cell_stats"), is_common=True),
    "Baysor's Parquet bundle": Maker(("feature_matrix.h5",), ("^feature_matrix$", "cells"), is_common=True),
    "Anyone": Maker(("*.mtx*", "*.loom")),
}


def find_matrix(path: Path) -> Path:
    """Return `path` if it is a file or a store, and otherwise the matrix in that folder."""
    if not path.is_dir() or is_zarr(path):
        return path
    return _folders.search_folder(path, [pattern for maker in MAKERS.values() for pattern in maker.matrices])


def read_own_format(file: Path, kind: str, orientation: Orientation | None, encoding: str | None) -> AnnData | None:
    """Return the cells, complete with their positions, if the file is in a format of one maker's own."""
    readings = (maker.read(file, kind, orientation, encoding) for maker in MAKERS.values() if maker.read)
    return next((adata for adata in readings if adata is not None), None)


def add_cells(adata: AnnData, matrix: Path, given: Path, encoding: str | None) -> None:
    """Join the table of cells that lies beside a matrix. The folder that was `given` holds one run."""
    matrix = matrix.absolute()
    for place in (matrix, matrix.parent) if ".mtx" in matrix.name else (matrix,):
        for name, maker in MAKERS.items():
            if maker.words is None or not re.search(maker.words[0], _folders.stem(place)):
                continue
            if copies := _folders.tables_beside(place, *maker.words, loosely=given.absolute() in place.parents):
                return add_cell_table(adata, copies, maker.read_cells, encoding)
            if not maker.is_common and "spatial" not in adata.obsm:
                logger.info(
                    f"The cells have no positions, because {name}'s table of cells is not beside {matrix.name!r}."
                )
