import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scvi
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.metrics import balanced_accuracy_score, r2_score

import markermap as mm


def test_a_panel_alone_gives_what_the_whole_cell_gives(model, query, held_out):
    before = query.copy()
    predicted = model.predict(query)
    assert (predicted == held_out.obs["cell_type"]).mean() > 0.97
    pd.testing.assert_series_equal(predicted, model.predict(held_out))
    np.testing.assert_allclose(model.get_latent_representation(query), model.get_latent_representation(held_out))
    model.impute(query, rescale=True, sample=True)
    assert (query.X != before.X).nnz == 0
    assert (list(query.obs), list(query.var), dict(query.uns)) == ([], [], {})


def test_control_probes_and_letter_case_do_not_matter(model, query, log):
    expected = model.predict(query)
    probes = ad.AnnData(
        sparse.csr_matrix(np.full((query.n_obs, 1), np.nan)), obs=query.obs, var={"var_names": ["Blank"]}
    )
    query = ad.concat([probes, query], axis=1)
    query.var_names = query.var_names.str.upper()
    pd.testing.assert_series_equal(model.predict(query), expected)
    assert log.messages == ["Matched 12 genes by letter case."]


def test_ensembl_ids_match_either_way_round(adata, train):
    adata.var["gene_ids"] = [f"ENSG{index:011}" for index in range(120)]
    model, query = train(adata), adata.copy()
    query.var = pd.DataFrame(index=adata.var["gene_ids"].to_numpy() + ".7")
    pd.testing.assert_series_equal(model.predict(query), model.predict(adata))
    assert model.get_markers()["ensembl_id"].tolist() == adata.var.loc[model.get_markers().index, "gene_ids"].tolist()
    query.var_names = adata.var["gene_ids"].to_numpy()
    query.obs = adata.obs[["cell_type"]].copy()
    pd.testing.assert_series_equal((by_id := train(query)).predict(adata), by_id.predict())


def test_failed_probes(model, query, held_out, panel):
    with pytest.warns(UserWarning, match=f"2 of the panel's 12 genes.*{panel[0]}.*{panel[1]}"):
        imputed = model.impute(query[:, panel[2:]])
    assert set(imputed.var_names[imputed.var["markermap_measured"]]) == set(panel[2:])
    assert (
        np.corrcoef(np.log1p(imputed[:, panel[0]].X.ravel()), query[:, panel[0]].X.log1p().toarray().ravel())[0, 1]
        > 0.5
    )
    with pytest.warns(UserWarning, match="estimated from the others"):
        assert (model.predict(query[:, panel[2:]]) == held_out.obs["cell_type"]).mean() > 0.9
    with pytest.raises(ValueError, match="At most 30%"):
        model.predict(query[:, panel[4:]])


def test_another_scale_is_caught(model, query, adata, train):
    logged = query.copy()
    logged.X = logged.X.log1p()
    with pytest.raises(ValueError, match="trained on counts, but the query holds log"):
        model.predict(logged, rescale=False)
    pd.testing.assert_series_equal(model.predict(logged, rescale=True), model.predict(query, rescale=True))
    counts, adata.X = adata.copy(), adata.X.log1p()
    with pytest.raises(ValueError, match="but the query holds counts"):
        train(adata).impute(counts, rescale=False)


def test_normalised_and_scaled_queries_are_caught(model, query, adata, train):
    query.X = query.X * 33.3
    with pytest.raises(ValueError, match="holds normalised counts"):
        model.predict(query, rescale=False)
    logged = adata.copy()
    logged.X, adata.X = adata.X.log1p(), adata.X.log1p().toarray() - 0.5
    with pytest.raises(ValueError, match="trained on scaled values, but the query holds log"):
        train(adata).predict(logged, rescale=False)


def test_corrected_counts_accept_their_own_kind_and_raw_counts(adata, train):
    raw, adata.X = adata.copy(), adata.X * 0.1
    model = train(adata, scale="counts")
    assert len(model.predict()) == len(model.predict(raw)) == 600


