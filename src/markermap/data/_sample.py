"""The one pass over a reference: check it, total it by group, and keep a sample of its cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from markermap.data._matrix import Block, map_blocks, to_dense, values_per_row
from markermap.data._scale import ValueSummary, summarize_values

# About 320 MB of a sparse sample, or 640 MB of a dense one.
_SPARSE_VALUES, _DENSE_VALUES = 40_000_000, 160_000_000


@dataclass
class GroupTotals:
    """Each group's number of cells and, for each gene, its summed values and the cells that it is seen in."""

    sizes: np.ndarray
    sums: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, block: Block, groups: np.ndarray, n_groups: int) -> "GroupTotals":
        """Total a block, leaving out the cells of group -1."""
        members = membership(groups, n_groups)
        return cls(members.getnnz(axis=1), to_dense(members @ block), to_dense(members @ (block > 0)))

    def __getitem__(self, groups: Any) -> "GroupTotals":
        return GroupTotals(self.sizes[groups], self.sums[groups], self.seen[groups])

    @property
    def mean(self) -> np.ndarray:
        """Mean expression, groups × genes."""
        return self.sums / np.maximum(self.sizes, 1)[:, None]

    @property
    def detection(self) -> np.ndarray:
        """The share of cells with a value above zero, groups × genes."""
        return self.seen / np.maximum(self.sizes, 1)[:, None]


def membership(groups: np.ndarray, n_groups: int, dtype: type = np.float64) -> sparse.csr_matrix:
    """Return the groups × cells indicator matrix; a cell of group -1 is in none."""
    cells = np.flatnonzero(groups >= 0)
    return sparse.csr_matrix((np.ones(len(cells), dtype), (groups[cells], cells)), shape=(n_groups, len(groups)))


def cells_that_fit(matrix: Any) -> int:
    """Return how many of this matrix's rows a sample may hold in memory."""
    per_row = max(values_per_row(matrix), 1)
    return int((_DENSE_VALUES if per_row >= matrix.shape[1] else _SPARSE_VALUES) / per_row)


def read_sample(
    matrix: Any,
    genes: list[str],
    parts: list[np.ndarray],
    groups: np.ndarray,
    n_groups: int,
    *,
    show_progress: bool = True,
) -> tuple[list[Block], GroupTotals]:
    """Return a copy of each sorted set of rows in `parts`, and the totals of `groups` over the whole matrix."""
    codes = groups.astype(np.min_scalar_type(-n_groups))  # small, because it travels to Dask's workers

    def read(block: Block, start: int) -> tuple[ValueSummary, list[Block], np.ndarray, GroupTotals]:
        stop = start + block.shape[0]
        kept = [block[rows[slice(*np.searchsorted(rows, [start, stop]))] - start] for rows in parts]
        here = codes[start:stop]
        present = np.unique(here[here >= 0])
        local = np.where(here >= 0, np.searchsorted(present, here), -1)
        return summarize_values(block, start), kept, present, GroupTotals.of(block, local, len(present))

    shape = (n_groups, matrix.shape[1])
    totals = GroupTotals(np.zeros(n_groups, np.int64), np.zeros(shape), np.zeros(shape))
    pieces = []
    for summary, kept, present, subtotals in map_blocks(matrix, read, show_progress=show_progress):
        summary.check_finite(genes)
        pieces.append(kept)
        totals.sizes[present] += subtotals.sizes
        totals.sums[present] += subtotals.sums
        totals.seen[present] += subtotals.seen
    stack = sparse.vstack if sparse.issparse(pieces[0][0]) else np.vstack
    return [stack(blocks) for blocks in zip(*pieces, strict=True)], totals
