"""The panel's expression load in each type, against the budget."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from markermap.data import Data
from markermap.pl._canvas import ROW, Canvas
from markermap.pl._source import Source
from markermap.pl._style import LIGHT_GREY

_OVER_BUDGET: dict[str, Any] = {"hatch": "////", "edgecolor": "0.15", "linewidth": 0.6}
# A load that meets the budget exactly can exceed it by rounding.
_ROUNDING = 1e-6


def expression_load(
    adata: Data,
    genes: Iterable[str] | None = None,
    *,
    budget: float | None = None,
    labels_key: str | None = None,
    layer: str | None = None,
    key: str = "markermap",
    modality: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the panel's summed mean expression in each cell type, highest first, against the budget.

    A model stores the loads that it held to its budget, by its own clusters if it had no labels. Those are drawn
    unless `genes`, `labels_key` or `layer` is given. Otherwise the loads are computed from `adata`.

    Parameters
    ----------
    adata, genes
        As in :func:`dotplot`.
    budget
        The most that a type should hold, in the matrix's units; bars beyond it are hatched. By default the stored
        panel's, if it had one and `layer` is the one that it was chosen on.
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
        types, loads = list(source.record["load"]["types"]), np.asarray(source.record["load"]["values"])
    else:
        panel = source.panel(genes)
        loads, types = source.totals().mean[:, panel].sum(axis=1), source.labels.classes
    if budget is None and source.is_as_recorded("layer"):
        budget = source.record.get("budget")
    order, colors = np.argsort(-loads, kind="stable"), source.colors(types)

    canvas = Canvas(ax, show, (26, max(1.1 * ROW * len(types), 4)))
    ax = canvas.ax
    bars = ax.barh(range(len(types)), loads[order], height=0.72, color=[colors[code] for code in order])
    ax.set(xlabel="Summed mean expression of the panel", ylim=(len(types) - 0.4, -0.6))
    ax.grid(axis="x", color=LIGHT_GREY, linewidth=0.5)
    ax.locator_params(axis="x", nbins=5)
    canvas.name_ticks(ax.yaxis, [types[code] for code in order])
    if budget is not None:
        entries: dict[str, Artist] = {f"Budget: {budget:,g}": ax.axvline(budget, color="0.15", linestyle="--")}
        for bar in bars[: np.count_nonzero(loads > budget * (1 + _ROUNDING))]:
            bar.update(_OVER_BUDGET)
            entries["Over budget"] = Patch(facecolor="white", **_OVER_BUDGET)
        canvas.legend(list(entries.values()), list(entries))
    return canvas.finish(ax)
