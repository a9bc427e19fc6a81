"""Which of a panel's genes rise and fall together."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from markermap.data import Data, cell_totals, log_at_depth, summarize_values, to_dense
from markermap.pl._canvas import ROW, Canvas, Limit, draw_matrix, how_many
from markermap.pl._source import Source


def correlations(
    adata: Data,
    genes: Iterable[str] | None = None,
    *,
    layer: str | None = None,
    n_genes: Limit = "auto",
    max_cells: int = 10_000,
    key: str = "markermap",
    modality: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the correlation between each two panel genes across cells, with similar genes next to each other.

    Genes in one red block can cover for each other; a gene that stands alone has no backup on the panel. Counts are
    first scaled to the median cell's total and taken as `log1p`, since otherwise all genes follow sequencing depth.

    Parameters
    ----------
    adata, genes, layer
        As in :func:`dotplot`.
    n_genes
        How many of the first genes to draw, or `None` for all. `"auto"` is as in :func:`dotplot`.
    max_cells
        Use a random sample of this many cells if there are more, or of fewer if they have very many genes.
    key, modality, ax, show
        As in :func:`dotplot`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> mm.pl.correlations(adata)
    """
    source = Source(adata, key, modality, None, layer)
    whole = source.panel(genes)
    panel = whole[: how_many("n_genes", n_genes, len(whole), genes)]
    _, (sample,) = source.sample([source.matrix], max_cells, keep_rare=False)
    values = to_dense(sample[:, panel]).astype(np.float64)
    if summarize_values(sample).scale == "counts":
        values = to_dense(log_at_depth(values, totals=cell_totals(sample)))
    values -= values.mean(axis=0)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-9)
    matrix, order = np.clip(values.T @ values, -1, 1), np.arange(len(panel))
    if len(panel) > 2:
        tree = linkage(squareform(1 - matrix, checks=False), "average", optimal_ordering=len(panel) <= 500)
        order = leaves_list(tree)

    side = np.clip(0.9 * ROW * len(panel), 12, 110)
    canvas = Canvas(ax, show, (side, side))
    canvas.note_limit("genes", n_genes, len(panel), len(whole), "the first")
    ax = canvas.ax
    image = draw_matrix(ax, matrix[np.ix_(order, order)], "RdBu_r", vmin=-1)
    ax.set(frame_on=False)
    for axis in (ax.xaxis, ax.yaxis):
        canvas.name_ticks(axis, source.gene_names(panel[order]))
    canvas.colorbar(image, "Correlation", ticks=[-1, 0, 1])
    return canvas.finish(ax)
