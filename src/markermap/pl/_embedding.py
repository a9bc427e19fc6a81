"""Cells as all genes see them, and as the panel does."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from markermap import metrics
from markermap._checks import check_choice
from markermap._messages import logger, progress
from markermap.data import Data, summarize_values
from markermap.pl._canvas import Limit, how_many
from markermap.pl._cells import check_varies, draw_cells, fit_pca, sample_note
from markermap.pl._source import Source, log1p

_N_COMPONENTS, _N_NEIGHBORS = 30, 15
_AXIS_NAMES = {"umap": "UMAP", "pca": "PC"}


def embedding(
    adata: Data,
    genes: Iterable[str] | None = None,
    *,
    basis: Literal["umap", "pca"] = "umap",
    labels_key: str | None = None,
    layer: str | None = None,
    key: str = "markermap",
    modality: str | None = None,
    max_cells: int = 5000,
    n_types: Limit = "auto",
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Plot an embedding of the cells from all genes beside one from the panel alone.

    Both start from 30 principal components, and the title gives :func:`markermap.metrics.neighbor_overlap` between
    those. Counts are taken as `log1p` on both sides, without dividing by a cell's total, which an assay of the panel
    would not know. The embeddings are computed afresh, the same each time, and are not stored.
    That can take minutes, so a bar shows the progress.

    Parameters
    ----------
    adata, genes
        As in :func:`dotplot`.
    basis
        `"umap"` for :func:`scanpy.tl.umap`, whose first use is slow because it is compiled, or `"pca"` for the
        first two components.
    labels_key, layer, key, modality
        As in :func:`dotplot`. Labels are optional.
    max_cells
        Use a sample of this many cells if there are more, or of fewer if they have very many genes. Only the
        largest types are thinned.
    n_types
        How many of the largest types the key names, or `None` for all. `"auto"` is the 60 that fit a page.
    ax
        Two axes to draw on.
    show
        As in :func:`dotplot`.

    Returns
    -------
    The axes of all genes and of the panel, unless the figure is shown.

    Examples
    --------
    >>> mm.tl.select_markers(adata, 50, labels_key="cell_type")
    >>> mm.pl.embedding(adata)
    """
    check_choice("basis", basis, _AXIS_NAMES)
    source = Source(adata, key, modality, labels_key, layer)
    panel = source.panel(genes)
    how_many("n_types", n_types, 1)  # a mistake should not cost the wait
    rows, (values,) = source.sample([source.matrix], max_cells, keep_rare=True)
    if summarize_values(values).scale == "counts":
        values = log1p(values)
    measured = values[:, panel]
    check_varies(measured, "the panel")
    if basis == "umap":
        logger.info(f"Computing two UMAPs of {len(rows):,} cells. The first in a process is slow, as it is compiled.")
    n_neighbors = min(_N_NEIGHBORS, len(rows) // 2)
    components = [fit_pca(each, _N_COMPONENTS).transform(each) for each in progress((values, measured), "PCA")]
    overlap = metrics.neighbor_overlap(*components, n_neighbors=n_neighbors)
    titles = [
        f"All {values.shape[1]:,} genes\n{sample_note(source, rows)}",
        f"Panel of {len(panel):,} genes\n{overlap:.0%} of {n_neighbors} nearest neighbours kept",
    ]
    points = components if basis == "pca" else [_umap(each, n_neighbors) for each in progress(components, "UMAP")]

    canvas = draw_cells(source, rows, dict(zip(titles, points, strict=True)), n_types, ax, show)
    for each in canvas.axes:
        each.set(xlabel=f"{_AXIS_NAMES[basis]}1", ylabel=f"{_AXIS_NAMES[basis]}2", xticks=[], yticks=[])
    return canvas.finish(canvas.axes)


def _umap(components: np.ndarray, n_neighbors: int) -> np.ndarray:
    import scanpy as sc

    cells = AnnData(components)
    # An exact search is quick on a sample, and needs no compiling.
    sc.pp.neighbors(cells, n_neighbors=n_neighbors, use_rep="X", transformer="sklearn")
    sc.tl.umap(cells)
    return cells.obsm["X_umap"]
