"""Read a table of expression values."""

import re
from statistics import mode

import pandas as pd
from anndata import AnnData

from markermap._messages import listing, logger, progress, warn
from markermap._text import (
    CELL_WORDS,
    GENE_ID_WORDS,
    INDEX_WORDS,
    MISSING,
    SYMBOL_WORDS,
    TOTAL_WORDS,
    clean,
    is_number,
    keyword,
    share,
)
from markermap.io._annotations import add_positions, as_categories, as_column, storable_names
from markermap.io._cosmx import name_by_fov
from markermap.io._damage import report_damage
from markermap.io._numbers import NumberRows
from markermap.io._orientation import Orientation, find_orientation
from markermap.io._source import Limit
from markermap.io._table import Row, Table

LIMIT = Limit("an expression table", 5_000, None, "Convert it to .h5ad or Zarr, which have no limit.")

_NAME_WORDS = (*CELL_WORDS, *SYMBOL_WORDS, *GENE_ID_WORDS)
# Numeric columns that tools write beside the counts, and that must not pass for a gene or a cell.
_ANNOTATION_WORDS = {
    *_NAME_WORDS,
    *("total", "totals", "grandtotal", "totalcounts", "ncountrna", "nfeaturerna", "percentmt"),
    *("cluster", "clusters", "seuratclusters", "leiden", "louvain", "celltype", "label", "labels", "batch", "sample"),
    *("fov", "centerx", "centery", "xcentroid", "ycentroid", "volume", "cellarea", "slide", "slideid"),
    *("centerxglobalpx", "centeryglobalpx", "centerxlocalpx", "centerylocalpx"),
    *("start", "end", "length", "entrezid", "entrezgeneid", "markermapconfidence"),
}
_NUMBER_LIKE = re.compile(r"[-+]?([\d\s.,']+(e[-+]?\d+)?|inf)|-", re.IGNORECASE)


def read_counts(
    table: Table, orientation: Orientation | None, *, usually_cells: bool = False, are_means: bool = False
) -> AnnData:
    """Stream a table into a sparse matrix. Columns that are not expression become `obs` or `var` columns.

    With `usually_cells`, the rows are taken for cells where no name shows what they are. With `are_means`, a missing
    value is NaN and no error, and annotations stay text, since one may name the types.
    """
    header, names, body = _find_header(table)
    name_column, notes, measured = _sort_columns(table, header, names, body)
    columns = [table.as_name(names[position], header.line) for position in measured]
    numbers = NumberRows(table, columns, are_means)
    rows: list[str] = []
    texts: dict[int, list[str]] = {position: [] for position in notes}
    run = slice(measured[0], measured[-1] + 1) if measured[-1] - measured[0] + 1 == len(measured) else None
    width = max(name_column or 0, *notes, *measured) + 1
    for row in progress((row for row in table if row.line > header.line), f"Reading {table.path.name}"):
        table.check_width(row, width)
        if len(row.fields) <= measured[-1]:
            raise table.error(row.line, f"there are {len(row.fields)} of {width} fields. Complete or remove it.")
        name = str(len(rows)) if name_column is None else table.as_name(clean(row.get(name_column)), row.line)
        numbers.add(row.fields[run] if run else [row.fields[position] for position in measured], row.line)
        if not name:
            raise table.error(row.line, "the row has no name. Name it or remove it.")
        rows.append(name)
        for position, values in texts.items():
            values.append(table.decoded(clean(row.get(position)), row.line))

    matrix = numbers.finish()
    titles = [table.decoded(names[position], header.line) or f"column_{position + 1}" for position in notes]
    if titles:
        logger.info(f"Kept columns of {table.name} as annotations, not as expression: {listing(titles)}.")
    if "markermap_confidence" in titles:
        warn(
            f"If `markermap impute` wrote {table.name}, most of its values are estimates, and a table does not say "
            "which. They are read as measurements, so pass the cells as they were measured."
        )
    annotations = map(as_categories if are_means else as_column, texts.values())
    frame = pd.DataFrame(dict(zip(storable_names(titles), annotations, strict=True)), index=pd.Index(rows))
    if len(rows) > 1 and keyword(rows[-1]) in TOTAL_WORDS:
        logger.info(f"Skipped the row of totals in {table.name}.")
        matrix, frame = matrix[:-1], frame.iloc[:-1].copy()

    corner = "" if name_column is None else names[name_column]
    orientation = orientation or find_orientation(table.name, corner, rows, columns, usually_cells)
    across = pd.DataFrame(index=pd.Index(columns))
    if orientation == "cells-by-genes":
        adata = name_by_fov(AnnData(matrix, obs=frame, var=across), corner, table.name)
        add_positions(adata)
    elif name_column is None:
        raise ValueError(f"The rows of {table.name} have no names. Add a first column that names the genes.")
    else:
        adata = AnnData(matrix.T.tocsr(), obs=across, var=frame)
    report_damage(adata.var_names.tolist(), table.name)
    return adata


