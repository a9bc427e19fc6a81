"""Let the validation cells decide between the screen's panel and the gate's."""

import numpy as np
from sklearn.neighbors import KNeighborsRegressor

from markermap.design._inputs import at_equal_depth
from markermap.design._task import DesignTask

_NEIGHBOURS, _MOST_CELLS = 15, 4000
# The reference's own cells do not show the merit of a panel that was chosen for an assay. To beat one takes a lead of
# this many standard errors, and this share of its error: smaller leads were losses in real sections.
_CLEAR, _LARGE = 3, 1 / 6


def is_better(task: DesignTask, components: list[np.ndarray], challenger: np.ndarray, holder: np.ndarray) -> bool:
    """Tell whether a validation cell's neighbours say more of it on one panel than on another.

    Neighbours see nonlinear markers too, and favour neither the screen's model nor the gate's. `components` are those
    of the training and the validation cells.
    """
    reference, alpha = task.reference, task.settings.alpha
    parts = reference.train, reference.validation
    if len(parts[0]) < _NEIGHBOURS or len(parts[1]) < 2:
        return False
    wanted = []
    for cells, scores in zip(parts, components, strict=True):
        labels = cells.labels[:, None]
        named = np.where(labels >= 0, labels == np.arange(len(reference.source.classes)), np.nan)
        wanted.append(
            np.c_[np.sqrt(1 - alpha) * np.c_[named, reference.standardized_targets(cells)], np.sqrt(alpha) * scores]
        )
    rows = slice(None, None, -(-len(parts[0]) // _MOST_CELLS))
    # A neighbour without a label or a target's value has no say in it.
    known = np.c_[np.nan_to_num(wanted[0][rows]), ~np.isnan(wanted[0][rows])]

    def errors(panel: np.ndarray) -> np.ndarray:
        seen, new = (at_equal_depth(reference, cells, panel) for cells in parts)
        sums, counts = np.hsplit(
            KNeighborsRegressor(_NEIGHBOURS, algorithm="brute").fit(seen[rows], known).predict(new), 2
        )
        return np.nansum((sums / np.maximum(counts, 1e-9) - wanted[1]) ** 2, axis=1)

    both = np.stack([errors(holder), errors(challenger)])
    if task.serves_labels:
        settings, labels = task.settings, parts[1].labels
        sizes = np.maximum(np.bincount(parts[0].labels + 1, minlength=len(reference.source.classes) + 1), 1.0)
        both *= (np.r_[1, settings.weights_of(reference.source.classes)] * sizes**-settings.class_balance)[labels + 1]
    gains = both[0] - both[1]
    lead = max(_CLEAR * gains.std() / np.sqrt(len(gains)), _LARGE * both[0].mean()) if task.can_mark_all_types else 0
    return bool(gains.mean() > lead)
