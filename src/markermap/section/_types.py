"""Which of the reference's types a section holds, judged by whether their cells show their markers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markermap.data import membership
from markermap.readout import as_shares
from markermap.section._groups import name_groups
from markermap.section._query_reader import QueryReader

VERDICTS = ("present", "uncertain", "unsupported", "absent")
_LEAST_SUPPORT, _FEWEST_CELLS = 0.3, 5
LEAST_FIT = 0.5
_N_MARKERS = 5


@dataclass(frozen=True)
class TypeEvidence:
    """What the sections' samples say of each type. Arrays are types × measured genes, but for the square `confusion`.

    `reference` and `section` are shares of the counts if `as_counts`, else standardised values.
    """

    reference: np.ndarray
    section: np.ndarray
    sizes: np.ndarray
    confusion: np.ndarray
    as_counts: bool

    @classmethod
    def gather(cls, reader: QueryReader, n_types: int) -> "TypeEvidence":
        """Go through each section's sample."""
        present = reader.query.present
        states = reader.fit.panel_states.on(present).labelled()
        as_counts = states.shares is not None and all(each.units.scale != "scaled" for each in reader.samples)
        reference = np.full((n_types, present.sum()), np.nan)
        reference[reader.section_rules[0].classes] = states.within @ (states.shares if as_counts else states.means)
        sums, sizes, confusion = np.zeros_like(reference), np.zeros(n_types), np.zeros((n_types, n_types))
        for index, sample in enumerate(reader.samples):
            if len((cells := reader.sample_cells(index)).values):
                members = membership(cells.probabilities.argmax(axis=1), n_types, np.float32)
                members *= sample.n_cells / len(sample.rows)
                sums += (
                    members @ (as_shares(cells.rules.units.amounts(cells.panel)) if as_counts else cells.x)[:, present]
                )
                sizes += np.ravel(members.sum(axis=1))
                confusion += members @ cells.probabilities
        return cls(reference, sums / np.where(sizes > 0, sizes, np.nan)[:, None], sizes, confusion, as_counts)

    def contrasts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each type's expected and observed level of each gene, and the whole section's."""
        mix, seen, expected = as_shares(self.sizes), self.section, self.reference
        bulk, usual = mix @ np.nan_to_num(seen), mix @ np.nan_to_num(expected)
        if not self.as_counts:
            return np.exp(expected - usual), np.exp(seen - bulk), np.ones_like(bulk)
        return as_shares(expected * bulk / np.maximum(usual, 1e-12)), seen, bulk

    def support(self) -> np.ndarray:
        """Return the cosine between each type's expected and observed departure from the whole section."""
        expected, seen, bulk = map(np.sqrt, self.contrasts())
        expected, seen = expected - bulk, seen - bulk
        cosine = (expected * seen).sum(axis=1) / np.sqrt((expected**2).sum(axis=1) * (seen**2).sum(axis=1) + 1e-20)
        return np.where(as_shares(self.sizes) > 0.9, np.nan, cosine)

    def markers(self, names: list[str], genes: np.ndarray) -> pd.DataFrame:
        """Return each type's best markers, with the log2 fold changes that are expected and that were seen."""
        expected, seen, bulk = self.contrasts()
        best = np.argsort(np.sqrt(bulk) - np.sqrt(expected), axis=1, kind="stable")[:, :_N_MARKERS]
        rows, columns = np.repeat(np.arange(len(best)), best.shape[1]), best.ravel()
        floor = 0.01 * bulk[columns] + 1e-9
        table = pd.DataFrame({"type": np.array(names, object)[rows], "gene": genes[columns]})
        for name, levels in (("expected", expected), ("seen", seen)):
            table[name] = np.log2((levels[rows, columns] + floor) / (bulk[columns] + floor))
        table = table[table["expected"] > 0]
        return table.set_axis(np.arange(len(table)).astype(str))


def describe_types(
    reader: QueryReader,
    evidence: TypeEvidence,
    names: list[str],
    labels: np.ndarray,
    confidence: np.ndarray,
    groups: np.ndarray,
    parents: list[str] | None,
) -> dict[str, Any]:
    """Return all that is recorded of the types. `labels` and `confidence` are every cell's; -1 is no label."""
    query, states, known = reader.query, reader.fit.panel_states, labels >= 0
    n_cells, typed = np.bincount(labels[known], minlength=len(names)), states.types >= 0
    support = evidence.support()
    types = pd.DataFrame(
        {
            "n_cells": n_cells,
            "share": as_shares(n_cells.astype(float)),
            "n_reference": np.bincount(states.types[typed], states.sizes[typed], len(names)),
            "confidence": np.bincount(labels[known], confidence[known], len(names))
            / np.where(n_cells, n_cells, np.nan),
            "support": support,
            "verdict": _verdicts(support, n_cells),
        },
        pd.Index(names, name="type"),
    )
    if parents is not None:
        types["parent"] = parents
    types["group"] = np.array(name_groups(groups, types), object)[groups]
    markers = evidence.markers(names, query.genes[query.present])
    symbols = markers["gene"].map(dict(zip(query.genes, query.symbols, strict=True)))
    types["markers"] = symbols.groupby(markers["type"]).agg(", ".join).reindex(names, fill_value="").to_numpy()
    judged = np.isfinite(support)
    fit = float(np.average(support[judged], weights=evidence.sizes[judged])) if judged.any() else np.nan
    return {
        "types": types,
        "markers": markers,
        "reference_fit": fit,
        "reference_fits": not fit < LEAST_FIT,
        "composition": pd.DataFrame({"reference": reader.fit.profile.shares, "section": types["share"]}, dtype=float),
        "expression": {
            "types": names,
            "genes": query.genes[query.present].tolist(),
            "reference": evidence.reference,
            "section": evidence.section,
        },
    }


def _verdicts(support: np.ndarray, n_cells: np.ndarray) -> pd.Categorical:
    """Say of each type whether it is in the section."""
    cases = {
        "absent": n_cells == 0,
        "unsupported": support < _LEAST_SUPPORT,
        "uncertain": (n_cells < _FEWEST_CELLS) | np.isnan(support),
    }
    return pd.Categorical(np.select(list(cases.values()), list(cases), "present"), VERDICTS)
