import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import markermap as mm
from markermap.section import _composition

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def accuracy(model, cells, **options):
    return (model.predict(cells, **options) == cells.obs["cell_type"]).mean()


def corrections(log):
    return [message for message in log.messages if "corrected as another platform" in message]


@pytest.mark.parametrize("shares", [None, [1, 0, 0, 0, 0], [0, 0, 0.9, 0.1, 0]])
@pytest.mark.parametrize("n_cells", [3, 25, 900])
def test_the_references_own_platform_is_left_alone(model, draw, shares, n_cells, log):
    cells = draw(n_cells, shares=shares)
    pd.testing.assert_frame_equal(model.predict(cells, soft=True), model.predict(cells, soft=True, rescale=False))
    assert log.messages == []


def test_a_model_without_labels_leaves_one_type_alone_and_corrects_an_assay(draw, train, panel, log):
    model = train(draw(seed=0), 20, include=panel, labels_key=None)
    model.get_latent_representation(draw(shares=[0, 1, 0, 0, 0]))
    assert corrections(log) == []
    section = draw(assay=0)
    imputed = model.impute(section[:, panel], genes=["G25"]).X.ravel()
    assert len(corrections(log)) == 1
    assert np.corrcoef(imputed, section.obs["cell_type"] == "type0")[0, 1] > 0.9


def test_another_platform_is_corrected_in_one_line_or_warned_of(model, draw, log):
    section = draw(assay=0)
    assert accuracy(model, section) > 0.97
    assert len(log.messages) == len(corrections(log)) == 1
    pd.testing.assert_frame_equal(model.predict(section, soft=True), model.predict(section, soft=True, rescale=True))
    with pytest.warns(UserWarning, match="another platform.*Leave out `rescale=False`"):
        model.predict(section, rescale=False)
    with pytest.warns(UserWarning, match="another platform.*at least 20 cells"):
        model.predict(section[:19])


def to_total(cells, total):
    return cells.X / cells.X.sum(axis=1, keepdims=True) * total


@pytest.mark.parametrize(
    ("of_reference", "of_query"),
    [
        (lambda cells: to_total(cells, 1e6), lambda cells: cells.X),
        (lambda cells: np.log1p(to_total(cells, 1e4)), lambda cells: np.log1p(to_total(cells, 1e4))),
        (lambda cells: np.log1p(cells.X), lambda cells: np.log1p(to_total(cells, np.median(cells.X.sum(axis=1))))),
        (lambda cells: np.log1p(cells.X), lambda cells: cells.X),
        (lambda cells: cells.X, lambda cells: (np.log1p(cells.X) - 1) / 2),
        (lambda cells: np.log1p(cells.X) - 1, lambda cells: cells.X),
    ],
    ids=["per million", "panel total", "panel median", "counts on log", "scaled on counts", "counts on scaled"],
)
def test_another_normalisation_is_corrected(draw, train, panel, of_reference, of_query, log):
    reference, query = draw(seed=0), draw()[:, panel].copy()
    reference.X, query.X = of_reference(reference), of_query(query)
    assert accuracy(train(reference, 20, include=panel, alpha=0), query) > 0.97
    assert len(corrections(log)) == 1


@pytest.mark.parametrize("transform", [None, np.log, np.log2, np.log10])
def test_small_fractions_are_traced_back_to_their_counts(model, draw, panel, transform, log):
    counts = draw(assay=0)[:, panel].copy()
    counts.X = np.random.default_rng(0).binomial(counts.X.astype(int), 0.2).astype(np.float32)
    counts = counts[(counts.X == 1).any(axis=1) & (counts.X.sum(axis=1) > 2)]
    section = counts.copy()
    per_volume = counts.X / np.random.default_rng(0).uniform(1, 3, (counts.n_obs, 1))
    per_volume *= 25 / per_volume.max()
    section.X = (per_volume if transform is None else transform(1 + per_volume)).round(4)
    soft = model.predict(section, soft=True)
    assert ("normalised counts" if transform is None else "log-transformed values") in log.text
    # Not every value, since rounding can move a cell's total into the next level of depth.
    assert np.quantile((soft - model.predict(counts, soft=True, rescale=True)).abs(), 0.95) < 0.002


