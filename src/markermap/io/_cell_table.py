"""Read an instrument's table of cells, and join it to the matrix by id."""

from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from anndata import AnnData

from markermap._messages import listing, logger, warn
from markermap._text import CELL_WORDS, INDEX_WORDS, MISSING, clean, keyword
from markermap.data import position_columns
from markermap.io import _labels
from markermap.io._annotations import as_column, storable_names
from markermap.io._cosmx import join_ids, plain_id
from markermap.io._positions import add_positions
from markermap.io._source import check_measures, check_size, open_bytes, parsing
from markermap.io._table import Table

LIMIT = _labels.LIMIT._replace(kind="a table of cells", advice="Save only its ids, positions and the columns you need.")

_BLOCK_ROWS = 20_000


def add_cell_table(adata: AnnData, copies: list[Path], encoding: str | None) -> None:
    """Add the columns and positions of the first copy that can be read. Without one, the counts are still of use."""
    problems = []
    for path in copies:
        try:
            cells = _read_parquet(path) if ".parquet" in path.name.lower() else _read_text(path, encoding)
            return _join(adata, cells, repr(path.name))
        except ValueError as error:
            problems.append(str(error))
    warn(f"The cells have no positions, because their table could not be used. {problems[0]}")


def _read_parquet(path: Path) -> pa.Table:
    import pyarrow.parquet as pq

    check_size(path, LIMIT._replace(lines=2**63))
    with open_bytes(path) as stream:
        with parsing(path, "Parquet"):
            file = pq.ParquetFile(stream)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_measures(path, LIMIT, sum(group.total_byte_size for group in groups), file.metadata.num_rows)
        with parsing(path, "Parquet"):
            cells = file.read()
            # pandas stores an unnamed index under a name of its own, and early Xenium software wrote text as bytes.
            names = ["" if name == "__index_level_0__" else name for name in cells.column_names]
            flat = [(name, column) for name, column in zip(names, cells.columns, strict=True) if _is_flat(column, name)]
            return pa.table(
                [column if _is_numeric(column) else column.cast(pa.string()).fill_null("") for _, column in flat],
                names=[name for name, _ in flat],
            )


def _is_flat(column: pa.ChunkedArray, name: str) -> bool:
    return not pa.types.is_nested(column.type) and keyword(name) != "geometry"


def _is_numeric(column: pa.ChunkedArray) -> bool:
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def _read_text(path: Path, encoding: str | None) -> pa.Table:
    """Return every column as text, in Arrow's compact form: these tables reach a hundred million fields."""
    table = Table(path, LIMIT, sheet=None, encoding=encoding)
    head = table.head
    place = next((place for place, row in enumerate(head) if position_columns(row.fields)), None)
    if place is None:
        place = max(range(len(head)), key=lambda place: len(head[place].filled))
    header = head[place]
    names = [table.decoded(name, header.line) for name in table.column_names(header, head[place + 1 :])]
    blocks: dict[int, list[pa.Array]] = {position: [] for position in range(len(names))}
    rows = (row for row in table if row.line > header.line)
    while block := list(islice(rows, _BLOCK_ROWS)):
        for row in block:
            table.check_width(row, len(names))
            row.fields.extend([""] * (len(names) - len(row.fields)))
        for position, texts in zip(range(len(names)), zip(*(row.fields for row in block), strict=False), strict=False):
            joined = "".join(texts)
            is_tidy = joined.isascii() and joined.isprintable() and not any(mark in joined for mark in " '\"")
            try:
                if not is_tidy:
                    texts = tuple(map(table.decoded, map(clean, texts), (row.line for row in block)))
            except ValueError as error:
                if blocks.pop(position, None) is not None:
                    warn(f"Column {names[position]!r} is left out. {error}")
            if position in blocks:
                blocks[position].append(pa.array(texts, pa.string()))
    return pa.table([pa.chunked_array(parts, pa.string()) for parts in blocks.values()], [names[at] for at in blocks])


def _join(adata: AnnData, cells: pa.Table, source: str) -> None:
    id_column, rows = _find_rows(adata, cells, source)
    taken = {name.casefold() for name in adata.obs}
    kept = [
        position
        for position, name in enumerate(cells.column_names)
        if name and position != id_column and name.casefold() not in taken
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
        warn(
            f"The cells have no positions: {source} has no two columns of plain numbers with names such as "
            "'x_centroid' and 'y_centroid'. Export it again."
        )


def _find_rows(adata: AnnData, cells: pa.Table, source: str) -> tuple[int, np.ndarray]:
    """Return the column of ids that finds the most cells, and each cell's row, or -1."""
    words = [keyword(name) for name in cells.column_names]
    by_fov = "fov" in words and {"fov", "cell_ID"} <= set(adata.obs)
    wanted = join_ids(adata.obs["fov"], adata.obs["cell_ID"]) if by_fov else list(map(plain_id, adata.obs_names))
    # Row numbers can pass for ids, so a column that is called an id has no rival.
    named = [position for position, word in enumerate(words) if word in CELL_WORDS]
    best: tuple[int, int, pd.Index] = (0, -1, pd.Index([]))
    for position in named or [position for position, word in enumerate(words) if word in INDEX_WORDS]:
        ids = _as_text(cells[position])
        index = pd.Index(join_ids(_as_text(cells[words.index("fov")]), ids) if by_fov else ids, dtype=object)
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


def _as_text(column: pa.ChunkedArray) -> list[str]:
    return list(map(plain_id, column.cast(pa.string()).fill_null("").to_pylist()))


def _convert(column: pa.ChunkedArray) -> object:
    if _is_numeric(column):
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
