"""Find the genes that would take up much of what an assay can count."""

from typing import NamedTuple

import numpy as np

from markermap.design._task import DesignTask

# A gene crowds from this share of the panel's counts; in a small panel, from this many times an even share.
_CROWDING_SHARE, _CROWDING_FOLD = 0.1, 5
# Another panel has another load, so the genes to leave out reach down to this part of the limit.
_MARGIN = 0.7


class Crowding(NamedTuple):
    """Each panel gene's share of the panel's counts, whether it crowds, and the genes to leave out so none does."""

    shares: np.ndarray
    crowds: np.ndarray
    too_bright: np.ndarray


def find_crowding(task: DesignTask, panel: np.ndarray) -> Crowding:
    """Judge by the reference's counts. Included genes add to the load, but are the user's own choice."""
    reference, nothing = task.reference, np.empty(0, np.int64)
    if reference.scale == "scaled":
        return Crowding(np.full(len(panel), np.nan), np.zeros(len(panel), bool), nothing)
    loads, allowed = reference.train.weights @ reference.expression.normalized(panel), task.constraints.allowed
    limit, shares = max(_CROWDING_SHARE, _CROWDING_FOLD / len(panel)), loads / max(loads.sum(), 1e-9)
    crowds = (shares > limit) & allowed[panel]
    if not crowds.any():
        return Crowding(shares, crowds, nothing)
    # Without the brightest genes the next ones weigh more, and those just as bright could take their places.
    loads, out = reference.train.weights @ reference.expression.normalized(), np.zeros(len(allowed), bool)
    while (more := allowed & ~out & (loads > _MARGIN * limit * loads[panel[~out[panel]]].sum())).any():
        out |= more
    order = np.argsort(-loads, kind="stable")
    spare = max(allowed.sum() - task.constraints.n_free, crowds.sum())
    return Crowding(shares, crowds, order[out[order]][:spare])
