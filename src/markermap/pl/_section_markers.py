"""Each type's markers in the reference, and in the cells of a section that were given that type."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from markermap.data import Data
from markermap.pl._canvas import KEY_HEIGHT, PAGE, ROW, Canvas, Limit, draw_matrix, how_many
from markermap.pl._source import Source
from markermap.pl._style import LIGHT_GREY


def section_markers(
    adata: Data,
    *,
    n_genes: Limit = "auto",
    n_types: Limit = "auto",
    key: str = "markermap",
    modality: str | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Plot each type's clearest markers in the reference, beside the same genes in an annotated section.

    The markers are chosen from the reference alone. On each side, a gene's mean is scaled from 0 in its lowest type to
    1 in its highest. If the labels are sound, the two sides look alike. A type that no cell was given is grey.

    Parameters
    ----------
    adata
        A section that :meth:`~markermap.model.MarkerMap.annotate` has labelled. It is not changed.
    n_genes
        The most markers to show for each type. By default three, or fewer if they would not fit a page; `None` for all.
    n_types
        The most types to show, those with most cells in the section. By default as many as fit a page; `None` for all.
    key
        The `key_added` of the model that annotated the section.
    modality, show
        As in :func:`dotplot`.
    ax
        Two axes to draw on.

    Returns
    -------
    The axes of the reference and of the section, unless the figure is shown.

    Examples
    --------
    >>> model.annotate(section)
    >>> mm.pl.section_markers(section)
    """
    source = Source(adata, key, modality)
    if (record := source.section.get("expression")) is None:
        raise ValueError("The data has no record of each type's expression. Run `model.annotate` on it first.")
    n_all = len(record["types"])
    shares = source.section["composition"]["section"].to_numpy() if "composition" in source.section else np.ones(n_all)
    drawn = np.sort(np.argsort(-shares, kind="stable")[: how_many("n_types", n_types, n_all)])
    sides = {side: np.asarray(record[side], float)[drawn] for side in ("reference", "section")}
    types = [record["types"][code] for code in drawn]
    per_type = int(np.clip(PAGE // len(types), 1, 3)) if n_genes == "auto" else n_genes
    genes = _clearest(sides["reference"], how_many("n_genes", per_type, len(record["genes"])))

    # Two sides share the page's width.
    width = np.clip(ROW * len(types), 8, 0.6 * ROW * max(len(types), PAGE))
    canvas = Canvas(ax, show, (width, max(ROW * len(genes), KEY_HEIGHT)), n_axes=2)
    canvas.note_limit("types", n_types, len(types), n_all, "those with most cells")
    colors = mpl.colormaps["Reds"].with_extremes(bad=LIGHT_GREY)
    for each, (side, values) in zip(canvas.axes, sides.items(), strict=True):
        means = np.ma.masked_invalid(values[:, genes].T)
        means[:, ~means.filled(0).any(axis=0)] = np.ma.masked
        means -= means.min(axis=1, keepdims=True)
        scaled = means / np.maximum(means.max(axis=1, keepdims=True).filled(0), 1e-12)
        image = draw_matrix(each, scaled, colors)
        each.set(title=side.capitalize(), frame_on=False, yticks=[])
    for each in canvas.axes:
        canvas.name_ticks(each.xaxis, types)
    canvas.name_ticks(canvas.axes[0].yaxis, source.symbols_of(np.asarray(record["genes"])[genes]))
    canvas.colorbar(image, "Mean expression,\nscaled for each gene", ticks=[0, 0.5, 1], format="{x:g}")
    return canvas.finish(canvas.axes)


def _clearest(means: np.ndarray, n_genes: int) -> np.ndarray:
    """Return, type by type, the genes that lead most clearly in it. The root keeps bright, broad genes from winning."""
    means = np.nan_to_num(means)
    roots = np.sort(np.sqrt(means - min(means.min(), 0)), axis=0)
    lead, highest = roots[-1] - roots[max(len(roots) - 2, 0)], means.argmax(axis=0)
    ranked = np.argsort(-lead, kind="stable")
    return np.concatenate([ranked[highest[ranked] == code][:n_genes] for code in range(len(means))])
