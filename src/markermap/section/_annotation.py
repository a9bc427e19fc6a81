"""Everything that `annotate` records of a section: its cells, its probes and its platform."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from markermap._messages import option
from markermap.fit import encode
from markermap.readout import as_shares
from markermap.section._novelty import UNFAMILIAR, efficiencies, novelty_scores
from markermap.section._query_reader import QueryReader
from markermap.section._rules import SectionRules
from markermap.section._trust import check_imputation

STATUSES = ("ok", "few_counts", "ambiguous", "unfamiliar")
PROBE_STATUSES = ("ok", "disagrees", "dead")
_AMBIGUOUS = 0.5
_MOST_CHECKED_SECTIONS = 8


@dataclass(frozen=True)
class SectionResults:
    """Each cell's class probabilities (none without a classifier), novelty, status and targets; tables for `uns`."""

    probabilities: np.ndarray
    novelty: np.ndarray
    status: pd.Categorical
    targets: dict[str, np.ndarray]
    tables: dict[str, Any]

    @property
    def too_few(self) -> np.ndarray:
        """Which cells have too few counts."""
        return np.asarray(self.status == "few_counts")

    def probe_summary(self) -> pd.DataFrame:
        """Return each probe's mean efficiency and agreement over the sections, and its worst status."""
        table = self.tables["probes"]
        probes = table.assign(code=table["status"].cat.codes).groupby(table["gene"].astype(object), sort=False)
        worst = pd.Categorical.from_codes(probes["code"].max(), PROBE_STATUSES)
        return probes[["efficiency", "agreement"]].mean().assign(probe=worst)


def check_section(cells: AnnData, min_counts: float | None) -> None:
    """Refuse what cannot be annotated by any model."""
    if min_counts is not None and not (isinstance(min_counts, Real) and min_counts >= 0):
        raise ValueError(f"{option('min_counts')} must be a number of at least 0, not {min_counts!r}.")
    if cells.is_view:
        raise ValueError("The section is a view of other data, and cannot hold results. Call `.copy()` on it first.")
    if cells.n_obs == 0:
        raise ValueError("The section has no cells. Check the file, or the filter that was applied to it.")


def annotate_cells(reader: QueryReader, type_names: list[str]) -> SectionResults:
    """Go through the query once. `type_names` is empty for a model without a classifier."""
    n_cells, n_types = reader.query.n_cells, len(type_names)
    scores = [novelty_scores(rules)[:, None] if len(rules.sample) > 1 else None for rules in reader.section_rules]
    probabilities, novelty = np.empty((n_cells, n_types), np.float32), np.full(n_cells, np.nan, np.float32)
    too_few, targets = np.empty(n_cells, bool), reader.fit.targets
    estimates = np.empty((n_cells, len(targets.names) if targets else 0))
    for rows, section, cells in reader:
        too_few[rows] = cells.too_few
        if n_types:
            probabilities[rows] = cells.probabilities
        if targets is not None:
            estimates[rows] = targets.mean + targets.sd * encode(cells.rules.module, cells.x, "continuous")
        if (score := scores[section]) is not None:
            novelty[rows] = cells.rules.neighbourhoods.spread(score, cells.standardized)[:, 0]
    novelty[too_few] = estimates[too_few] = np.nan
    if targets is not None and n_types:  # a gradient of one lineage means nothing in the others
        estimates[~targets.in_class[probabilities.argmax(axis=1)]] = np.nan
    findings = {
        "few_counts": too_few,
        "unfamiliar": novelty >= UNFAMILIAR,
        "ambiguous": probabilities.max(axis=1) < _AMBIGUOUS if n_types else np.zeros(n_cells, bool),
    }
    codes = np.select(list(findings.values()), [STATUSES.index(name) for name in findings], 0)

    tables: dict[str, Any] = {"sections": _sections(reader, codes), "probes": _probes(reader)}
    if n_types:
        called = np.bincount(probabilities.argmax(axis=1)[~too_few], minlength=n_types)
        shares = {"reference": reader.fit.profile.shares, "section": as_shares(called.astype(float))}
        tables["composition"] = pd.DataFrame(shares, pd.Index(type_names, name="type"), dtype=float)
        tables["expression"] = _expression(reader, type_names)
    if reader.fit.gene_model is not None:
        checked = np.argsort(-tables["sections"]["n_cells"].to_numpy(), kind="stable")[:_MOST_CHECKED_SECTIONS].tolist()
        checks = check_imputation(reader, reader.fit.gene_model, checked)
        medians = {reader.names[i]: c["section_r2"].median() for i, c in zip(checked, checks, strict=True) if len(c)}
        tables["sections"]["imputation_r2"] = pd.Series(medians, dtype=float)
        if medians:
            tables["imputation"] = pd.concat([c for c in checks if len(c)]).groupby("gene", sort=False).mean()
    by_name = dict(zip(targets.names if targets else [], estimates.T, strict=True))
    return SectionResults(probabilities, novelty, pd.Categorical.from_codes(codes, STATUSES), by_name, tables)


