"""Put results into the lines that commands print."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd
from anndata import AnnData

from markermap._messages import listing
from markermap.cli._console import first_few, one_line

if TYPE_CHECKING:
    from markermap.report.pages import Design
    from markermap.tl.comparison import Comparison

_MOST_GENES, _MOST_TYPES = 100, 5
_SCORES = (
    ("Accuracy, random forest", "accuracy", ".1%"),
    ("Accuracy, nearest neighbours", "knn_accuracy", ".1%"),
    ("Macro F1, random forest", "macro_f1", ".3f"),
    ("Parents, random forest", "parent_accuracy", ".1%"),
    ("Balanced, random forest", "balanced_accuracy", ".1%"),
    ("Lost in a simulated assay", "assay_loss", "z.1%"),
)


def describe_design(design: "Design") -> str:
    """Return the panel, its scores and its weak points."""
    genes = [one_line(gene) for gene in design.symbols]
    text = f"Panel of {len(genes)}, in rank order: {first_few(genes, _MOST_GENES)}"
    lines = textwrap.wrap(text, 100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)
    if design.is_trial:
        lines.append(
            "The limits hold on all cells, so the scores are those of a trial panel, chosen without the held-out "
            f"ones. It shares {design.n_shared} of the {len(genes)} genes. The baselines are not held to the limits."
        )
    if design.comparison:
        lines.append(describe_scores(design.comparison))
    elif len(scores := design.model.get_performance().filter(["accuracy", "parent_accuracy", "structure_r2"]).dropna()):
        lines.append(f"On validation cells: {', '.join(f'{name} {score:.3f}' for name, score in scores.items())}")
    if targets := [f"{one_line(name)} {score:z.2f}" for name, score in design.target_scores.items()]:
        lines.append(f"R² on validation cells: {', '.join(targets)}")
    if design.steadiness is not None:
        same, alike = design.steadiness
        lines.append(
            f"Resampled cells give {same:.0%} of the chosen genes again, or {alike:.0%} with equivalent genes."
        )
    lines.extend(map(one_line, design.model.get_advice()))
    return "\n".join(lines)


def describe_scores(comparison: "Comparison", *, by_type: bool = False) -> str:
    """Return the scores as a table of text."""
    scores = comparison.scores
    rows = [("", [one_line(name) for name in scores.index])]
    if len(scores) - len(comparison.baselines) > 1:
        rows.append(("Genes", [f"{count:,}" for count in scores["n_genes"]]))
        rows.append(
            ("Genes shared with the first", [f"{count:,}" for count in scores[f"shared_with_{scores.index[0]}"]])
        )
    for title, column, spec in _SCORES:
        if column in scores and scores[column].notna().any():
            rows.append((title, [format(score, spec) for score in scores[column]]))
    if by_type:
        rows.append(("By type (cells), random forest", []))
        table, parents = comparison.by_type(comparison.right), comparison.parents or {}
        types = zip(table.index, table.to_numpy(), comparison.sizes, strict=True)
        for name, shares, size in sorted(types, key=lambda row: str(parents.get(row[0]))):
            title = one_line(f"{parents[name]}: {name}" if parents else name)
            rows.append((f"  {title} ({size:,})", [f"{share:.1%}" if size else "-" for share in shares]))
    first, widths = max(len(title) for title, _ in rows), [max(len(name) + 2, 13) for name in rows[0][1]]
    lines = [f"  {title:{first}}" + "".join(map(str.rjust, values, widths)) for title, values in rows]
    twins = [f"  The {name} panel has the very same genes." for name in comparison.twins]
    return "\n".join([f"On {comparison.test.n_obs:,} held-out cells:", *map(str.rstrip, lines), *twins])


def describe_section(section: AnnData, key: str) -> list[str]:
    """Sum up what `annotate` recorded. Its findings were said as they were made, but the gravest bears repeating."""
    obs, record = section.obs, section.uns[f"{key}_section"]
    if "types" not in record:
        return [f"Estimated {listing(record['targets'])} in {len(obs):,} cells."]
    sizes = record["types"].query("n_cells > 0")
    lines = ["The reference does not fit this section."] * (not record["reference_fits"])
    lines.append(describe_labels(sizes["n_cells"], obs[f"{key}_confidence"]))
    if not sizes["group"].is_unique:
        groups, median = sizes.groupby("group")["n_cells"].sum(), obs[f"{key}_group_confidence"].median()
        lines.append(f"In groups that the panel can tell apart (median confidence {median:.2f}): {_commonest(groups)}.")
    return lines


def describe_labels(counts: pd.Series, confidence: pd.Series) -> str:
    """Name the commonest labels, from the number of cells that got each."""
    if not counts.any():
        return f"Labelled none of the {len(confidence):,} cells."
    return f"Labelled {counts.sum():,} cells (median confidence {confidence.median():.2f}): {_commonest(counts)}."


def _commonest(counts: pd.Series) -> str:
    counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
    common = "; ".join(f"{one_line(name)} ({count:,})" for name, count in counts.head(_MOST_TYPES).items())
    return common + f"; others ({counts.iloc[_MOST_TYPES:].sum():,})" * (len(counts) > _MOST_TYPES)
