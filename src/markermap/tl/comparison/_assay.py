"""Score panels on cells as a simulated spatial assay would count them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from markermap._messages import progress
from markermap.assay import Assay
from markermap.data import Block, ClassMoments, cell_totals, sample_by_class, to_dense, to_depth, typical_total

_MOST_TRAINING_CELLS = 4000
# Which probes die is a matter of chance, so many runs are averaged: as many as this number of values allows.
_VALUES, _FEWEST_RUNS, _MOST_RUNS = 40_000_000, 5, 20
_RIDGE = 0.1


def right_in_assay(
    train: Block,
    train_codes: np.ndarray,
    test: Block,
    test_codes: np.ndarray,
    panels: Mapping[str, np.ndarray],
    is_logged: bool,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return how often each test cell is labelled correctly from each panel of columns: as it is, and in the runs.

    One classifier reads both, so they differ by the assay alone. All panels are read in the same runs, so a gene that
    two of them share has the same luck in both.
    """
    kept = sample_by_class(train_codes, max(_MOST_TRAINING_CELLS, train_codes.max() + 1), rng)
    train, train_codes, columns = train[kept], train_codes[kept], np.unique(np.concatenate(list(panels.values())))
    amounts = np.vstack([to_dense(block[:, columns]) for block in (train, test)])
    if is_logged:
        amounts = np.expm1(amounts)
    else:
        totals = np.concatenate([cell_totals(block) for block in (train, test)])
        amounts = to_dense(to_depth(amounts, typical_total(totals[: len(kept)]), totals=totals))

    def right(counts: np.ndarray) -> pd.DataFrame:
        logs = {name: np.log1p(counts[:, np.searchsorted(columns, panel)]) for name, panel in panels.items()}
        called = {name: _discriminate(x[: len(kept)], train_codes, x[len(kept) :]) for name, x in logs.items()}
        return pd.DataFrame(called).eq(test_codes, axis=0).astype(float)

    runs = range(int(np.clip(_VALUES // amounts.size, _FEWEST_RUNS, _MOST_RUNS)))
    stressed = [right(Assay().draw(amounts, rng)) for _ in progress(runs, "Simulating assays")]
    return right(amounts), pd.concat(stressed).groupby(level=0).mean()


def _discriminate(train: np.ndarray, codes: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Label `test` by linear discriminants, with every type equally likely.

    scikit-learn's take seven times as long at 50 types, as it estimates a covariance for each. A forest takes minutes.
    """
    moments = ClassMoments.of(train, codes)
    residuals = train - moments.means[codes]
    covariance = residuals.T @ residuals / len(train)
    weights = np.linalg.solve(covariance + np.diag(_RIDGE * np.diag(covariance) + 1e-4), moments.means.T)
    scores = test @ weights - (moments.means * weights.T).sum(axis=1) / 2
    return np.where(moments.sizes > 0, scores, -np.inf).argmax(axis=1)
