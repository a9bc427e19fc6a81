"""Write tables of cells or types as CSV, for R or a spreadsheet."""

import gzip
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from markermap._messages import progress
from markermap._text import guard
from markermap.cli._console import one_line

_BLOCK_VALUES = 4_000_000


def write_csv(
    table: pd.DataFrame, path: Path, matrices: Mapping[str, Any] | None = None, genes: Any = (), digits: int = 6
) -> None:
    """Write `table` with its index, and beside it the `genes` of each matrix, under its key as a suffix.

    The matrices may be on disk, and are read a block of rows at a time.
    """
    matrices, table = matrices or {}, table.reset_index()
    header = [_field(name) for name in (*table.columns, *(f"{gene}{end}" for end in matrices for gene in genes))]
    starts = [",".join(_field(value, digits) for value in row) for row in table.itertuples(index=False)]
    numbers, step = ",%.6g" * (len(genes) * len(matrices)), max(_BLOCK_VALUES // len(header), 1)
    # As in the panel's files: Excel needs the mark to see UTF-8, and ASCII goes without.
    encoding = "utf-8" if all(text.isascii() for text in (*header, *starts)) else "utf-8-sig"
    opener: Callable[..., Any] = partial(gzip.open, compresslevel=4) if path.suffix.lower() == ".gz" else open
    with opener(path, "wt", encoding=encoding, newline="") as file:
        file.write(",".join(header) + "\n")
        for first in progress(range(0, len(starts), step), "Writing"):
            names = starts[first : first + step]
            block = np.hstack([np.empty((len(names), 0)), *(each[first : first + step] for each in matrices.values())])
            file.writelines(f"{name}{numbers % tuple(row.tolist())}\n" for name, row in zip(names, block, strict=True))


def _field(value: object, digits: int = 6) -> str:
    """Return a number as it is, and text in quotes and safe from becoming a formula."""
    if isinstance(value, str):
        return '"' + guard(one_line(value)).replace('"', '""') + '"'
    return "" if pd.isna(value) else f"{value:.{digits}g}" if isinstance(value, float) else str(value)
