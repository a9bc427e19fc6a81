"""The panel's expression load in each type, against the budget."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from markermap.data import Data
from markermap.pl._canvas import ROW, SMALLEST_FONT, Canvas, Limit, draw_grid, how_many
from markermap.pl._source import Source
from markermap.pl._style import is_dark, literal, small

_OVER_BUDGET: dict[str, Any] = {"hatch": "////", "edgecolor": "0.15", "linewidth": 0.6}
# A load that meets the budget exactly can exceed it by rounding.
_ROUNDING = 1e-6
_HEIGHT = 0.8
# Parts below this share of the axis are left as one, since their rules would hide them.
_THINNEST = 0.005
_MOST_NAMED = 12


def expression_load(
    adata: Data,
    genes: Iterable[str] | None = None,
    *,
    budget: float | None = None,
    n_types: Limit = "auto",
    labels_key: str | None = None,
    layer: str | None = None,
    key: str = "markermap",
    modality: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the panel's summed mean expression in each cell type, highest first, against the budget.

    Each bar is divided by gene, heaviest first, and the parts that have room are named: those are the genes to drop.

    A model stores the loads that it held to its budget, by its own clusters if it had no labels. Those are drawn
    unless `genes`, `labels_key` or `layer` is given. Otherwise the loads are computed from `adata`.

    Parameters
    ----------
    adata, genes
        As in :func:`dotplot`.
    budget
        The most that a type should hold, in the matrix's units; bars beyond it are hatched. By default the stored
        panel's, if it had one and `layer` is the one that it was chosen on.
    n_types
        How many of the types with the highest load to draw, or `None` for all. `"auto"` is the 60 that fit a page.
    labels_key, layer, key, modality, ax, show
        As in :func:`dotplot`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> mm.tl.select_markers(adata, 50, labels_key="cell_type", budget=150)
    >>> mm.pl.expression_load(adata)
    >>> mm.pl.expression_load(adata, vendor_genes, budget=150)
    """
    if budget is not None and not (isinstance(budget, Real) and 0 < budget < np.inf):
        raise ValueError(f"`budget` must be a positive number, not {budget!r}.")
    source = Source(adata, key, modality, labels_key, layer)
    if "load" in source.record and genes is None and labels_key is None and layer is None:
        stored = source.record["load"]
        types, loads, parts = list(stored["types"]), np.asarray(stored["values"]), stored.get("by_gene")
        if parts is not None:
            panel = source.panel()
    else:
        panel = source.panel(genes)
        parts, types = source.totals().mean[:, panel], source.labels.classes
        loads = parts.sum(axis=1)
    if budget is None and source.is_as_recorded("layer"):
        budget = source.record.get("budget")
    order, colors = np.argsort(-loads, kind="stable")[: how_many("n_types", n_types, len(types))], source.colors(types)

    canvas = Canvas(ax, show, (44, max(1.15 * ROW * len(order), 4)))
    canvas.note_limit("types", n_types, len(order), len(types), "those with the highest load")
    ax = canvas.ax
    bars = ax.barh(range(len(order)), loads[order], height=_HEIGHT, color=[colors[code] for code in order])
    ax.set(xlabel="Summed mean expression of the panel", ylim=(len(order) - 0.4, -0.6))
    draw_grid(ax, "x")
    ax.locator_params(axis="x", nbins=5)
    canvas.name_ticks(ax.yaxis, [types[code] for code in order])
    if budget is not None:
        entries: dict[str, Artist] = {f"Budget: {budget:,g}": ax.axvline(budget, color="0.15", linestyle="--")}
        n_over = np.count_nonzero(loads > budget * (1 + _ROUNDING))
        for bar in bars[:n_over]:
            bar.update(_OVER_BUDGET)
            entries["Over budget"] = Patch(facecolor="white", **_OVER_BUDGET)
        canvas.note(f"In all, {n_over:,} types are over the budget." * int(n_over > len(order)))
        canvas.legend(list(entries.values()), list(entries))
    # Scaled values have negative parts, and data that has lost genes since no longer tells whose each part is.
    if parts is not None and np.min(parts) >= 0 and np.shape(parts)[1] == len(panel):
        _divide(canvas, np.asarray(parts)[order], source.gene_names(panel), [colors[code] for code in order])
    return canvas.finish(ax)


def _divide(canvas: Canvas, parts: np.ndarray, genes: list[str], colors: list[str]) -> None:
    """Rule each bar into its genes' parts, and name those that are wide enough."""
    ax, named = canvas.ax, []
    for row, (widths, color) in enumerate(zip(parts, colors, strict=True)):
        order = np.argsort(-widths, kind="stable")
        order = order[widths[order] > _THINNEST * ax.get_xlim()[1]]
        ends = np.cumsum(widths[order])
        ax.vlines(ends, row - _HEIGHT / 2, row + _HEIGHT / 2, color="white", linewidth=0.8)
        ink = "white" if is_dark(color) else "0.1"
        style: dict[str, Any] = {"color": ink, "bbox": {"facecolor": color, "pad": 1, "linewidth": 0}}
        for gene, end in zip(order[:_MOST_NAMED], ends, strict=False):
            text = ax.text(end - widths[gene] / 2, row, literal(genes[gene]), ha="center", va="center", **style)
            named.append((text, widths[gene]))

    def fitter() -> None:
        size = min(0.9 * small(), 0.8 * _HEIGHT * canvas.pitch()[1])
        for text, width in named:
            text.set(fontsize=max(size, SMALLEST_FONT), visible=True, in_layout=False)
            needed = text.get_window_extent().width * 72 / ax.figure.dpi + 3
            text.set_visible(size >= SMALLEST_FONT and needed <= width * canvas.pitch()[0])

    canvas.fit(fitter)