def _sections(reader: QueryReader, statuses: np.ndarray) -> pd.DataFrame:
    counts = np.bincount(reader.codes * len(STATUSES) + statuses, minlength=len(reader.names) * len(STATUSES))
    rows = [
        {
            "n_cells": int(found.sum()),
            "rescaled": rules.correction is not None,
            "misfit": rules.misfit,
            "background": np.nan if rules.correction is None else rules.correction.background,
            "median_counts": float(np.median(rules(sample.values).totals)),
            "min_counts": float(rules.min_counts),
            **{f"n_{name}": int(count) for name, count in zip(STATUSES[1:], found[1:], strict=True)},
        }
        for rules, sample, found in zip(
            reader.section_rules, reader.samples, counts.reshape(-1, len(STATUSES)), strict=True
        )
    ]
    return pd.DataFrame(rows, pd.Index(reader.names, name="section"))


def _probes(reader: QueryReader) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            {
                "section": name,
                "gene": reader.query.genes,
                "efficiency": _efficiency(rules),
                "agreement": rules.agreement,
                "status": pd.Categorical.from_codes(rules.disagrees + 2 * rules.dead, PROBE_STATUSES),
            }
        )[reader.query.present]
        for name, rules in zip(reader.names, reader.section_rules, strict=True)
    ]
    table = pd.concat(tables, ignore_index=True).astype({"section": "category", "gene": "category"})
    return table.set_axis(table.index.astype(str))


def _efficiency(rules: SectionRules) -> np.ndarray:
    """Return each probe's detection against the reference's, relative to the median probe."""
    states, scaler, units = rules.fit.panel_states.labelled(), rules.fit.scaler, rules.units
    panel, known = rules.sample, rules.usable & (scaler.sd > 0)
    if len(panel) < 2 or not known.any():
        return np.full(len(known), np.nan)
    by_state, counts = rules.sample_cells.by_state, units.counts(panel)
    if counts is None or states.shares is None:  # only the spread of the values is left to compare
        expected = scaler.sd * np.sqrt(states.moments(by_state.mean(axis=0), even=False)[1])
        ratios = units.logged(panel).std(axis=0) / np.maximum(expected, 1e-9)
    else:
        ratios = efficiencies(counts, by_state, states.shares, np.ones(len(counts), np.float32)) * counts.any(axis=0)
    return np.where(scaler.sd > 0, ratios / max(np.median(ratios[known]), 1e-12), np.nan).astype(float)


def _expression(reader: QueryReader, type_names: list[str]) -> dict[str, Any]:
    """Return each type's mean of each measured gene, in the reference and in the sections' samples."""
    present, n_types = reader.query.present, len(type_names)
    states = reader.fit.panel_states.on(present).labelled()
    as_counts = states.shares is not None and reader.units.scale != "scaled"
    reference = np.full((n_types, present.sum()), np.nan)
    reference[reader.section_rules[0].classes] = states.within @ (states.shares if as_counts else states.means)
    sums, sizes = np.zeros_like(reference), np.zeros(n_types)
    for index, sample in enumerate(reader.samples):
        if len((cells := reader.sample_cells(index)).values):
            members = np.eye(n_types)[cells.probabilities.argmax(axis=1)] * sample.n_cells / len(sample.rows)
            sums += members.T @ (as_shares(reader.units.amounts(cells.panel)) if as_counts else cells.x)[:, present]
            sizes += members.sum(axis=0)
    section = sums / np.where(sizes > 0, sizes, np.nan)[:, None]
    return {
        "types": type_names,
        "genes": reader.query.genes[present].tolist(),
        "reference": reference,
        "section": section,
    }
