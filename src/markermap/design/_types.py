"""How the trained network serves each type, and which types it fails."""

from typing import Any

import numpy as np

from markermap.design._task import DesignTask
from markermap.design._validation import Validation
from markermap.screen import find_marks

# Two types that a panel cannot tell apart score about a half.
_PASS_MARK = 0.6


def score_types(task: DesignTask, panel: np.ndarray, validation: Validation) -> dict[str, list[Any]] | None:
    """Return the columns of `get_type_performance`, or `None` if the network gives no labels."""
    classes, cells = task.reference.source.classes, task.reference.validation
    if len(classes) < 2 or not task.has_labels:
        return None
    known = cells.labels >= 0
    confusion = np.zeros((len(classes), len(classes)))
    np.add.at(confusion, (cells.labels[known], validation.calls()[known]), cells.weights[known])
    right, true = np.diag(confusion), confusion.sum(axis=1)
    recall, precision = _share(right, true), _share(right, confusion.sum(axis=0) * (true > 0))
    mistakes = confusion - np.diag(right)
    # A type that loses no cells can still fail, by taking in those of another.
    rivals = np.where(mistakes.any(axis=1), mistakes.argmax(axis=1), mistakes.argmax(axis=0))
    confused = (true > 0) & (mistakes.any(axis=1) | (precision < _PASS_MARK))
    marks = find_marks(task.type_moments(panel), amounts=task.reference.scale != "scaled")
    hierarchy = task.reference.source.hierarchy
    parents = {} if hierarchy is None else {"parent": [str(hierarchy.names[code]) for code in hierarchy.parent_of]}
    return {
        **parents,
        "n_cells": np.bincount(cells.labels[known], minlength=len(classes)).tolist(),
        "recall": recall.tolist(),
        "precision": precision.tolist(),
        "n_markers": marks.up.sum(axis=1).tolist(),
        "confused_with": [str(classes[rival]) if any_ else "" for rival, any_ in zip(rivals, confused, strict=True)],
        "confused_share": _share(mistakes.max(axis=1), true).tolist(),
        "fails": (np.fmin(recall, precision) < _PASS_MARK).tolist(),
    }


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.full(len(part), np.nan), where=whole > 0)
