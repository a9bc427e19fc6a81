"""Draw the library's plots without a display, as figures or as images to embed in a page."""

import base64
import io
import re
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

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
