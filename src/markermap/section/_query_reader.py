"""Read a whole query: learn each of its sections, say what was found, and go through its cells."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from markermap._messages import listing, option, warn
from markermap.fit import Fit
from markermap.module import MarkerVAE
from markermap.section._findings import NEEDS_CELLS, announce, of_reading
from markermap.section._query import NO_COLUMNS, Query, Sample
from markermap.section._rules import FEWEST_TO_RESCALE, MeasuredCells, Rescale, SectionRules
from markermap.section._units import Units

_BLOCK_VALUES, _BLOCK_CELLS = 1_000_000, 4096


class Batch(NamedTuple):
    """Consecutive cells: their rows, their values of other columns, and each section's places among them and cells."""

    rows: slice
    others: np.ndarray
    parts: list[tuple[np.ndarray, int, MeasuredCells]]


class QueryReader:
    """A query with `SectionRules` for each section. `sections` names each cell's, or is `None` if there is one.

    The sections in `small` were too small to learn from, and have the rules of all sections together.
    """

    def __init__(
        self,
        query: Query,
        module: MarkerVAE,
        fit: Fit,
        *,
        rescale: Rescale,
        sections: pd.Series | None = None,
        min_counts: float | None = None,
        quiet: bool = False,
    ) -> None:
        self.query, self.fit = query, fit
        self.rescale: Rescale = "auto" if isinstance(rescale, str) and rescale == "auto" else bool(rescale)
        if isinstance(rescale, str) and rescale != "auto":
            warn(f"{option('rescale', rescale)} is read as {self.rescale}. Pass 'auto', True or False.")
        self.codes, self.names = section_codes(sections, query.n_cells)
        self.samples = query.survey(self.codes, len(self.names))
        self.mismatch = next((sample.units.mismatch for sample in self.samples if sample.units.mismatch), None)

        def learn(sample: Sample, *, last_resort: bool) -> SectionRules:
            given = query.present & ~sample.blank, sample.values, self.rescale, min_counts
            rules = SectionRules.learn(module, fit, sample.units, *given, last_resort=last_resort)
            return replace(rules, dead=rules.dead | sample.blank) if sample.blank.any() else rules

        if self.mismatch and self.rescale is False:
            raise ValueError(
                f"{self.mismatch}. Pass values like the reference's ({option('layer')} picks a layer), or "
                f"standardise the query with {option('rescale', True)}."
            )
        self.section_rules = [learn(sample, last_resort=len(self.names) == 1) for sample in self.samples]
        small = [index for index, rules in enumerate(self.section_rules) if len(rules.sample) < FEWEST_TO_RESCALE]
        self.small = small if len(self.names) > 1 else []
        together: dict[tuple[Units, bytes], SectionRules] = {}
        for index in self.small:
            like = self.samples[index]
            if (key := (like.units, like.blank.tobytes())) not in together:
                together[key] = learn(self._pooled_sample(like), last_resort=True)
            self.section_rules[index] = together[key]
        self._refuse_uncorrected()
        self.findings = list(of_reading(self))
        if not quiet:
            announce(self.findings)

    @property
    def needs_network(self) -> bool:
        """Whether some section is read by the network, and not by the mixture of counts."""
        return not all(rules.correction and rules.correction.evens_depth for rules in self.section_rules)

    def batches(self, n_rows: int | None = None, others: np.ndarray = NO_COLUMNS) -> Iterator[Batch]:
        """Yield the cells in order, at most `n_rows` at a time."""
        n_rows = n_rows or int(np.clip(_BLOCK_VALUES // len(self.query.genes), 256, _BLOCK_CELLS))
        for rows, values, rest in self.query.blocks(n_rows, others):
            codes = self.codes[rows]
            places = {int(code): np.flatnonzero(codes == code) for code in np.unique(codes)}
            whole = len(places) == 1
            parts = [
                (at, code, self.section_rules[code](values if whole else values[at])) for code, at in places.items()
            ]
            yield Batch(rows, rest, parts)

    def __iter__(self) -> Iterator[tuple[np.ndarray, int, MeasuredCells]]:
        """Yield some cells of one section at a time, with their rows and that section's code."""
        for batch in self.batches():
            yield from ((batch.rows.start + places, code, cells) for places, code, cells in batch.parts)

    def sample_cells(self, section: int) -> MeasuredCells:
        """Return the well measured cells of a section's own sample."""
        rules, values = self.section_rules[section], self.samples[section].values
        return rules(values[~rules(values).too_few]) if section in self.small else rules.sample_cells

    def _pooled_sample(self, like: Sample) -> Sample:
        """Return cells of every section that has these units and these genes."""
        samples = [each for each in self.samples if each.units == like.units and not each.blank[~like.blank].any()]
        n_each = max(max(len(sample.rows) for sample in samples) // len(samples), FEWEST_TO_RESCALE)
        rows = np.concatenate([sample.rows[:n_each] for sample in samples])
        values = np.vstack([sample.values[:n_each] for sample in samples])
        order = np.random.default_rng(0).permutation(len(rows))
        return like._replace(rows=rows[order], values=values[order], n_cells=self.query.n_cells)

    def where(self, marked: Iterable[bool]) -> str:
        """Name the marked sections in a message."""
        names = [name for name, is_marked in zip(self.names, marked, strict=True) if is_marked]
        return "the query" if len(self.names) == 1 else f"section{'s' * (len(names) > 1)} {listing(names, 5)}"

    def _refuse_uncorrected(self) -> None:
        if not (left := [rules for rules in self.section_rules if rules.correction is None]):
            return
        mismatch = next((rules.units.mismatch for rules in left if rules.units.mismatch), None)
        if self.rescale is True and (mismatch or self.query.n_cells < FEWEST_TO_RESCALE):
            raise ValueError(f"{option('rescale', True)} {NEEDS_CELLS}. Pass the whole section.")
        if mismatch:
            raise ValueError(
                f"{mismatch}. Rescaling {NEEDS_CELLS}. Pass the whole section, or values like the reference's."
            )


def section_codes(sections: pd.Series | None, n_cells: int) -> tuple[np.ndarray, list[str]]:
    """Return each cell's section, and the sections' names."""
    if sections is None or n_cells == 0:
        return np.zeros(n_cells, np.int64), ["all"]
    values = pd.Categorical(sections).remove_unused_categories()
    if n_missing := int(values.isna().sum()):
        raise ValueError(f"{n_missing} cells have no section in {sections.name!r}. Give them one, or drop those cells.")
    if len(values.categories) > max(n_cells / FEWEST_TO_RESCALE, 20):
        raise ValueError(
            f"Column {sections.name!r} has {len(values.categories):,} distinct values in {n_cells:,} cells, so it does "
            f"not name sections. Pass the column of sections, slides or runs as {option('section_key')}."
        )
    return values.codes.astype(np.int64), [str(name) for name in values.categories]
