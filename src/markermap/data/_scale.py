"""Tell counts from log-normalised and scaled values."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from markermap.data._matrix import Block

Scale: TypeAlias = Literal["counts", "log", "scaled"]
SCALES: dict[Scale, str] = {"counts": "counts", "log": "log-transformed values", "scaled": "scaled values"}

# No log-transformed expression gets this high; fractions above it are corrected counts or counts per million.
_LARGEST_LOG = 30


@dataclass(frozen=True)
class ValueSummary:
    """What kind of numbers a matrix holds. Summaries of blocks add up."""

    low: float = 0.0
    high: float = 0.0
    whole: bool = True
    first_nonfinite: tuple[int, int] | None = None

    def __add__(self, other: "ValueSummary") -> "ValueSummary":
        return ValueSummary(
            min(self.low, other.low),
            max(self.high, other.high),
            self.whole and other.whole,
            self.first_nonfinite or other.first_nonfinite,
        )

    @property
    def scale(self) -> Scale:
        """The scale that such numbers are on."""
        if self.low < 0:
            return "scaled"
        return "counts" if self.whole or self.high > _LARGEST_LOG else "log"

    def check_finite(self, genes: "np.ndarray | list[str]") -> None:
        """Refuse NaN and infinite values, naming the first."""
        if self.first_nonfinite is not None:
            row, column = self.first_nonfinite
            raise ValueError(
                f"The matrix holds NaN or infinite values, first in row {row}, gene {str(genes[column])!r}. "
                "Drop those cells or genes, or fill the values in (for example with `numpy.nan_to_num`)."
            )


def summarize_values(block: Block, first_row: int = 0) -> ValueSummary:
    """Summarise one block."""
    values = block.data if isinstance(block, sparse.csr_matrix) else block
    if values.size == 0:
        return ValueSummary()
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        entries = sparse.coo_matrix(block)
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        return ValueSummary(first_nonfinite=(first_row + int(entries.row[first]), int(entries.col[first])))
    return ValueSummary(low, high, high.is_integer() and bool((np.rint(values) == values).all()))
