"""A uniform draw."""

import numpy as np

from markermap.tl.baselines._classical import Candidates, Ranking, highest


def select_random(candidates: Candidates, n_markers: int) -> Ranking:
    """Rank genes by a random score."""
    return highest(np.random.default_rng(candidates.task.seed).random(len(candidates.genes)), n_markers)
