"""Losses and temperature over the epochs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from markermap.pl._canvas import Canvas, draw_grid
from markermap.pl._style import BLUE, GREY, ORANGE, small

if TYPE_CHECKING:
    from markermap.model import MarkerMap

_STAGES = {"": "Selecting the panel", "refit_": "Refitting on the panel"}
_LOSSES = {"train_loss": ("Training", BLUE), "validation_loss": ("Validation", ORANGE)}
_MOST_MARKED_EPOCHS = 30


def history(
    model: "MarkerMap | Mapping[str, pd.DataFrame]",
    *,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Plot the training and validation loss of each stage of training, and the gate's temperature.

    The stages are the selection of the panel and the refit on it. `recipe="screen"` has only the refit. Training
    adds noise to the inputs, so the training loss can lie above the validation loss.

    Parameters
    ----------
    model
        A trained model, or its `history`.
    ax
        The axes to draw on, one for each stage.
    show
        As in :func:`dotplot`.

    Returns
    -------
    Unless the figure is shown, the axes of each stage, followed by the temperature's if there was a gate.

    Examples
    --------
    >>> model.train()
    >>> mm.pl.history(model)
    """
    if not isinstance(model, Mapping) and not hasattr(model, "history"):
        raise TypeError(f"Expected a trained model or its `history`, got {type(model).__name__}.")
    record = (model if isinstance(model, Mapping) else model.history) or {}
    stages = [prefix for prefix in _STAGES if f"{prefix}train_loss" in record]
    if not stages:
        raise ValueError("There is no training history. Call `model.train()` first.")

    canvas = Canvas(ax, show, (21, 17), len(stages))
    axes, lines = list(canvas.axes), {}
    for prefix, stage in zip(stages, canvas.axes, strict=True):
        for name, (label, color) in _LOSSES.items():
            if prefix + name in record:
                lines[label] = _draw(stage, record[prefix + name], label, color, "-")
        stage.set(title=_STAGES[prefix], xlabel="Epoch", ylabel="Loss")
        stage.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        draw_grid(stage, "y")
    if "temperature" in record:
        twin = axes[0].twinx()
        lines["Temperature"] = _draw(twin, record["temperature"], "Temperature", GREY, "--")
        twin.set_ylabel("Temperature", color=GREY)
        twin.set_ylim(bottom=0)
        twin.tick_params(labelsize=small(), colors=GREY)
        twin.spines["top"].set_visible(False)
        twin.spines["right"].set_color(GREY)
        twin.grid(False)
        axes.append(twin)
    canvas.legend(list(lines.values()), list(lines))
    return canvas.finish(axes)


def _draw(ax: Axes, table: pd.DataFrame, label: str, color: str, style: str) -> Line2D:
    marker = "o" if len(table) <= _MOST_MARKED_EPOCHS else ""
    values = table.to_numpy(dtype=float).ravel()
    return ax.plot(table.index + 1, values, label=label, color=color, linestyle=style, marker=marker, markersize=3)[0]
