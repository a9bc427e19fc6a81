"""The one place that decides what a matrix's values are: counts, normalised counts, their logarithms, or scaled."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from markermap._messages import for_caller
from markermap.data._matrix import Block, values_per_row

Scale: TypeAlias = Literal["counts", "log", "scaled"]
SCALES: dict[Scale, str] = {"counts": "counts", "log": "log-transformed values", "scaled": "scaled values"}

# No log-transformed expression gets this high.
_LARGEST_LOG = 30
_LOG_BASES = (math.e, 2, 10)
_SAMPLE_VALUES, _FEWEST_VALUES = 200_000, 20
# Amounts of up to this many molecules show whether they gather at whole numbers, on a scale from -1 to 1.
_MOST_MOLECULES, _GATHERED, _EXACT, _BEYOND_CHANCE = 10.5, 0.45, 0.95, 2.3
_EVEN_TOTALS = 0.01
# In 18 real data sets, the non-zero counts had a skewness from 2.2 (thinned to 15 a cell) to 70, and their logarithms
# up to 3.2. Above the first figure values are taken for counts, and above the second without doubt.
_SKEWED, _CLEARLY_SKEWED = 3, 4


@dataclass(frozen=True)
class ValueKind:
    """What some values are.

    `normalized` says that each cell's counts were multiplied by a factor of its own, and `base` is that of any
    logarithms. Unless the kind is `sure`, only the values' shape speaks for it.
    """

    scale: Scale
    normalized: bool = False
    base: float = math.e
    whole: bool = False
    sure: bool = True

    @property
    def name(self) -> str:
        """The kind, in words."""
        if self.scale == "counts":
            return "normalised counts" if self.normalized else "counts" if self.whole else "fractional counts"
        return SCALES[self.scale] + f" (base {self.base:g})" * (self.base != math.e)

    def amounts(self, values: np.ndarray) -> np.ndarray:
        """Undo the logarithm, if there is one."""
        return np.expm1(np.minimum(values * math.log(self.base), 50)) if self.scale == "log" else values

    def counts(self, values: np.ndarray) -> np.ndarray | None:
        """Return the molecules behind the values, or `None` if they are scaled."""
        if self.scale == "scaled":
            return None
        amounts = self.amounts(values)
        if not self.normalized:
            return amounts
        # A cell's smallest amount is most often one molecule.
        return amounts / np.where(amounts > 0, amounts, np.inf).min(axis=1, keepdims=True, initial=np.inf)

    def logged(self, values: np.ndarray) -> np.ndarray:
        """Take the logarithm of counts, and leave other values alone."""
        return np.log1p(values) if self.scale == "counts" else values


@dataclass(frozen=True)
class ValueSummary:
    """What kind of numbers a matrix holds, with a `sample` of its rows if fractions. Summaries of blocks add up."""

    low: float = 0.0
    high: float = 0.0
    whole: bool = True
    first_nonfinite: tuple[int, int] | None = None
    sample: Block | None = field(default=None, compare=False, repr=False)

    def __add__(self, other: "ValueSummary") -> "ValueSummary":
        return ValueSummary(
            min(self.low, other.low),
            max(self.high, other.high),
            self.whole and other.whole,
            self.first_nonfinite or other.first_nonfinite,
            other.sample if self.sample is None else self.sample,
        )

    @property
    def scale(self) -> Scale:
        """The scale that such numbers are on."""
        return self.kind().scale

    def kind(self, scale: str = "auto") -> ValueKind:
        """Decide what the values are; if their `scale` is known, only the rest."""
        if scale == "scaled" or (scale == "auto" and self.low < 0):
            return ValueKind("scaled")
        if self.whole and scale != "log":
            return ValueKind("counts", whole=True)
        readings = [*(ValueKind("log", base=base) for base in _LOG_BASES), ValueKind("counts")]
        if scale == "auto" and self.high > _LARGEST_LOG:
            scale = "counts"
        return _likeliest([kind for kind in readings if scale in ("auto", kind.scale)], self.sample)

    def check_finite(self, genes: "np.ndarray | list[str]", advice: str = "") -> None:
        """Refuse NaN and infinite values, naming the first."""
        if self.first_nonfinite is not None:
            row, column = self.first_nonfinite
            raise ValueError(
                f"The matrix holds NaN or infinite values, first in row {row}, gene {str(genes[column])!r}. "
                "Drop those cells or genes, or fill the values in"
                + for_caller(python=" (for example with `numpy.nan_to_num`).", shell=".")
                + f" {advice}".rstrip()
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
    if (whole := high.is_integer() and bool((np.rint(values) == values).all())) or low < 0:
        return ValueSummary(low, high, whole)
    n_rows = max(_SAMPLE_VALUES // values_per_row(block), _FEWEST_VALUES)
    return ValueSummary(low, high, False, None, block[:: math.ceil(block.shape[0] / n_rows)].copy())


def _likeliest(readings: list[ValueKind], sample: Block | None) -> ValueKind:
    """Choose among readings of fractions, by the strongest evidence that there is. The first one is the default.

    Only the right reading makes a cell's amounts gather at whole multiples of one molecule, or gives all cells one
    total. Failing both, counts have a long tail, which a logarithm takes away.
    """
    decided = readings[0].scale == "counts"
    if sample is None or (cells := sparse.csr_matrix(sample > 0).multiply(sample).tocsr()).nnz == 0:
        return replace(readings[0], sure=decided)
    values, sizes = cells.data.astype(np.float64), np.diff(cells.indptr)
    starts, sizes = cells.indptr[:-1][sizes > 0], sizes[sizes > 0]
    smallest = np.minimum.reduceat(values, starts)

    def gathering(kind: ValueKind) -> float:
        molecules = kind.amounts(values) / (np.repeat(kind.amounts(smallest), sizes) if kind.normalized else 1)
        # Whatever the values, a cell's smallest is one times itself.
        telling = molecules[(molecules > 0.5 + kind.normalized) & (molecules < _MOST_MOLECULES)]
        closeness = np.cos(2 * np.pi * telling)
        # A cell's smallest may be two molecules, so exact multiples count for the reading and halves not against it.
        score = float((closeness > _EXACT if kind.normalized else closeness).sum() / max(len(telling), 1))
        return round(score, 3) if score * math.sqrt(len(telling)) > _BEYOND_CHANCE else 0

    def has_even_totals(kind: ValueKind) -> bool:
        totals = np.add.reduceat(kind.amounts(values), starts)
        return len(totals) >= _FEWEST_VALUES and bool(totals.std() < _EVEN_TOTALS * totals.mean())

    # Tiny amounts are as good as their logarithms, so there counts come first.
    normalized = [replace(kind, normalized=True) for kind in sorted(readings, key=lambda kind: kind.scale)]
    scores = {kind: gathering(kind) for kind in (*readings, *normalized)}
    best = max(scores, key=scores.__getitem__)
    even = next(filter(has_even_totals, readings), None)
    if scores[best] > _GATHERED and (even is None or best.normalized):
        return best
    deviations = values - values.mean()
    skewness = (deviations**3).mean() / max(deviations.std() ** 3, 1e-30)
    kind = even or readings[-1 if skewness > _SKEWED and readings[-1].scale == "counts" else 0]
    sure = decided or even is not None or (kind.scale == "counts" and bool(skewness > _CLEARLY_SKEWED))
    # Amounts below one are parts of molecules. If even a cell's smallest is more, they were scaled up.
    return replace(kind, normalized=bool(np.median(kind.amounts(smallest)) > 1), sure=sure)
