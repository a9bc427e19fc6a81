"""Find the genes that move with each panel gene within types, and the types in which they do."""

from typing import NamedTuple

import numpy as np

from markermap.data import ClassMoments, Scaler, membership
from markermap.design._task import DesignTask

_MOST_CELLS, _MOST_NAMED = 4000, 3
# A correlation counts from this size, and from this many standard errors.
_LEAST_CORRELATION, _CLEAR = 0.1, 4.5


class Companions(NamedTuple):
    """For each panel gene: those genes, those types, and whether they explain more of it than the types' means do."""

    genes: list[np.ndarray]
    types: list[np.ndarray]
    outweigh_types: np.ndarray


def find_companions(task: DesignTask, panel: np.ndarray) -> Companions:
    """Look among the panel and the genes that vary the most."""
    names, codes = task.type_codes
    others = np.r_[panel, np.setdiff1d([] if task.structure is None else task.structure.observed.genes, panel)]
    others = others.astype(np.int64)
    cells = np.flatnonzero(codes >= 0)
    cells = cells[:: -(-len(cells) // _MOST_CELLS)]
    x, codes = task.reference.normalized[0].columns(others, cells), codes[cells]
    whole = x[:, : len(panel)].var(axis=0)
    sizes, means, _ = ClassMoments.of(x, codes, len(names))
    x -= means[codes]
    scaler = Scaler.fit(x)
    x *= scaler.gain
    own = x[:, : len(panel)]

    correlations = own.T @ x / len(x)
    np.fill_diagonal(correlations, 0)
    best = np.argsort(-correlations, axis=1)[:, :_MOST_NAMED]
    found = np.take_along_axis(correlations, best, axis=1) >= max(_LEAST_CORRELATION, _CLEAR / np.sqrt(len(x)))
    programme = sum(x[:, column] * kept for column, kept in zip(best.T, found.T, strict=True))
    members = membership(codes, len(names), np.float32)
    shared, of_gene, of_programme = (members @ values for values in (own * programme, own**2, programme**2))
    fits = np.maximum(shared, 0) ** 2 / (of_gene * of_programme + 1e-9)
    # The types are few beside the genes that were searched, so half the evidence will do.
    strength = np.where(fits * sizes[:, None] >= _CLEAR**2 / 2, shared, 0)
    order = np.argsort(-strength, axis=0, kind="stable")[:_MOST_NAMED]
    within = scaler.sd[: len(panel)] ** 2
    return Companions(
        [others[columns[kept]] for columns, kept in zip(best, found, strict=True)],
        [types[strength[types, gene] > 0] for gene, types in enumerate(order.T)],
        found[:, 0] & (within * (fits * of_gene).sum(axis=0) / len(x) > whole - within),
    )
