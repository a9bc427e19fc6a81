"""Minibatches without the cost of a `DataLoader`, which would dominate steps this small."""

from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor, distributed


class Minibatches:
    """Batches of the cells that `fetch` returns by row number.

    With a `seed`, an epoch is `n_batches` full batches from an endless run of shuffled passes, different in each
    process, so there is never a short last batch. Without one it is a single pass in order.
    """

    def __init__(
        self,
        fetch: Callable[[np.ndarray], dict[str, Tensor]],
        n_cells: int,
        batch_size: int,
        *,
        least_batches: int = 1,
        seed: int | None = None,
    ) -> None:
        self._fetch, self.n_cells, self._batch_size, self._seed = fetch, n_cells, batch_size, seed
        self._n_batches = max(-(-n_cells // batch_size), least_batches)
        self._epoch = 0

    def __len__(self) -> int:
        return self._n_batches

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        order = np.arange(self.n_cells)
        if self._seed is not None:
            rank = distributed.get_rank() if distributed.is_available() and distributed.is_initialized() else 0
            rng = np.random.default_rng([self._seed, rank, self._epoch])
            n_passes = -(-self._n_batches * self._batch_size // self.n_cells)
            order = np.concatenate([rng.permutation(self.n_cells) for _ in range(n_passes)])
            self._epoch += 1
        for batch in range(self._n_batches):
            yield self._fetch(order[batch * self._batch_size : (batch + 1) * self._batch_size])


class Loader:
    """What Lightning iterates over: the minibatches, or with `whole_epochs` all of them as one item."""

    def __init__(self, batches: Minibatches, *, whole_epochs: bool = False) -> None:
        self._items: Minibatches | list[Minibatches] = [batches] if whole_epochs else batches

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[dict[str, Tensor] | Minibatches]:
        return iter(self._items)

    def release(self) -> None:
        """Let go of the cells, which a trainer would hold for as long as it is kept."""
        self._items = []
