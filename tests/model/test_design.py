import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

import markermap as mm


def genes_of(model):
    return model.get_markers().index.tolist()


def by_type(adata):
    table, labels = adata.to_df().astype(float), adata.obs["cell_type"]
    return table.groupby(labels, observed=True).mean(), (table > 0).groupby(labels, observed=True).mean()


def markers_of(adata, *types):
    return adata.var_names[adata.var["marker_of"].isin(types)].tolist()


def test_free_genes_complement_the_included_ones(adata, train):
    forced = markers_of(adata, "type0", "type1")
    table = train(adata, 8, include=forced, alpha=0).get_markers()
    assert set(table.index[:6]) == set(table.index[table["forced"]]) == set(forced)
    assert set(table.index[6:]) <= set(markers_of(adata, "type2", "type3"))
    assert set(genes_of(train(adata, 6, include=forced))) == set(forced)


def test_absent_names_are_listed_with_their_other_spellings(adata, train):
    with pytest.raises(ValueError, match=r"'gene-1' \(perhaps gene1\).*'XIST'.*on_absent='warn'"):
        train(adata, include=["gene5", "gene-1", "XIST"])
    with pytest.warns(UserWarning, match="XIST"):
        assert genes_of(train(adata, include=["GENE5", "XIST"], on_absent="warn"))[0] == "gene5"


def test_excluded_genes_are_still_reconstructed(adata, train):
    banned = markers_of(adata, "type0")[:2]
    adata.var["banned"] = adata.var_names.isin(banned)
    assert not set(banned) & set(genes_of(train(adata, 30, exclude="banned")))
    assert adata.var.loc[banned, "markermap_r2"].min() > 0.3


def test_prior_tips_the_choice_but_is_not_a_rule(adata, train, tmp_path):
    neutral = genes_of(train(adata, 4, alpha=0))
    rival = next(gene for gene in markers_of(adata, "type0") if gene not in neutral)
    useless = adata.var_names[adata.var["marker_of"].isna()][0]
    preferred = genes_of(train(adata, 4, alpha=0, prior={rival: 1.5, useless: 1.5}))
    assert rival in preferred
    assert useless not in preferred
    adata.write_h5ad(tmp_path / "a.h5ad")


@settings(max_examples=15, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 10**6), st.integers(1, 15), st.sampled_from(["full", "full", "paper"]), st.sampled_from([0, 0.5]))
def test_any_feasible_mix_of_constraints_holds(simulated, train, seed, k, recipe, alpha):
    adata, rng = simulated[:300].copy(), np.random.default_rng(seed)
    means, detection = by_type(adata)
    # A random panel proves that the limits, set as tight as it allows, can be met.
    shuffled = rng.permutation(adata.var_names[(adata.X.getnnz(axis=0) > 10)])
    witness = shuffled[:k]
    options = {
        "include": list(witness[: rng.integers(k + 1)]),
        "exclude": list(shuffled[k : k + 40]),
        "min_detection": detection[witness].max().min(),
        "max_expression": means[witness].max().max() + 1e-9,
        "budget": means[witness].sum(axis=1).max() + 1e-9,
    }
    options = {name: value for name, value in options.items() if rng.random() < 0.75}
    model = train(adata, k, alpha=alpha, recipe=recipe, n_hidden=8, batch_size=16, plan_kwargs={"lr": 1e-3}, **options)
    panel = genes_of(model)
    swaps = [[*panel[:-1], gene] for gene in model.get_substitutes(panel[-1]).index]
    assert set(options.get("include", [])) <= set(panel)
    for genes in (panel, *swaps):
        assert len(set(genes)) == k
        assert not set(options.get("exclude", [])) & set(genes)
        assert detection[genes].max().min() >= options.get("min_detection", 0)
        assert means[genes].max().max() <= options.get("max_expression", np.inf)
        assert means[genes].sum(axis=1).max() <= options.get("budget", np.inf)


def test_a_tight_budget_is_spent_on_markers(adata, train):
    means, _ = by_type(adata)
    budget = 0.4 * means[genes_of(train(adata, 12, alpha=0))].sum(axis=1).max()
    panel = genes_of(train(adata, 12, alpha=0, budget=budget))
    np.testing.assert_allclose(adata.uns["markermap"]["load"]["values"], means[panel].sum(axis=1))
    assert means[panel].sum(axis=1).max() <= budget
    assert adata.var.loc[panel, "marker_of"].nunique() == 4


