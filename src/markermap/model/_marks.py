"""Say which types each panel gene marks."""

import numpy as np

from markermap.screen import ClassMoments

# In standard errors: a smaller gap between classes could be chance.
_CLEAR_GAP = 3


def marked_types(moments: ClassMoments, names: list[str]) -> tuple[list[str], list[str]]:
    """Split the classes at the widest gap in each gene's means; return the side that stands out, and which way."""
    present = np.flatnonzero(moments.sizes > 0)
    sizes, pooled = moments.sizes[present], moments.pooled_variance
    # Shrinking keeps one stray count in a tiny class from reading as a marker.
    means = moments.means[present] * (sizes / (sizes + 2))[:, None]
    marks, directions = [], []
    for gene in range(means.shape[1]):
        order = np.argsort(means[:, gene], kind="stable")
        n_low = int(np.diff(means[order, gene]).argmax()) + 1 if len(order) > 1 else 0
        low, high = order[:n_low], order[n_low:][::-1]
        clear = False
        if n_low:
            gap = np.average(means[high, gene], weights=sizes[high]) - np.average(means[low, gene], weights=sizes[low])
            clear = gap**2 > _CLEAR_GAP**2 * pooled[gene] * (1 / sizes[high].sum() + 1 / sizes[low].sum())
        down = n_low <= len(order) / 3
        marks.append(", ".join(names[present[c]] for c in (low if down else high)) if clear else "")
        directions.append(("down" if down else "up") if clear else "")
    return marks, directions
