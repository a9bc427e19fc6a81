"""Find the genes that a section never measured, where slides with different panels were joined with zeros."""

import numpy as np

from markermap.data import membership
from markermap.readout import States
from markermap.section._thresholds import ENOUGH_CELLS, HANDFUL, TRACE


def find_unmeasured(samples: list[np.ndarray], seen: np.ndarray, states: States) -> np.ndarray:
    """Mark the genes that no cell of a section shows, although like cells of the other sections do.

    `seen` says which genes any cell of each section shows. Cells are compared within the reference's types, so a
    section of one type is not thought to lack the others' markers.
    """
    suspects = ~seen & seen.any(axis=0)
    if not suspects.any():
        return suspects
    found = [values != 0 for values in samples]
    usual = sum(cells.sum(axis=0) for cells in found) / np.maximum([len(cells) for cells in found] @ seen, 1)
    patterns = states.within @ states.even_means
    patterns = patterns / np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-9)

    sizes, hits = np.zeros((len(found), len(patterns))), np.zeros(patterns.shape)
    for section, cells in enumerate(found):
        types = ((cells - usual.astype(np.float32)) @ patterns.T).argmax(axis=1)
        sizes[section] = np.bincount(types, minlength=len(patterns))
        hits += membership(types, len(patterns)) @ cells
    expected = sizes @ (hits / (sizes.T @ seen + 1))
    # A shallow section shows less of every gene.
    depth = np.array([cells.sum() for cells in found]) / np.maximum((expected * seen).sum(axis=1), 1e-9)
    expected *= np.minimum(depth, 1)[:, None] * suspects
    # In a section that clearly lacks some genes, less evidence will do for the others.
    clear = expected >= np.maximum(ENOUGH_CELLS, TRACE * sizes.sum(axis=1, keepdims=True))
    return clear.any(axis=1, keepdims=True) & (expected >= HANDFUL)
