from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from markermap.assay import Assay
from markermap.data import ClassMoments, Scaler
from markermap.screen import Budget, Features, shapes_along
from markermap.screen._assay_criteria import Rivalries
from markermap.screen._criteria import RIDGE, Regression
from markermap.screen._gradients import slice_codes


def test_sparse_features_equal_dense_ones():
    rng = np.random.default_rng(0)
    x = rng.poisson(0.3, size=(300, 8)).astype(np.float32)
    x[:, 0], x[:, 1], x[0, 1] = 4, 0, 1
    expected = np.nan_to_num((x - x.mean(axis=0)) / np.where(x.std(axis=0), x.std(axis=0), np.nan)).clip(-10, 10)
    for values in (x, sparse.csr_matrix(x)):
        features = Features(values, Scaler.fit(values))
        np.testing.assert_allclose(features.columns(np.arange(8)), expected, atol=1e-4)
        np.testing.assert_allclose(features.times(np.eye(8)), expected, atol=1e-4)
        np.testing.assert_allclose(features.transposed_times(x), expected.T @ x, atol=2e-2)


def test_cholesky_steps_are_ridge_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 6)) @ rng.normal(size=(6, 6))
    y = x @ rng.normal(size=(6, 2))
    covariance, signal, taken = x.T @ x / 200, y.T @ x / 200, [4, 0, 3]
    criterion = Regression(covariance, signal, np.zeros(6), total := (y**2).sum() / 200)
    for gene in taken:
        criterion.take(gene)
    weights = np.linalg.solve(covariance[np.ix_(taken, taken)] + RIDGE * np.eye(3), signal[:, taken].T)
    assert criterion.loss == pytest.approx(1 - np.trace(signal[:, taken] @ weights) / total)


@pytest.mark.parametrize("seed", range(10))
def test_the_only_panel_within_budget_is_found(seed):
    loads = np.random.default_rng(seed).exponential(size=(4, 10))
    least = min(loads[:, genes].sum(axis=1).max() for genes in combinations(range(10), 4))
    budget = Budget(loads, np.full(4, least + 1e-9))
    assert budget.fits(budget.lightest(np.arange(10), 4))


def test_swaps_follow_the_order_as_far_as_the_budget_allows():
    budget = Budget(np.array([[9.0, 5, 4, 1, 1]]), np.array([6.0]))
    assert budget.swap_towards(np.array([3, 4]), np.arange(5)).tolist() == [1, 3]


def test_the_simulated_assay_compresses_brightness_spills_over_and_loses_probes():
    rng, on = np.random.default_rng(0), np.arange(2000) % 4 == 0
    counts = rng.poisson(np.outer(on, np.repeat([2, 200], 150)))
    measured = Assay().draw(counts, rng)
    inside, outside = measured[on].mean(axis=0), measured[~on].mean(axis=0)
    dead = inside < 1.3 * outside
    assert 0.01 < dead.mean() < 0.1
    assert 2 < np.median(inside[150:]) / np.median(inside[:150]) < 6
    assert (outside[150:][~dead[150:]] > outside[dead].max()).all()
    assert np.log(inside[150:][~dead[150:]]).std() > 0.3


def test_among_many_types_a_sample_of_rivals_stands_for_all():
    means = np.random.default_rng(0).exponential(size=(300, 20))
    rivalries = Rivalries(ClassMoments(np.full(300, 50), means, means / 4), np.zeros(20))
    assert rivalries.separations.shape[1] <= 8
    assert rivalries.shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("values", [[0] * 99 + [1], [0] + [1] * 99, [0, 1, 2] * 9, range(100), [5, 7]])
def test_any_target_that_varies_has_two_ends_and_uncorrelated_shapes(values):
    values = np.array(values, float)
    codes = slice_codes(np.r_[values, np.nan])
    assert (codes[values.argmin()], codes[-1]) == (0, -1)
    assert codes[values.argmax()] == codes.max() > 0
    shapes, n_shapes = shapes_along(values), min(len(set(values)) - 1, 3)
    np.testing.assert_allclose(shapes.T @ shapes / len(values), np.diag(np.arange(3) < n_shapes), atol=1e-5)
    assert np.corrcoef(shapes[:, 0], values)[0, 1] == pytest.approx(1)
