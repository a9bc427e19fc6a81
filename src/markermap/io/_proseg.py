"""Read Proseg's tables. Its matrix names no cells: row 17 is the cell numbered 17 in the table beside it."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from anndata import AnnData
from scipy import sparse

from markermap._messages import logger, warn
from markermap._text import keyword
from markermap.io import _columns, _counts, _tenx
from markermap.io._cell_table import add_cell_table, as_ids
from markermap.io._folders import stem, tables_beside
from markermap.io._orientation import Orientation
from markermap.io._source import parsing
from markermap.io._table import Table

MATRICES = ("*proseg*.zarr", "*expected-counts.*", "*counts.mtx*", "*maxpost-counts.*")
_WORD = "((expected|maxpost)[-_])?counts"


def read(path: Path, kind: str, orientation: Orientation | None, encoding: str | None) -> AnnData | None:
    """Return the cells of a matrix that its name, or the tables beside it, show to be Proseg's."""
    is_sparse = kind == "10x .mtx" and not _tenx.find_list(path, "barcodes")
    if not (is_sparse or (kind == "table" and re.search(_WORD, stem(path)))):
        return None
    cells, genes = (tables_beside(path, _WORD, f"{of}[-_]metadata", loosely=True) for of in ("cell", "gene"))
    is_named_so = re.search("proseg|(expected|maxpost)-counts", stem(path))
    if not (is_named_so or (is_sparse and genes) or any(_has_centroids(copy, encoding) for copy in cells)):
        return None
    if is_sparse:
        adata = _read_sparse(path, genes, encoding)
    elif _columns.is_parquet(path):
        adata = _read_parquet(path)
    else:
        text = Table(path, _counts.LIMIT, sheet=None, encoding=encoding)
        adata = _counts.read_counts(text, orientation, usually_cells=True)

    def read_cells(copy: Path, encoding: str | None) -> pa.Table:
        table = _columns.read_columns(copy, encoding)
        if adata.obs_names.tolist() == list(map(str, range(adata.n_obs))):
            ids = pd.Index(as_ids(_column(table, "cell", copy)))
            if len(ids) != adata.n_obs:
                raise ValueError(
                    f"{copy.name!r} has {len(ids):,} cells, and the matrix {adata.n_obs:,}. Use the files of one run."
                )
            if ids.is_unique and not ids.isin(adata.obs_names).all():  # The same cells were taken out of both.
                adata.obs_names = ids
        return table

    if cells:
        add_cell_table(adata, cells, read_cells, encoding)
    elif "spatial" not in adata.obsm:
        logger.info(f"The cells have no positions, because Proseg's cell-metadata table is not beside {path.name!r}.")
    return adata


def _has_centroids(path: Path, encoding: str | None) -> bool:
    with suppress(ValueError):
        return "centroidx" in map(keyword, _columns.peek(path, encoding))
    return False


def _read_sparse(path: Path, copies: list[Path], encoding: str | None) -> AnnData:
    if not copies:
        raise ValueError(
            f"{path.name!r} names no genes, and Proseg's gene-metadata table is not beside it. Put that there "
            "(Proseg writes it with --output-gene-metadata), or pass Proseg's .zarr store."
        )
    table = _columns.read_columns(copies[0], encoding)
    genes = _column(table, "gene", copies[0]).cast(pa.string()).to_pylist()
    if not all(genes):
        raise ValueError(f"{copies[0].name!r} has a gene without a name. Use the table as Proseg wrote it.")
    matrix = _tenx.read_market(path)
    if matrix.shape[1] != len(genes):
        raise ValueError(
            f"{path.name!r} has {matrix.shape[1]:,} columns, but {copies[0].name!r} lists {len(genes):,} genes. "
            "Use the files of one run."
        )
    if "total_count" in table.column_names:
        _check_order(matrix, pd.to_numeric(table["total_count"].to_numpy(), errors="coerce"), copies[0])
    return AnnData(matrix.tocsr(), var=pd.DataFrame(index=genes))


def _check_order(matrix: sparse.coo_matrix, n_transcripts: np.ndarray, path: Path) -> None:
    """Only their order ties the genes to the columns, and the cells cannot hold more of a gene than was detected."""
    in_cells, most = np.bincount(matrix.col, matrix.data, matrix.shape[1]), 1.001 * n_transcripts + 1
    if n_excess := (in_cells > most).sum():
        problem = f"{path.name!r} gives {n_excess:,} of the genes a lower total_count than their columns of the matrix"
        if (np.sort(in_cells) <= np.sort(most)).all():
            raise ValueError(f"{problem}, as if it had been sorted. Use the table in the order that Proseg wrote it.")
        warn(f"{problem}. If it is of another run, the genes may be misnamed.")


def _read_parquet(path: Path) -> AnnData:
    blocks = []
    with _columns.open_parquet(path, _counts.LIMIT) as file, parsing(path, "a Parquet table of numbers"):
        for batch in file.iter_batches(_columns.BATCH_ROWS):
            blocks.append(sparse.csr_matrix(batch.to_pandas().to_numpy(np.float32)))
        genes = file.schema_arrow.empty_table().to_pandas().columns
        return AnnData(sparse.vstack(blocks, format="csr"), var=pd.DataFrame(index=genes))


def _column(table: pa.Table, word: str, path: Path) -> pa.ChunkedArray:
    if word not in (words := list(map(keyword, table.column_names))):
        raise ValueError(f"{path.name!r} has no column {word!r}. Use the table as Proseg wrote it.")
    return table[words.index(word)]
