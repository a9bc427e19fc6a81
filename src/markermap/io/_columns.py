"""Read a long text or Parquet table as Arrow columns, in which a hundred million fields take little memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from markermap._messages import warn
from markermap._text import CELL_WORDS, INDEX_WORDS, clean, keyword
from markermap.data import position_columns
from markermap.io import _labels
from markermap.io._source import Limit, check_measures, check_size, open_bytes, parsing
from markermap.io._table import Table

LIMIT = _labels.LIMIT._replace(kind="a table of cells", advice="Save only its ids, positions and the columns you need.")
BATCH_ROWS = 8_192

# pandas stores an unnamed index under a name of its own.
_PANDAS_INDEX = "__index_level_0__"


def read_columns(path: Path, encoding: str | None) -> pa.Table:
    """Return a table's columns as numbers or text."""
    return _read_parquet(path) if is_parquet(path) else _read_text(path, encoding)


def peek(path: Path, encoding: str | None) -> list[str]:
    """Return the names of a table's columns."""
    if not is_parquet(path):
        return _find_header(Table(path, LIMIT, sheet=None, encoding=encoding))[1]
    with open_parquet(path, LIMIT) as file:
        return file.schema_arrow.names


def is_parquet(path: Path) -> bool:
    """Tell whether a file is named as a Parquet file is."""
    return ".parquet" in path.name.lower()


def is_numeric(column: pa.Array | pa.ChunkedArray) -> bool:
    """Tell numbers from text."""
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


@contextmanager
def open_parquet(path: Path, limit: Limit) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file, unless its size on disk or its number of rows is past `limit`."""
    check_size(path, limit._replace(lines=2**63))
    with open_bytes(path) as stream:
        with parsing(path, "Parquet"):
            file = pq.ParquetFile(stream)
        check_measures(path, limit, 0, file.metadata.num_rows)
        yield file


def _read_parquet(path: Path) -> pa.Table:
    with open_parquet(path, LIMIT) as file:
        names = [each.name for each in file.schema_arrow if not pa.types.is_nested(each.type)]
        names = [name for name in names if keyword(name) != "geometry"]
        try:
            return _unpack(file, names, path)
        except ValueError as error:
            problem = str(error)
        positions = position_columns(names) or []
        ids = [
            name
            for name in names
            if keyword(name) in (*CELL_WORDS, *INDEX_WORDS, "fov", "originalcellid", keyword(_PANDAS_INDEX))
        ]
        table = _unpack(file, list(dict.fromkeys([*ids, *positions])), path)
    warn(f"Only the cells' ids and positions are read. {problem}")
    return table


def _unpack(file: pq.ParquetFile, names: list[str], path: Path) -> pa.Table:
    """Measure the columns as they are read: a text that many rows share is stored once, so the file cannot tell."""
    blocks: list[pa.Table] = []
    size = 0
    batches = file.iter_batches(BATCH_ROWS, columns=names)
    while True:
        with parsing(path, "Parquet"):
            if (batch := next(batches, None)) is None:
                return pa.concat_tables(blocks) if blocks else pa.table({})
            # Early Xenium software wrote text as bytes.
            columns = [each if is_numeric(each) else each.cast(pa.string()).fill_null("") for each in batch.columns]
        blocks.append(pa.table(columns, ["" if name == _PANDAS_INDEX else name for name in batch.schema.names]))
        check_measures(path, LIMIT, size := size + blocks[-1].nbytes, 0)


def _find_header(table: Table) -> tuple[int, list[str]]:
    """Return the header's line and its names."""
    head = table.head
    place = next((place for place, row in enumerate(head) if position_columns(row.fields)), None)
    if place is None:
        place = max(range(len(head)), key=lambda place: len(head[place].filled))
    header = head[place]
    return header.line, [table.decoded(name, header.line) for name in table.column_names(header, head[place + 1 :])]


def _read_text(path: Path, encoding: str | None) -> pa.Table:
    table = Table(path, LIMIT, sheet=None, encoding=encoding)
    start, names = _find_header(table)
    blocks: dict[int, list[pa.Array]] = {position: [] for position in range(len(names))}
    rows = (row for row in table if row.line > start)
    while block := list(islice(rows, BATCH_ROWS)):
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
