"""Join an instrument's table of cells to the matrix by id."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from anndata import AnnData

from markermap._messages import listing, logger, warn
from markermap._text import CELL_WORDS, INDEX_WORDS, MISSING, keyword
from markermap.data import position_columns
from markermap.io._annotations import add_positions, as_column, storable_names
from markermap.io._columns import is_numeric
from markermap.io._cosmx import join_ids, plain_id


def add_cell_table(
    adata: AnnData, copies: list[Path], read: Callable[[Path, str | None], pa.Table], encoding: str | None
) -> None:
    """Add the columns and positions of the first copy that can be read. Without one, the counts are still of use."""
    problems = []
    for path in copies:
        try:
            return _join(adata, read(path, encoding), repr(path.name))
        except ValueError as error:
            problems.append(str(error))
    warn(f"The cells have no positions, because their table could not be used. {problems[0]}")


def _join(adata: AnnData, cells: pa.Table, source: str) -> None:
    id_column, rows = _find_rows(adata, cells, source)
    taken = {name.casefold() for name in adata.obs}
    # AtoMx's `cell_id` holds for a whole study, and is not the matrix's `cell_ID`.
    kept = [
        position
        for position, name in enumerate(cells.column_names)
        if name and position != id_column and (name.casefold() not in taken or name == "cell_id")
    ]
    cells = cells.select(kept).take(pa.array(rows, mask=rows < 0))
    names = storable_names(cells.column_names)
    added = pd.DataFrame(dict(zip(names, map(_convert, cells.columns), strict=True)), index=adata.obs_names)
    adata.obs = pd.concat([adata.obs, added.drop(columns=adata.obs.columns, errors="ignore")], axis=1)
    if lacking := adata.obs_names[rows < 0].tolist():
        warn(
            f"{len(lacking):,} of {adata.n_obs:,} cells are not in {source}, so they have no position: "
            f"{listing(lacking, 3)}."
        )
    if add_positions(adata):
        logger.info(f"Took the cells' positions and {len(kept)} columns from {source}.")
        if blank := adata.obs_names[(rows >= 0) & np.isnan(adata.obsm["spatial"]).any(axis=1)].tolist():
            warn(f"{source} gives no position for {len(blank):,} of the cells: {listing(blank, 3)}.")
    else:
        columns = listing(position_columns(adata.obs.columns) or ()) or "two columns such as 'x' and 'y'"
        warn(f"The cells have no positions: {source} needs plain numbers throughout {columns}. Export it again.")


def _find_rows(adata: AnnData, cells: pa.Table, source: str) -> tuple[int, np.ndarray]:
    """Return the column of ids that finds the most cells, and each cell's row, or -1."""
    words = [keyword(name) for name in cells.column_names]
    by_fov = "fov" in words and {"fov", "cell_ID"} <= set(adata.obs)
    wanted = join_ids(adata.obs["fov"], adata.obs["cell_ID"]) if by_fov else list(map(plain_id, adata.obs_names))
    # Row numbers can pass for ids, so a column that is called an id has no rival.
    named = [position for position, word in enumerate(words) if word in CELL_WORDS]
    best: tuple[int, int, pd.Index] = (0, -1, pd.Index([]))
    for position in named or [position for position, word in enumerate(words) if word in INDEX_WORDS]:
        ids = as_ids(cells[position])
        index = pd.Index(join_ids(as_ids(cells[words.index("fov")]), ids) if by_fov else ids, dtype=object)
        best = max(best, (index.unique().isin(wanted).sum(), position, index), key=lambda entry: entry[0])
    n_found, position, index = best
    if not n_found:
        raise ValueError(
            f"{source} has no column of ids that holds the matrix's, such as {listing(adata.obs_names[:2])}. "
            "Use the two files of one run, as the instrument wrote them: a spreadsheet rounds long ids."
        )
    first = ~index.duplicated()
    if not first.all() and len(cells.to_pandas().drop_duplicates()) > first.sum():
        raise ValueError(f"{source} has different rows for one cell: {listing(index[~first].unique(), 3)}. Keep one.")
    found = index[first].get_indexer(pd.Index(wanted, dtype=object))
    return position, np.where(found < 0, -1, np.flatnonzero(first)[found])


def as_ids(column: pa.ChunkedArray) -> list[str]:
    """Return a column as text, with whole numbers in digits alone."""
    return list(map(plain_id, column.cast(pa.string()).fill_null("").to_pylist()))


def _convert(column: pa.ChunkedArray) -> object:
    if is_numeric(column):
        return column.to_numpy()
    column = column.fill_null("")
    numbers = pc.if_else(pc.is_in(column, pa.array(sorted(MISSING))), None, column)
    # Only a fraction that cannot be a thousands group shows that a comma marks decimals.
    if _holds(numbers, r",(\d{1,2}|\d{4,})$") and not _holds(numbers, r"\."):
        numbers = pc.replace_substring(numbers, ",", ".")
    if _holds(numbers, r"\.|^-?[iI]nf$"):
        with suppress(pa.ArrowInvalid):
            return numbers.cast(pa.float64()).to_numpy()
    encoded = column.combine_chunks().dictionary_encode()
    return as_column(encoded.dictionary.to_pylist()).take(encoded.indices.to_numpy())


def _holds(column: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())