def test_a_reference_named_by_id_serves_a_query_named_by_symbol(adata, train):
    query = adata.copy()
    adata.var = pd.DataFrame({"feature_name": query.var_names}, index=[f"ENSG{index:011}" for index in range(120)])
    model = train(adata)
    pd.testing.assert_series_equal(model.predict(query), model.predict())


def test_one_cell_and_no_cells(model, query):
    assert model.predict(query[:1]).tolist() == model.predict(query).tolist()[:1]
    assert model.impute(query[:0]).shape == (0, 120)
    with pytest.raises(ValueError, match="at least 20 cells"):
        model.predict(query[:5], rescale=True)


@pytest.mark.filterwarnings("ignore:.*at odds")  # totals that a few probes dominate distort the other genes
def test_rescaling_undoes_gene_efficiencies_in_another_mix_of_types(model, query, held_out):
    rng, truth = np.random.default_rng(0), held_out.obs["cell_type"]
    kept = rng.random(len(truth)) < np.array([1, 0.1, 0.3, 0.1])[truth.cat.codes]
    query, truth = query[kept].copy(), truth[kept]
    query.X = rng.poisson(
        (query.X.toarray() + 0.3) * np.where(held_out.var.loc[query.var_names, "marker_of"] == "type0", 30, 0.7)
    )
    with pytest.warns(UserWarning, match="another platform"):
        plain = balanced_accuracy_score(truth, model.predict(query, rescale=False))
    rescaled = balanced_accuracy_score(truth, model.predict(query, rescale=True))
    assert rescaled > max(0.9, plain + 0.1)


def test_impute_keeps_the_cells_and_the_measurements(model, query, panel):
    query.obs["area"], query.obsm["spatial"] = np.arange(900), np.ones((900, 2))
    imputed = model.impute(query)
    assert imputed.var_names.equals(model.adata.var_names)
    pd.testing.assert_frame_equal(imputed.obs, query.obs)
    np.testing.assert_array_equal(imputed.obsm["spatial"], query.obsm["spatial"])
    np.testing.assert_array_equal(imputed[:, panel].X, query[:, panel].X.toarray())
    pd.testing.assert_series_equal(imputed.var["markermap_r2"], model.adata.var["markermap_r2"])
    some = ["gene7", panel[3], "gene2"]
    np.testing.assert_allclose(model.impute(query, genes=some).X, imputed[:, some].X, rtol=1e-4)
    with pytest.raises(ValueError, match="'gene999'"):
        model.impute(query, genes=["gene999"])


def test_counts_have_the_right_means_variances_and_bounds(model, query, held_out, panel):
    others = ~held_out.var_names.isin(panel)
    truth, imputed = held_out.X.toarray()[:, others], model.impute(query, interval=0.8)[:, others]
    scvi.settings.seed = 0
    drawn, again = (model.impute(query, sample=True).X[:, others] for _ in range(2))
    scvi.settings.seed = 0
    np.testing.assert_array_equal(model.impute(query, sample=True).X[:, others], drawn)
    assert (drawn != again).any()
    assert (drawn == drawn.round()).all()
    assert imputed.X.sum() == pytest.approx(truth.sum(), rel=0.1)
    assert np.log1p(drawn).var(axis=0).sum() == pytest.approx(np.log1p(truth).var(axis=0).sum(), rel=0.1)
    assert np.log1p(imputed.X).var(axis=0).sum() < 0.6 * np.log1p(truth).var(axis=0).sum()
    lower, upper = imputed.layers["lower"], imputed.layers["upper"]
    assert ((lower < truth) & (truth < upper)).mean() < 0.8 < ((lower <= truth) & (truth <= upper)).mean()


