"""The panel's genes in rank order, with their scores."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from markermap.data import Data
from markermap.pl._canvas import PAGE, ROW, Canvas, Limit, draw_grid, how_many
from markermap.pl._source import Source
from markermap.pl._style import BLUE, ORANGE, em, literal


def ranks(
    adata: Data,
    *,
    n_genes: Limit = "auto",
    key: str = "markermap",
    modality: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the stored panel's genes in rank order, each with the score that its method gave it.

    Genes that came from `include` have their own colour. One that the method did not score has a cross for a bar.

    Parameters
    ----------
    adata
        Data with a stored panel. It is not changed.
    n_genes
        How many of the first genes to draw, or `None` for all. `"auto"` is the 60 that fit a page.
    key, modality, ax, show
        As in :func:`dotplot`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> mm.pl.ranks(adata, n_genes=20)
    """
    source = Source(adata, key, modality)
    panel = source.panel()
    table = source.var.iloc[panel[: how_many("n_genes", n_genes, len(panel))]]
    rows, scores = np.arange(len(table)), table[f"{key}_score"].to_numpy(dtype=float)
    included, scored = table.index.isin(list(source.record.get("include", ()))), np.isfinite(scores)
    colors = np.where(included, ORANGE, BLUE)

    canvas = Canvas(ax, show, (24, max(ROW * len(table), 4)))
    canvas.note_limit("genes", n_genes, len(table), len(panel), "the first")
    ax = canvas.ax
    ax.barh(rows[scored], scores[scored], height=0.72, color=colors[scored].tolist())
    if not scored.all():
        crosses = ax.scatter(0 * rows[~scored], rows[~scored], (em() / 2) ** 2, colors[~scored].tolist(), marker="x")
        crosses.set(clip_on=False, in_layout=False, zorder=3)
    method = f" ({literal(source.record['method'])})" if "method" in source.record else ""
    ax.set(xlabel=f"Score{method}", ylim=(len(table) - 0.4, -0.6))
    draw_grid(ax, "x")
    ax.locator_params(axis="x", nbins=5)
    ax.tick_params(axis="y", pad=0.6 * em())
    ax.tick_params(labeltop=len(table) > PAGE)
    places = table[f"{key}_rank"].astype(int)
    # Figure spaces are as wide as digits, so the ranks form a column.
    padded = places.astype(str).str.rjust(len(str(places.max())), "\N{FIGURE SPACE}")
    canvas.name_ticks(
        ax.yaxis, [f"{gene}  {place}" for gene, place in zip(source.symbols_of(table.index), padded, strict=True)]
    )
    if included.any():
        canvas.legend([Patch(color=ORANGE), Patch(color=BLUE)], ["Included", "Selected"])
    return canvas.finish(ax)
