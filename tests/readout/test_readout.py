import numpy as np
import pytest

from markermap.readout import PanelCovariance, calibration_error, fit_temperature
from markermap.readout import _negative_binomial as nb


@pytest.mark.parametrize("log_mean", [0.003, 0.4, 2.5, 5])
@pytest.mark.parametrize("dispersion", [18, 30, 51])
def test_tables_agree_with_summing_the_distribution(log_mean, dispersion):
    location, dispersion = np.array([log_mean], np.float32), np.array([dispersion])
    law, counts = nb.distribution(nb.mean_count(location, dispersion), dispersion), np.arange(20_000)
    assert law.pmf(counts) @ np.log1p(counts) == pytest.approx(log_mean, rel=0.01)
    tabulated = nb.tables().log_square[nb.level_of(location), dispersion]
    assert law.pmf(counts) @ np.log1p(counts) ** 2 == pytest.approx(tabulated, rel=0.03)
    assert nb.quantile(location, dispersion, 0.95) == pytest.approx(law.ppf(0.95), rel=0.02)


def test_missing_genes_get_their_conditional_expectation():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(500, 2)) @ rng.normal(size=(2, 6)) + rng.normal(size=(500, 6))).astype(np.float32)
    covariance, fitted = x.T @ x / 500 + 0.05 * np.eye(6), PanelCovariance.fit(x)
    expected = x[:, 1:] @ np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    np.testing.assert_allclose(fitted.expect_missing(x, np.arange(6) == 0)[:, 0], expected, atol=1e-3)
    np.testing.assert_allclose(fitted.expect_each(x)[:, 0], expected, atol=1e-3)


def test_temperature_undoes_overconfidence():
    rng = np.random.default_rng(0)
    logits = 2 * rng.normal(size=(5000, 3))
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    assert fit_temperature(3 * logits, labels, np.ones(5000)) == pytest.approx(3, rel=0.06)


def test_calibration_error_of_a_worked_example():
    probabilities = np.array([[0.95, 0.05], [0.95, 0.05], [0.35, 0.65], [0.35, 0.65]])
    assert calibration_error(probabilities, np.array([0, 0, 0, 1]), np.ones(4)) == pytest.approx((0.05 + 0.15) / 2)