def test_without_labels_limits_hold_in_clusters(adata, train):
    table = train(adata, labels_key=None, max_expression=2, min_detection=0.3, budget=8).get_markers()
    assert table["max_expression"].max() <= 2
    assert table["detection"].min() >= 0.3
    assert adata.uns["markermap"]["load"]["values"].max() <= 8
    assert adata.to_df()[table.index].mean().max() <= 2


def test_impossible_requests_say_what_binds_and_by_how_much(adata, train):
    means, detection = by_type(adata)
    brightest = means.max().idxmax()
    cases = [
        (
            {"n_markers": 60, "min_detection": 0.99},
            f"`min_detection=0.99` binds.* to {detection.max().nlargest(60).min():.6g}",
        ),
        (
            {"include": [brightest], "max_expression": 1},
            f"`max_expression=1` binds.*off by {means.max().max() - 1:.4g}",
        ),
        (
            {"n_markers": 1, "include": [brightest], "budget": 1},
            f"`budget=1` binds.*over by {means.max().max() - 1:.4g}",
        ),
        ({"n_markers": 100, "budget": 1}, "`budget=1` binds.*over by"),
        ({"include": ["gene1"], "exclude": ["gene1"]}, "both `include` and `exclude`"),
        ({"n_markers": 1, "include": ["gene1", "gene2"]}, "counts them too"),
    ]
    for options, message in cases:
        with pytest.raises(ValueError, match=message):
            train(adata, **options)
    assert genes_of(train(adata, include=[brightest], max_expression=1, limit_included=False))[0] == brightest


def test_class_balance_buys_a_rare_type_its_marker(train):
    rng = np.random.default_rng(0)
    labels, x = np.repeat([0, 1, 2], [700, 700, 20]), rng.normal(size=(1420, 30)).astype(np.float32)
    x[:, :4] += 1.5 * (labels == 0)[:, None]
    x[:, 4] += 3 * (labels == 2)
    adata = ad.AnnData(x, obs={"cell_type": labels})
    assert "4" not in genes_of(train(adata, 2, alpha=0, class_balance=0, max_epochs=None))
    assert "4" in genes_of(train(adata, 2, alpha=0, class_balance=1, max_epochs=None))


@pytest.mark.parametrize(("alpha", "lopsided"), [(0, 0.9), (0.5, 0.9), (1, 0.7)])
def test_batch_genes_lose_their_place_and_a_one_batch_type_keeps_its_markers(simulated, train, alpha, lopsided):
    adata, rng = simulated.copy(), np.random.default_rng(0)
    second = rng.random(adata.n_obs) < np.array([1 - lopsided, lopsided, 0.5, 1])[adata.obs["cell_type"].cat.codes]
    batch_genes = adata.var_names[adata.var["marker_of"].isna()][:8]
    x = adata.to_df()
    x[batch_genes] = rng.poisson(np.where(second, 12, 0.2)[:, None], size=(adata.n_obs, 8)).astype(np.float32)
    adata.X, adata.obs["run"] = x.to_numpy(), second
    assert set(batch_genes) & set(genes_of(train(adata, 16, alpha=alpha, max_epochs=3)))
    panel = genes_of(train(adata, 16, alpha=alpha, batch_key="run", max_epochs=3))
    assert not set(batch_genes) & set(panel)
    # Without labels, a few of the lone type's cells find neighbours in the other batch, which can lower its rank.
    assert set(markers_of(adata, "type3")) & set(panel if alpha == 1 else panel[:6])


def test_markers_are_explained(model, adata):
    table, (means, detection) = model.get_markers(), by_type(adata)
    planted = adata.var["marker_of"].reindex(table.index).dropna()
    assert len(planted) >= 6
    assert table.loc[planted.index, "marks"].tolist() == planted.tolist()
    assert set(table.loc[planted.index, "direction"]) == {"up"}
    np.testing.assert_allclose(table["max_expression"], means[table.index].max())
    np.testing.assert_allclose(table["detection"], detection[table.index].max())
    np.testing.assert_allclose(table["mean_expression"], adata.to_df()[table.index].mean(), rtol=1e-5)


