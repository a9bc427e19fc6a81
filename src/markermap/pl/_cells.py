"""Two views of the same cells, side by side."""

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from sklearn.decomposition import PCA

from markermap.data import Block, to_dense
from markermap.pl._canvas import Canvas
from markermap.pl._source import Source
from markermap.pl._style import BLUE, LIGHT_GREY, em

SIZE = (25, 25)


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


def draw_cells(canvas: Canvas, source: Source, codes: np.ndarray, views: dict[str, np.ndarray]) -> None:
    """Scatter cells at each view's coordinates, coloured by the `codes` of their types."""
    classes = source.labels.classes
    colors = to_rgba_array([*source.colors(classes), LIGHT_GREY if classes else BLUE])
    # Shuffled, so that no type hides another; cells without a label go underneath.
    order = np.random.default_rng(0).permutation(len(codes))
    order = order[np.argsort(codes[order] >= 0, kind="stable")]
    area = np.clip(150 / len(codes), 0.015, 0.25) * em() ** 2
    for ax, (title, points) in zip(canvas.axes, views.items(), strict=True):
        ax.scatter(points[order, 0], points[order, 1], area, colors[codes[order]], linewidths=0, rasterized=True)
        ax.set_title(title)
    if classes:
        shown = sorted(set(codes), key=lambda code: (code < 0, code))
        handles = [Line2D([], [], color=colors[code], marker="o", linestyle="") for code in shown]
        canvas.legend(handles, [[*classes, "No label"][code] for code in shown], source.labels_key)
