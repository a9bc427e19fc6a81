"""How often each panel gene is chosen again from other cells."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from markermap._messages import progress
from markermap.design._choice import build_screen
from markermap.design._task import DesignTask
from markermap.screen import Constraints, Screen

# The genes that compete in a resample, beside the panel's own.
_POOL = 400
# Two genes are interchangeable if their patterns across types correlate this well.
_INTERCHANGEABLE = 0.85
# A pattern that is not this many times its sampling variance resembles no other.
_CHANCE = 2
_MOST_NAMED = 3


def measure_stability(
    task: DesignTask, constraints: Constraints, panel: np.ndarray, n_resamples: int
) -> dict[str, list[Any]]:
    """Return the columns of `get_stability`."""
    chosen, covered = np.zeros(len(panel)), np.zeros(len(panel))
    stand_ins: list[Counter[int]] = [Counter() for _ in panel]
    if constraints.n_free == 0:
        chosen += n_resamples
    else:
        screen = build_screen(task, constraints, lambda x: x.T @ x, pool_size=_POOL, keep=panel)
        patterns = _patterns(screen)
        resampled = screen.resampled_panels(_resamples(task, n_resamples))
        for free in progress(resampled, "Resampling", total=n_resamples):
            again = np.isin(panel, np.r_[constraints.forced, free])
            chosen += again
            lost, new = np.flatnonzero(~again), np.setdiff1d(free, panel)
            alike = patterns[:, panel[lost]].T @ patterns[:, new]
            # One to one, or a single marker would stand in for all of its type's.
            for row, column in zip(*linear_sum_assignment(alike * (alike >= _INTERCHANGEABLE), True), strict=True):
                if alike[row, column] >= _INTERCHANGEABLE:
                    covered[lost[row]] += 1
                    stand_ins[lost[row]][new[column]] += 1
    genes = task.reference.source.genes
    return {
        "frequency": (chosen / n_resamples).tolist(),
        "group_frequency": ((chosen + covered) / n_resamples).tolist(),
        "stand_ins": [", ".join(genes[gene] for gene, _ in found.most_common(_MOST_NAMED)) for found in stand_ins],
    }


def _resamples(task: DesignTask, n_resamples: int) -> Iterator[np.ndarray]:
    """Draw batches with replacement, and half of each type's cells from each batch drawn.

    A half drawn without replacement varies as much as a bootstrap sample, at half the cost.
    """
    train, rng = task.reference.train, task.rng
    batches = np.unique(train.batches, return_inverse=True)[1]
    members = [np.flatnonzero(batches == batch) for batch in range(batches.max() + 1)]
    for _ in range(n_resamples):
        halves = []
        for batch in rng.integers(len(members), size=len(members)):
            cells = rng.permutation(members[batch])
            cells = cells[np.argsort(train.labels[cells], kind="stable")]
            halves.append(cells[rng.integers(min(len(cells), 2)) :: 2])
        yield np.sort(np.concatenate(halves))


def _patterns(screen: Screen) -> np.ndarray:
    """Return a column for each gene, such that a product of two is the correlation of their means across classes."""
    objective = screen.objective
    supervised = [] if objective.labels is None else [objective.labels.codes]
    deviations, errors = [], []
    for codes in [*supervised, *objective.slices] or objective.groupings:
        sizes, means, variances = screen.features.class_moments(codes)
        # A tiny class has a noisy mean, and counts for less.
        weights = (sizes / (sizes + 20))[:, None]
        deviations.append((means - np.average(means, axis=0, weights=weights[:, 0])) * np.sqrt(weights))
        errors.append(weights * variances / sizes[:, None])
    stacked = np.vstack(deviations)
    return stacked / np.sqrt((stacked**2).sum(axis=0) + _CHANCE * np.vstack(errors).sum(axis=0) + 1e-12)
