import numpy as np
import pytest
from scipy import sparse

from markermap import metrics


def test_worked_example():
    # Nearest cells: 1, 0, 3, 2 in the full data; 1, 0, 1, 2 on the panel.
    assert metrics.neighbor_overlap([[0], [1], [10], [11]], [[0], [1], [3], [11]], n_neighbors=1) == 0.75


def test_ranges_from_chance_to_one():
    full, other = np.random.default_rng(0).normal(size=(2, 300, 5))
    assert metrics.neighbor_overlap(full, sparse.csc_matrix(2 * full)) == 1
    assert metrics.neighbor_overlap(full, other) == pytest.approx(15 / 299, abs=0.015)


def test_bad_input():
    x = np.eye(4)
    with pytest.raises(ValueError, match="from 1 to 3"):
        metrics.neighbor_overlap(x, x)
    with pytest.raises(ValueError, match="same cells"):
        metrics.neighbor_overlap(x, x[:3])
    with pytest.raises(ValueError, match="`panel` holds NaN"):
        metrics.neighbor_overlap(x, x * np.nan, n_neighbors=1)
