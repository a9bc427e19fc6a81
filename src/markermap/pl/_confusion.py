"""True against predicted labels."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from markermap import metrics
from markermap.pl._canvas import SMALLEST_FONT, Canvas
from markermap.pl._style import LIGHT_GREY, small

_DIGIT_WIDTH = 0.7


def confusion_matrix(
    labels: ArrayLike,
    predicted: ArrayLike,
    *,
    normalize: bool = True,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot how the cells of each true type were labelled.

    Each row names its number of cells. Squares that hold any cells give their value, where there is room for it.

    Parameters
    ----------
    labels
        Each cell's true label. Cells with a missing one are left out.
    predicted
        Each cell's predicted label, in the same order.
    normalize
        Show percentages of each true type instead of counts.
    ax, show
        As in :func:`dotplot`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> cells = mm.tl.classify(adata, genes, labels_key="cell_type")
    >>> mm.pl.confusion_matrix(cells["label"], cells["forest"])
    >>> mm.pl.confusion_matrix(query.obs["cell_type"], model.predict(query))
    """
    table = metrics.confusion_matrix(labels, predicted)
    counts, sizes = table.to_numpy(), table.sum(axis=1)
    values = 100 * metrics.confusion_matrix(labels, predicted, normalize=True).to_numpy() if normalize else counts
    highest, n_digits = (100, 3) if normalize else (counts.max(), max(len(str(counts.max())), 2))

    side = max(len(table) * n_digits * (0.8 if len(table) <= 20 else 0.5), 16)
    canvas = Canvas(ax, show, (side, side))
    ax = canvas.ax
    image = ax.imshow(
        np.ma.masked_equal(values, 0),
        cmap="Blues",
        vmin=0,
        vmax=highest,
        aspect="auto",
        origin="upper",
        interpolation="nearest",
    )
    edges = np.arange(len(table) + 1) - 0.5
    for rule in (ax.hlines, ax.vlines):
        rule(edges, edges[0], edges[-1], color=LIGHT_GREY, linewidth=0.4, clip_on=False)
    ax.set(xlabel="Predicted type", ylabel="True type (cells)", xlim=edges[[0, -1]], ylim=edges[[-1, 0]])
    ax.set(title=f"Accuracy {metrics.accuracy(labels, predicted):.1%}", frame_on=False)
    canvas.name_ticks(ax.xaxis, list(table.columns))
    canvas.name_ticks(ax.yaxis, [f"{name} ({size:,})" for name, size in sizes.items()])
    canvas.colorbar(image, "Cells of the\ntrue type (%)" if normalize else "Cells", ticks=MaxNLocator(2, integer=True))
    numbers = [
        ax.text(
            column,
            row,
            _percentage(value) if normalize else str(value),
            color="white" if value > 0.6 * highest else "0.1",
            ha="center",
            va="center_baseline",
            in_layout=False,
        )
        for (row, column), value in np.ndenumerate(values)
        if value
    ]

    def size_numbers() -> None:
        size = min(small(), *canvas.pitch() / (_DIGIT_WIDTH * n_digits, 1.2))
        for number in numbers:
            number.set(fontsize=max(size, SMALLEST_FONT), visible=size >= SMALLEST_FONT)

    canvas.fit(size_numbers)
    return canvas.finish(ax)


def _percentage(value: float) -> str:
    """Round, but never to none or to all of the cells."""
    return "<1" if value < 1 else "99" if 99 < value < 100 else f"{value:.0f}"
