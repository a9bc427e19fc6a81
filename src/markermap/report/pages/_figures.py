"""Draw the library's plots without a display, as figures or as images to embed in a page."""

import base64
import io
import re
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from anndata import AnnData
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from markermap import pl

# The genes or types in a page's plot. With more, their names would be too small at the page's width.
N_DRAWN = 60
_MOST_SHAPES = 1000
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Matplotlib's font has the Latin, Greek and Cyrillic letters and common signs.
_BEYOND_THE_FONT = re.compile(r"[^\x00-\u052f\u2000-\u22ff]")


def draw(plot: Callable[..., Any], *arguments: Any, n_axes: int = 1, **options: Any) -> Figure:
    """Return a figure that `plot` has sized to fit its labels."""
    figure = Figure()
    FigureCanvasAgg(figure)
    plot(*arguments, ax=figure.subplots(1, n_axes), **options)
    return figure


def embed(plot: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    """Return a plot as the data URL of an SVG image. In an `img` element, nothing in it can act on the page."""
    figure, svg = draw(plot, *arguments, **options), io.StringIO()
    # Each dot would be a shape of its own, and thousands make a file of megabytes.
    for dots in figure.findobj(PathCollection):
        dots.set_rasterized(len(np.asarray(dots.get_offsets())) > _MOST_SHAPES)
    # Outlines look the same everywhere, but other scripts need the browser's fonts.
    as_text = any(_BEYOND_THE_FONT.search(text.get_text()) for text in figure.findobj(Text))
    with mpl.rc_context({"svg.fonttype": "none" if as_text else "path", "svg.hashsalt": "markermap"}):
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(_NOT_XML.sub(" ", svg.getvalue()).encode()).decode()


def embed_tissue(adata: AnnData, color: str, **options: Any) -> dict[str, Any]:
    """Return a picture of the tissue without its key, and the key's `colors` with their `names` or their two `ends`."""
    if color.endswith("confidence"):
        options["cmap"] = "cividis"
    figure = draw(pl.spatial, adata, color, **options)
    ax, png, key = figure.axes[0], io.BytesIO(), dict[str, Any]()
    if (legend := ax.get_legend()) is not None:
        key["names"] = [text.get_text().replace(r"\$", "$") for text in legend.get_texts()]
        key["colors"] = [to_hex(handle.get_color()) for handle in legend.legend_handles if isinstance(handle, Line2D)]
        legend.remove()
    for strip in list(ax.child_axes):
        key["ends"] = strip.get_xlim()
        key["colors"] = [to_hex(rgba) for rgba in mpl.colormaps[options.get("cmap", "viridis")](np.linspace(0, 1, 9))]
        strip.remove()
    figure.set_layout_engine("none")
    figure.savefig(png, format="png", dpi=170, bbox_inches="tight", pad_inches=0.03)
    return key | {"image": "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()}