@pytest.mark.parametrize("assay", [None, 0])
def test_corrected_probabilities_are_calibrated_where_types_overlap(model, draw, assay):
    section = draw(3000, assay=assay)
    section.X = np.random.default_rng(0).binomial(section.X.astype(int), 0.06).astype(np.float32)
    section = section[section[:, :20].X.sum(axis=1) > 0]
    soft = model.predict(section, soft=True, rescale=True)
    right = (soft.idxmax(axis=1) == section.obs["cell_type"]).mean()
    assert 0.6 < right < 0.92
    assert soft.max(axis=1).mean() == pytest.approx(right, abs=0.06)


@pytest.mark.parametrize("shares", [[1, 0, 0, 0, 0], [0.9, 0.1, 0, 0, 0], [0, 0, 0.4, 0.3, 0.3]])
def test_absent_types_are_not_invented(model, draw, shares):
    assert accuracy(model, draw(shares=shares, assay=0)) > 0.96


def test_each_section_is_corrected_apart(model, draw):
    runs = {"a": draw(assay=0), "b": draw(400, assay=3), "own": draw(300)}
    both = ad.concat(runs, label="run", index_unique="-")
    both = both[np.random.default_rng(0).permutation(both.n_obs)].copy()
    soft, imputed = model.predict(both, soft=True, section_key="run"), model.impute(both, section_key="run")
    for name in runs:
        alone = both[both.obs["run"] == name]
        np.testing.assert_allclose(soft.loc[alone.obs_names], model.predict(alone, soft=True), atol=0.02)
        assert np.corrcoef(imputed[alone.obs_names].X.ravel(), model.impute(alone).X.ravel())[0, 1] > 0.99


def test_bad_and_tiny_sections(model, draw):
    section = draw(assay=0)
    section.obs["run"] = ["tiny"] * 5 + ["large"] * 895
    with pytest.warns(UserWarning, match="taken together: 'tiny'"):
        assert accuracy(model, section, section_key="run") > 0.97
    section.obs.loc["c0", "run"] = None
    section.obs["id"] = range(900)
    for key, problem in {"run": "no section in 'run'", "id": "does not name sections", "nope": "no column"}.items():
        with pytest.raises(ValueError, match=problem):
            model.predict(section, section_key=key)


@pytest.mark.parametrize("rescale", [True, "auto"])
@pytest.mark.parametrize("n_blank", [1, 18])
def test_twenty_cells_on_another_scale_are_enough_though_some_are_blank(model, draw, rescale, n_blank):
    section = draw(20)
    section.X = np.log1p(section.X)
    section.X[:n_blank] = 0
    model.annotate(section, rescale=rescale)
    assert section.obs["markermap_label"].isna().tolist() == [True] * n_blank + [False] * (20 - n_blank)
    assert (section.obs["markermap_label"] == section.obs["cell_type"])[n_blank:].mean() > 0.9


def test_corrected_imputation_does_not_follow_the_cells_totals(model, draw, panel):
    section = draw(assay=0)[:, panel].copy()
    section.X[::2] *= 4
    imputed = model.impute(section, genes=["G40", "G41"]).X
    np.testing.assert_allclose(imputed[::2].mean(axis=0), imputed[1::2].mean(axis=0), rtol=0.1)


def test_the_compositions_gradient_is_that_of_its_loss(draw, monkeypatch):
    counts, gradients = draw(60, assay=0).X.astype(float), []
    minimize = _composition.minimize

    def spy(loss, start, **options):
        point = start + np.random.default_rng(0).normal(0, 0.5, len(start))
        gradients.extend([loss(point)[1], approx_fprime(point, lambda at: loss(at)[0], 1e-3)])
        return minimize(loss, start, **options)

    monkeypatch.setattr(_composition, "minimize", spy)
    _composition.estimate_composition(counts, np.random.default_rng(0).dirichlet(np.ones(45), 4), np.arange(1, 5) / 10)
    np.testing.assert_allclose(*gradients[:2], rtol=0.05, atol=0.2)


@pytest.mark.parametrize("n_genes", [5, 10])
def test_a_few_deep_genes_do_not_make_all_cells_one_type(draw, panel, n_genes):
    model = mm.tl.annotate(draw(assay=0)[:, panel[:n_genes]].copy(), draw(seed=0), labels_key="cell_type")
    for assay in range(8):
        section = draw(assay=assay)
        assert accuracy(model, section, rescale=True) > 0.85
