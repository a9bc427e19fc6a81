"""RankCorr (Vargo and Gilbert 2020), written from its description."""

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from markermap.data import Block, to_dense
from markermap.tl.baselines._classical import Candidates, Ranking

_VALUES_PER_STEP = 4_000_000


def select_rankcorr(candidates: Candidates, n_markers: int) -> Ranking:
    """Rank genes by the sparsity `s` at which some class first keeps them, scored by their best correlation.

    A class keeps the genes that survive soft thresholding, with the threshold lowered until the result's l1 norm
    over its l2 norm exceeds the root of `s`. That ratio only grows as the threshold falls, so a gene is kept from
    the `s` that is reached with the threshold at its own value, and `s` needs no search.
    """
    strength = np.abs(_inner_products(candidates.values, candidates.codes))
    order = np.argsort(-strength, axis=1, kind="stable")
    ordered = np.take_along_axis(strength, order, axis=1)
    # Gaps below the best gene keep the sums accurate among near ties.
    gap, count = ordered[:, :1] - ordered, np.arange(1, ordered.shape[1] + 1)
    l1 = count * gap - gap.cumsum(axis=1)
    squared_l2 = count * gap**2 - 2 * gap * gap.cumsum(axis=1) + (gap**2).cumsum(axis=1)
    entry = np.empty_like(strength)
    np.put_along_axis(entry, order, l1**2 / np.where(squared_l2 > 0, squared_l2, 1), axis=1)

    best = strength.max(axis=0)
    chosen = np.lexsort((-best, entry.min(axis=0)))[:n_markers]
    return chosen, best[chosen]


def _inner_products(values: Block, codes: np.ndarray) -> np.ndarray:
    """Return, for each class and gene, the mean product of the standardised ranks and the class's ±1 indicator."""
    n_cells, n_genes = values.shape
    members = sparse.csr_matrix((np.ones(n_cells), (codes, np.arange(n_cells))))
    columns = values if isinstance(values, np.ndarray) else values.tocsc()
    step, products = max(1, _VALUES_PER_STEP // n_cells), []
    for start in range(0, n_genes, step):
        ranks = rankdata(to_dense(columns[:, start : start + step]), axis=0).astype(np.float64) - (n_cells + 1) / 2
        deviation = ranks.std(axis=0)
        # Centred ranks sum to zero, so the other cells contribute as much as the class's own.
        products.append(2 * (members @ ranks) / np.where(deviation > 0, deviation, 1) / n_cells)
    return np.hstack(products)
