"""Colours, and text that stays text."""

from itertools import product

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex, to_rgb

BLUE, ORANGE, GREY, LIGHT_GREY = "#2f6db0", "#e07b28", "#707070", "#d4d4d4"

# Luma and two colour differences (BT.601), in which distance is nearer to what the eye sees than in RGB.
_YUV = np.array([[0.299, 0.587, 0.114], [-0.147, -0.289, 0.436], [0.615, -0.515, -0.1]])


def palette(n_colors: int) -> list[str]:
    """Return distinct colours, none of them grey, which is kept for cells without a label."""
    # tab20 alternates dark and light shades, and its eighth pair is grey.
    colors = [mpl.colormaps["tab20"](shade + light)[:3] for light in (0, 1) for shade in range(0, 20, 2) if shade != 14]
    grid = np.array(list(product(np.linspace(0.1, 0.95, 10), repeat=3)))
    grid = grid[(np.ptp(grid, axis=1) > 0.25) & (np.ptp(grid, axis=1) < 0.7) & (grid @ _YUV[0] < 0.82)]
    distances = np.full(len(grid), np.inf)
    for index in range(n_colors):
        if index == len(colors):
            colors.append(grid[distances.argmax()])
        distances = np.minimum(distances, np.linalg.norm((grid - colors[index]) @ _YUV.T, axis=1))
    return [to_hex(color) for color in colors[:n_colors]]


def is_dark(color: str) -> bool:
    """Tell whether a colour stands out from light grey, and needs white text on it."""
    return _YUV[0] @ to_rgb(color) < 0.55


def literal(name: object) -> str:
    """Return a name on one line, in the form that Matplotlib draws as it is and not as mathematics."""
    text = " ".join(str(name).splitlines())
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def em() -> float:
    """Return the font size in points. Lengths are given in this unit, so that plots grow with the user's font."""
    return mpl.rcParams["font.size"]


def small() -> float:
    """Return the font size of tick labels and legends."""
    return 0.85 * em()
