"""Two views of the same cells, side by side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from sklearn.decomposition import PCA

from markermap.data import Block, to_dense
from markermap.pl._canvas import Canvas, Limit, dot, how_many
from markermap.pl._source import Source
from markermap.pl._style import BLUE, LIGHT_GREY, em

# In ems. A legend of this height has a page of names in three columns.
SIZE = (27, 27)


def fit_pca(values: Block, n_components: int) -> PCA:
    """Fit at most `n_components` principal components; a sparse matrix stays sparse unless it is that narrow."""
    if min(values.shape) > n_components:
        return PCA(n_components, svd_solver="arpack", random_state=0).fit(values)
    return PCA(svd_solver="full").fit(to_dense(values))


def check_varies(values: Block, name: str) -> None:
    """Refuse values that cannot fill a plane."""
    n_varying = np.count_nonzero(to_dense(values.max(axis=0) - values.min(axis=0)))
    if n_varying < 2:
        raise ValueError(f"This plot needs two genes that vary between cells, but {name} has {n_varying}.")


def sample_note(source: Source, rows: np.ndarray) -> str:
    """Say how many cells are drawn."""
    return f"{len(rows):,} of " * (len(rows) < source.adata.n_obs) + f"{source.adata.n_obs:,} cells"


def draw_cells(
    source: Source,
    rows: np.ndarray,
    views: dict[str, np.ndarray],
    n_types: Limit,
    ax: Sequence[Axes] | None,
    show: bool | None,
) -> Canvas:
    """Scatter the cells in `rows` at each view's coordinates, coloured by type."""
    codes, classes = source.labels.codes[rows], source.labels.classes
    sizes = np.bincount(source.labels.codes + 1, minlength=len(classes) + 1)[1:]
    present = np.unique(codes[codes >= 0])
    named = present[np.argsort(-sizes[present], kind="stable")[: how_many("n_types", n_types, len(present))]]
    canvas = Canvas(ax, show, SIZE, len(views))
    colors = to_rgba_array([*source.colors(classes), LIGHT_GREY if classes else BLUE])
    # Shuffled, so that no type hides another; cells without a label go underneath.
    order = np.random.default_rng(0).permutation(len(codes))
    order = order[np.argsort(codes[order] >= 0, kind="stable")]
    area = np.clip(150 / len(codes), 0.015, 0.25) * em() ** 2
    for each, (title, points) in zip(canvas.axes, views.items(), strict=True):
        each.scatter(points[order, 0], points[order, 1], area, colors[codes[order]], linewidths=0, rasterized=True)
        each.set_title(title)
    if classes:
        shown = sorted(named) + [-1] * bool((codes < 0).any())
        handles = [dot(colors[code]) for code in shown]
        canvas.legend(handles, [[*classes, "No label"][code] for code in shown], source.labels_key)
    if len(named) < len(present):
        canvas.note(f"The key has the {len(named):,} largest of {len(present):,} types.")
        canvas.note("n_types=None names all." * (n_types == "auto"))
    return canvas
