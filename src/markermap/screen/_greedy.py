"""Forward selection."""

from copy import copy

import numpy as np

from markermap.screen._budget import Allowance
from markermap.screen._criteria import Blend

# Even a gene that adds nothing can be preferred to another that adds nothing.
_LEAST_GAIN = 1e-4


class Search:
    """A growing list of columns. Each pick is the one that most lowers the loss, times a preference."""

    def __init__(self, criterion: Blend, preference: np.ndarray) -> None:
        self.criterion, self.preference = criterion, preference
        self.taken: list[int] = []

    def fork(self) -> "Search":
        """Return an independent search at the same point."""
        fork = Search(copy(self.criterion), self.preference)
        fork.taken = list(self.taken)
        return fork

    def take(self, column: int) -> None:
        """Add one column."""
        self.taken.append(column)
        self.criterion.take(column)

    def grow(self, candidates: np.ndarray, n_picks: int, allowance: Allowance | None = None) -> None:
        """Take up to `n_picks` more of the `candidates` (a mask), within `allowance`."""
        left = candidates.copy()
        left[self.taken] = False
        for _ in range(min(n_picks, left.sum())):
            merit = self.criterion.gains()
            merit = merit / max(merit[left].max(), 1e-30) + _LEAST_GAIN
            merit *= self.preference if allowance is None else self.preference * allowance.discounts()
            column = int(np.where(left, merit, -1).argmax())
            left[column] = False
            self.take(column)
            if allowance is not None:
                allowance.spend(column)
