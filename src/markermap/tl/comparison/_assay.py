"""Score panels on cells as a simulated spatial assay would count them."""

from collections.abc import Mapping

import numpy as np

from markermap._messages import progress
from markermap.assay import Assay
from markermap.data import Block, ClassMoments, sample_by_class, to_dense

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
) -> dict[str, np.ndarray]:
    """Return, for each panel of columns, the share of runs in which each test cell is labelled correctly.

    All panels are read in the same runs, so a gene that two of them share has the same luck in both.
    """
    kept = sample_by_class(train_codes, max(_MOST_TRAINING_CELLS, train_codes.max() + 1), rng)
    train, train_codes, columns = train[kept], train_codes[kept], np.unique(np.concatenate(list(panels.values())))
    amounts = np.vstack([to_dense(block[:, columns]) for block in (train, test)])
    if is_logged:
        amounts = np.expm1(amounts)
    else:
        totals = np.maximum(np.concatenate([np.ravel(block.sum(axis=1)) for block in (train, test)]), 1)
        amounts *= (np.median(totals[: len(kept)]) / totals)[:, None]
    n_runs = int(np.clip(_VALUES // amounts.size, _FEWEST_RUNS, _MOST_RUNS))
    right = {name: np.zeros(len(test_codes)) for name in panels}
    for _ in progress(range(n_runs), "Simulating assays"):
        logs = np.log1p(Assay().draw(amounts, rng))
        for name, panel in panels.items():
            x = logs[:, np.searchsorted(columns, panel)]
            right[name] += _discriminate(x[: len(kept)], train_codes, x[len(kept) :]) == test_codes
    return {name: count / n_runs for name, count in right.items()}


def _discriminate(train: np.ndarray, codes: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Label `test` by linear discriminants, with every type equally likely. A forest would take minutes."""
    moments = ClassMoments.of(train, codes)
    residuals = train - moments.means[codes]
    covariance = residuals.T @ residuals / len(train)
    weights = np.linalg.solve(covariance + np.diag(_RIDGE * np.diag(covariance) + 1e-4), moments.means.T)
    scores = test @ weights - (moments.means * weights.T).sum(axis=1) / 2
    return np.where(moments.sizes > 0, scores, -np.inf).argmax(axis=1)
