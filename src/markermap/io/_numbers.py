"""Parse rows of numbers into a sparse matrix."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from markermap._text import MISSING, clean, is_number
from markermap.io._table import Table

_BLOCK_VALUES = 2_000_000


class NumberRows:
    """Collects rows of numbers, and checks that a point or a comma means the same throughout."""

    def __init__(self, table: Table, columns: Sequence[str], gaps: bool) -> None:
        self.table, self.columns, self.gaps = table, columns, gaps
        self.blocks: list[sparse.csr_matrix] = []
        self.pending: list[np.ndarray] = []
        self.first_use: dict[str, tuple[int, str]] = {}
        # Any other separator may come from a locale in which 1.234 is over a thousand.
        self.decimal_marks = {"."} if table.separator in (",", " ") else set()

    def add(self, fields: list[str], line: int) -> None:
        """Append one row."""
        joined = "".join(fields)
        for mark in (mark for mark in ".," if mark in joined):
            if mark not in self.first_use:
                self.first_use[mark] = line, next(field for field in fields if mark in field)
            if mark not in self.decimal_marks and not all(_could_be_thousands(f) for f in fields if mark in f):
                self.decimal_marks.add(mark)
        pointed = [field.replace(",", ".") for field in fields] if "," in joined else fields
        with np.errstate(over="ignore"):
            try:
                values = np.array(pointed, dtype=np.float32)
            except ValueError:
                values = np.array([text if is_number(text) else "nan" for text in map(clean, pointed)], np.float32)
        for position in np.flatnonzero(~np.isfinite(values)).tolist():
            if self.gaps and clean(fields[position]) in MISSING:
                continue
            raise self.table.error(
                line,
                f"column {self.columns[position]!r} holds {fields[position][:40]!r}, which is not a plain number. "
                "Keep one header row, leave out thousands separators, and write 0 where nothing was counted.",
            )
        self.pending.append(values)
        if len(self.pending) * len(values) >= _BLOCK_VALUES:
            self._flush()

    def finish(self) -> sparse.csr_matrix:
        """Return all the rows."""
        for mark, (line, field) in self.first_use.items():
            if mark not in self.decimal_marks or (mark == "," and "." in self.first_use):
                raise self.table.error(
                    line,
                    f"the {mark!r} in {field!r} could mark decimals or thousands. "
                    "Save the table comma-separated, with decimal points and no thousands separators.",
                )
        self._flush()
        return sparse.vstack(self.blocks, format="csr")

    def _flush(self) -> None:
        if self.pending:
            self.blocks.append(sparse.csr_matrix(np.stack(self.pending)))
            self.pending = []


def _could_be_thousands(field: str) -> bool:
    return re.fullmatch(r"\s*-?[1-9]\d{0,2}[.,]\d{3}\s*", field) is not None