def test_continuous_values_beat_ridge_with_calibrated_bounds_and_honest_r2(train):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(5000, 3))
    x = np.c_[z, z**2, np.abs(z)] @ rng.normal(size=(9, 80)) + rng.normal(size=(5000, 80))
    reference, test = ad.AnnData(x[:3000].astype(np.float32)), ad.AnnData(x[3000:].astype(np.float32))
    model = train(reference, 5, labels_key=None, max_epochs=4)
    on = reference.var["markermap_selected"].to_numpy()
    imputed, truth = model.impute(test, interval=0.9)[:, ~on], test.X[:, ~on]
    ridge = Ridge().fit(reference.X[:, on], reference.X[:, ~on]).predict(test.X[:, on])
    assert r2_score(truth, imputed.X) > r2_score(truth, ridge)
    assert imputed.var["markermap_r2"].mean() == pytest.approx(r2_score(truth, imputed.X), abs=0.06)
    assert ((imputed.layers["lower"] <= truth) & (truth <= imputed.layers["upper"])).mean() == pytest.approx(
        0.9, abs=0.02
    )


def test_probabilities_are_calibrated_when_labels_are_noisy(train):
    adata, rng = mm.datasets.simulate(5000, 40, 4), np.random.default_rng(0)
    wrong = rng.random(5000) < 0.4
    adata.obs.loc[wrong, "cell_type"] = rng.permutation(adata.obs["cell_type"][wrong])
    model, test = train(adata[:3000].copy(), alpha=0, max_epochs=3), adata[3000:]
    soft = model.predict(test, soft=True)
    np.testing.assert_allclose(soft.sum(axis=1), 1, rtol=1e-5)
    assert soft.max(axis=1).mean() == pytest.approx((model.predict(test) == test.obs["cell_type"]).mean(), abs=0.05)
    assert model.get_performance()["calibration_error"] < 0.15


def test_batches_condition_the_decoder(adata, train):
    adata.obs["donor"] = np.where(np.arange(600) % 2, "a", "b")
    adata.X = adata.X.toarray()
    adata.X[:, 0] = np.random.default_rng(0).poisson(np.where(adata.obs["donor"] == "a", 20, 2))
    model = train(adata, batch_key="donor")

    def level(donor):
        query = adata.copy()
        query.obs = pd.DataFrame({} if donor is None else {"donor": donor}, index=adata.obs_names)
        return model.impute(query, genes=["gene0"]).X.mean()

    assert (level("a"), level("b")) == (pytest.approx(20, rel=0.15), pytest.approx(2, rel=0.3))
    assert level("b") < level("unseen") == level(None) < level("a")


def test_reconstruct_writes_a_layer(model, held_out):
    reordered = held_out[:, ::-1].copy()
    model.reconstruct(reordered)
    np.testing.assert_allclose(
        reordered.layers["markermap_reconstruction"], model.impute(held_out).X[:, ::-1], rtol=1e-4
    )
    assert set(reordered.var_names[reordered.var["markermap_measured"]]) == set(model.get_markers().index)
    legend = mm.pl.gene_variances(reordered, show=False).figure.legends or [plt.gca().get_legend()]
    assert any(text.get_text().startswith("Measured") for text in legend[0].get_texts())
    plt.close("all")


def test_a_supervised_or_untrained_model_says_what_to_change(adata, train):
    model = train(adata, alpha=0)
    for call in (model.reconstruct, model.impute):
        with pytest.raises(ValueError, match="alpha > 0"):
            call(adata)
    with pytest.raises(RuntimeError, match=r"train\(\)"):
        mm.model.MarkerMap(adata).predict()


def test_nullable_text_is_written(model, query, adata, train, tmp_path):
    for data in (query, adata):
        data.obs.index = data.obs.index.astype("string")
    assert model.impute(query, store=tmp_path / "out.zarr").obs_names.tolist() == query.obs_names.tolist()
    train(adata).save(tmp_path / "model", save_anndata=True)
    assert type(model).load(tmp_path / "model").adata.obs_names.tolist() == adata.obs_names.tolist()