def _find_header(table: Table) -> tuple[Row, list[str], list[Row]]:
    """Return the first row that spans the table, the names it gives the columns, and a sample of the rows below."""
    head = table.head
    width = mode(len(row.filled) for row in reversed(head[len(head) // 2 :]))
    spans = (position for position, row in enumerate(head) if row.extent >= width - 1 and 2 * len(row.filled) >= width)
    position = next(spans)
    header, body = head[position], head[position + 1 :]
    if not body:
        raise ValueError(f"{table.name} has a header but no rows of values. Export it again.")
    names = table.column_names(header, body)
    labels = [name for name in names[1:] if name]
    # Columns may be named by numbers that do not repeat. Beside named rows those need not be whole: subcluster 1.2.
    is_plain = all(map(str.isdecimal, labels)) or _holds_text([row.get(0) for row in body])
    numbered = is_plain and len(set(labels)) == len(labels)
    if share(map(is_number, labels)) > 0.5 and not (numbered and keyword(names[0]) in (*INDEX_WORDS, *_NAME_WORDS)):
        raise table.error(header.line, "there are values where a header should be. Add a row that names the columns.")
    return header, names, body


def _sort_columns(
    table: Table, header: Row, names: list[str], body: list[Row]
) -> tuple[int | None, list[int], list[int]]:
    """Return the positions of the row names, if any, of the annotations, and of the expression values."""
    used = [position for position, name in enumerate(names) if name or any(row.get(position) for row in body)]
    words = {position: keyword(names[position]) for position in used}
    text = {position for position in used if _holds_text([row.get(position) for row in body])}
    first = used[0]
    notes = [position for position in used if position in text or words[position] in _ANNOTATION_WORDS]
    indexed = first in text or words[first] in INDEX_WORDS
    named = [position for position in notes if words[position] in (*_NAME_WORDS, *INDEX_WORDS)]
    candidates = [first, *named] if indexed else named
    # A column of labels may come first, and so may row numbers; the names are the text that does not repeat.
    distinct = {position for position in candidates if len({row.get(position) for row in body}) > 0.6 * len(body)}
    candidates = [
        position for position in candidates if position in distinct or position in named or not words[position]
    ]
    name_column = max(candidates, key=lambda position: (position in distinct, position in text), default=None)
    if name_column is None and first not in notes:
        values = [row.get(first) for row in body]
        if len(set(values)) == len(values) > 1 and all(map(str.isdecimal, values)):
            raise ValueError(
                f"The first column of {table.name}, {names[first]!r}, could be row names or values. "
                "Call it 'cell' or 'gene' if it holds names, or else add a column of names before it."
            )
    measured = [position for position in used if position not in notes and not (position == first and indexed)]
    if not measured:
        raise ValueError(f"{table.name} has no columns of numbers. Pass a table of cells and genes.")
    if unnamed := [position + 1 for position in measured if not names[position]]:
        raise table.error(header.line, f"column {unnamed[0]} has no name. Name it or remove it.")
    return name_column, [position for position in notes if position != name_column], measured


def _holds_text(values: list[str]) -> bool:
    return share(not _NUMBER_LIKE.fullmatch(value) for value in values if value not in MISSING) > 0.5
