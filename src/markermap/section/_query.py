"""Find the panel in any matrix, and read it a block of cells at a time without changing it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from markermap._messages import for_caller, logger, warn
from markermap.data import (
    GeneMatch,
    ValueSummary,
    as_frame,
    describe_absent,
    iter_blocks,
    match_genes,
    readable_names,
    summarize_values,
    to_dense,
)
from markermap.fit import Fit

_MOST_MISSING = 0.3
# A section's sample: its most and fewest cells, and about how many values it and all samples together may hold.
_MOST_CELLS, _FEWEST_CELLS = 8000, 500
_SAMPLE_VALUES, _ALL_SAMPLE_VALUES = 10_000_000, 100_000_000
NO_COLUMNS = np.empty(0, np.int64)


class Sample(NamedTuple):
    """Some cells of a section in random order: their rows and panel values, and the size of the whole section."""

    rows: np.ndarray
    values: np.ndarray
    n_cells: int


class Query:
    """The panel's genes in `matrix`, whose columns `var` describes. A gene that it lacks reads as zeros."""

    def __init__(self, matrix: Any, var: Any, fit: Fit) -> None:
        self._matrix, self._var, self._fit = matrix, as_frame(var), fit
        self.n_cells: int = matrix.shape[0]
        self.genes = np.array(fit.panel_genes, dtype=object)
        symbols = None if fit.gene_symbols is None else [fit.gene_symbols[gene] for gene in fit.panel]
        self.symbols = np.array(readable_names(pd.DataFrame({"symbol": symbols}, fit.panel_genes)), dtype=object)
        match = self._match(fit.panel)
        if match.note:
            logger.info(match.note)
        self.columns = match.positions
        self.present = match.positions >= 0
        if match.absent:
            problem = (
                f"{len(match.absent)} of the panel's {len(self.genes)} genes are not in the query (or are there "
                f"twice): {describe_absent(match.absent, self._var.index)}."
            )
            if (~self.present).mean() > _MOST_MISSING:
                instead = for_caller(python="use `mm.tl.annotate`", shell="give `markermap annotate` the reference")
                raise ValueError(
                    f"{problem} At most {_MOST_MISSING:.0%} of the panel may be missing. Check the query's "
                    f"gene names, or {instead}, which trains a model on the genes that were measured."
                )
            warn(f"{problem} They are estimated from the others, at some cost in accuracy.")

    def reference_columns(self) -> np.ndarray:
        """Return the column of each of the reference's genes, or -1 if the query lacks it."""
        columns = self._match(np.arange(len(self._fit.genes))).positions
        columns[np.isin(columns, self.columns)] = -1
        columns[self._fit.panel] = self.columns
        return columns

    def survey(self, sections: np.ndarray, n_sections: int) -> tuple[ValueSummary, list[Sample]]:
        """Check every value, and draw a sample of each section; `sections` holds each cell's code."""
        values_each = min(_SAMPLE_VALUES, _ALL_SAMPLE_VALUES // n_sections)
        size = int(np.clip(values_each // len(self.genes), _FEWEST_CELLS, _MOST_CELLS))
        shuffled = np.random.default_rng(0).permutation(self.n_cells)
        sizes = np.bincount(sections, minlength=n_sections)
        parts = np.split(shuffled[np.argsort(sections[shuffled], kind="stable")], sizes.cumsum()[:-1])
        chosen = np.concatenate([rows[:size] for rows in parts])
        place = np.full(self.n_cells, -1)
        place[chosen] = np.arange(len(chosen))

        summary, values = ValueSummary(), np.zeros((len(chosen), len(self.genes)), np.float32)
        for start, block in iter_blocks(self._matrix, self.columns[self.present]):
            summary += summarize_values(block, start)
            summary.check_finite(self.genes[self.present])
            places = place[start : start + block.shape[0]]
            values[places[places >= 0]] = self._widen(to_dense(block[places >= 0]))
        samples = np.split(values, np.minimum(sizes, size).cumsum()[:-1])
        return summary, [Sample(rows[:size], part, len(rows)) for rows, part in zip(parts, samples, strict=True)]

    def blocks(self, n_rows: int, others: np.ndarray = NO_COLUMNS) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield the cells in order, at most `n_rows` at a time: their rows, the panel, and the `others` columns."""
        n_present = int(self.present.sum())
        for start, block in iter_blocks(self._matrix, np.r_[self.columns[self.present], others]):
            for first in range(0, block.shape[0], n_rows):
                values = to_dense(block[first : first + n_rows])
                rows = slice(start + first, start + first + len(values))
                yield rows, self._widen(values[:, :n_present]), values[:, n_present:]

    def read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return any columns of some cells."""
        values = np.zeros((len(rows), len(columns)), np.float32)
        for start, block in iter_blocks(self._matrix, columns) if len(columns) else ():
            here = (rows >= start) & (rows < start + block.shape[0])
            values[here] = to_dense(block[rows[here] - start])
        return values

    def _match(self, genes: np.ndarray) -> GeneMatch:
        fit = self._fit
        ids, symbols = (names and [names[gene] for gene in genes] for names in (fit.gene_ids, fit.gene_symbols))
        return match_genes([fit.genes[gene] for gene in genes], self._var, ids=ids, symbols=symbols)

    def _widen(self, values: np.ndarray) -> np.ndarray:
        if self.present.all():
            return values
        wide = np.zeros((len(values), len(self.present)), np.float32)
        wide[:, self.present] = values
        return wide