def test_a_gene_that_one_type_lacks_marks_it_down(adata, train):
    adata.X = adata.X.toarray()
    adata.X[:, 0] = np.random.default_rng(0).poisson(np.where(adata.obs["cell_type"] == "type2", 0.1, 9))
    assert train(adata, include=["gene0"]).get_markers().loc["gene0", ["marks", "direction"]].tolist() == [
        "type2",
        "down",
    ]


def test_reported_scores_are_those_of_the_validation_cells(adata, train):
    model = train(adata, 4, alpha=0, train_size=0.6, max_epochs=3)
    cells, table = adata[model.validation_indices], model.get_markers()
    accuracy = (model.predict(cells) == cells.obs["cell_type"]).mean()
    assert model.get_performance()["accuracy"] == model.get_size_curve().loc[4, "accuracy"] == pytest.approx(accuracy)
    assert model.get_performance()["macro_f1"] == pytest.approx(
        mm.metrics.macro_f1(cells.obs["cell_type"], model.predict(cells))
    )
    with pytest.warns(UserWarning, match="estimated from the others"):
        without = (model.predict(cells[:, table.index[1:]]) == cells.obs["cell_type"]).mean()
    assert table["drop_without"].iloc[0] == pytest.approx(accuracy - without)


def test_size_curve_and_smallest_panel(model, panel):
    curve, smallest = model.get_size_curve()["accuracy"], model.get_smallest_panel(0.1)
    assert curve.index.tolist() == list(range(1, 13))
    assert curve[1] < 0.7 < 0.9 < curve[6]
    assert smallest == panel[: len(smallest)]
    assert curve.loc[: len(smallest) - 1].max() < curve.max() - 0.1 <= curve[len(smallest)]


def test_substitutes_mark_the_same_type(adata, train):
    model = train(adata, 3, alpha=0, train_size=0.7, max_epochs=3)
    table = model.get_markers()
    substitutes = model.get_substitutes(gene := table.index[0], 10)
    assert set(substitutes.index) == set(markers_of(adata, adata.var.loc[gene, "marker_of"])) - {gene}
    assert substitutes["correlation"].min() > 0.6
    assert substitutes["accuracy"].min() > model.get_performance()["accuracy"] - table["drop_without"].iloc[0] + 0.05
    with pytest.raises(ValueError, match="not found on the panel"):
        model.get_substitutes(substitutes.index[0])
    for_all = model.get_substitutes(n_substitutes=10)
    assert for_all.index.unique("replaces").tolist() == table.index.tolist()
    pd.testing.assert_frame_equal(for_all.loc[gene], substitutes)


@pytest.fixture
def kang(real_data):
    return ad.read_h5ad(real_data / "pbmc_ifnb_kang.h5ad")


def test_extends_a_vendors_panel(kang, real_data, train):
    vendor = mm.io.read_genes(real_data / "user_files" / "xenium_breast_panel.tsv")
    with pytest.warns(UserWarning, match="90 of `include` not found"):
        table = train(kang, 323, include=vendor, on_absent="warn", alpha=0).get_markers()
    assert (len(table), set(table.index[table["forced"]])) == (323, set(vendor) & set(kang.var_names))


def test_extends_five_thousand_genes(train):
    adata = mm.datasets.simulate(400, 7000, 4, genes_per_cell=1500)
    forced = adata.var_names[adata.var["marker_of"].isna()][:5000]
    model = train(adata, 5100, include=forced, batch_size=16, n_hidden=16)
    assert set(genes_of(model)[:5000]) == set(forced)
    assert adata.var.loc[genes_of(model)[5000:], "marker_of"].nunique() == 4
    assert model.impute(adata[:5]).shape == (5, 7000)


def test_batch_key_hides_interferon_and_keeps_types(kang, train):
    scores = {}
    for batch_key in (None, "condition"):
        panel = genes_of(train(kang, 50, labels_key=None, batch_key=batch_key, max_epochs=None))
        x = np.log1p(kang[:, panel].X.toarray())
        classifier = LogisticRegression(max_iter=1000)
        scores[batch_key] = pd.Series(
            {key: cross_val_score(classifier, x, kang.obs[key], cv=3).mean() for key in ("condition", "cell_type")}
        )
    assert scores["condition"]["condition"] < scores[None]["condition"] - 0.1
    assert scores["condition"]["cell_type"] >= scores[None]["cell_type"] - 0.02  # seeds alone differ by 0.014
