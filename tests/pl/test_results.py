"""The plots, on what the package's own models and tools return."""

import numpy as np
import pytest

import markermap as mm


def test_a_trained_model(adata):
    mm.model.MarkerMap.setup_anndata(adata, labels_key="type")
    model = mm.model.MarkerMap(adata, 4, budget=20)
    with pytest.raises(ValueError, match="no training history"):
        mm.pl.history(model)
    model.train(1, enable_progress_bar=False)
    model.reconstruct()

    _, refit, temperature = mm.pl.history(model, show=False)
    assert refit.lines[1].get_ydata() == model.history["refit_validation_loss"].squeeze()
    assert temperature.lines[0].get_ydata() == model.history["temperature"].squeeze()
    curve = model.get_size_curve()
    np.testing.assert_array_equal([line.get_ydata() for line in mm.pl.size_curve(curve, show=False).lines], curve.T)
    stored, computed = (mm.pl.expression_load(adata, genes, show=False) for genes in (None, model.get_markers()))
    np.testing.assert_allclose(stored.containers[0].datavalues, computed.containers[0].datavalues)
    assert stored.lines[0].get_xdata() == [20, 20]
    measured = mm.pl.gene_variances(adata, show=False).collections[1].get_offsets()
    np.testing.assert_allclose(measured[:, 0], measured[:, 1])


def test_a_benchmark(adata):
    table = mm.tl.benchmark(adata, "random", labels_key="type", n_markers=2, n_repeats=2, label_noise=[0, 0.5])
    line = mm.pl.noise_curve(table, noise_in="both", metric="macro_f1", show=False).containers[0].lines[0]
    means = table.query("classifier == 'forest' and noise_in != 'selector'").groupby("label_noise")["macro_f1"].mean()
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([[0, 50], means]))
