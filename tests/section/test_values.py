"""What a section's values are, which of them were measured, and what an earlier run left."""

from contextlib import nullcontext

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import markermap as mm
from markermap.data import replace_annotation, summarize_values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def expected_counts(counts):
    """A segmenter keeps most of each molecule in its cell, and lends it small parts of others."""
    rng = np.random.default_rng(0)
    lent = (rng.random(counts.shape) < 0.05) * rng.uniform(0.01, 0.2, counts.shape)
    return (counts * rng.uniform(0.85, 1, counts.shape) + lent).astype(np.float32)


def to_total(values, total):
    return values / np.maximum(values.sum(axis=1, keepdims=True), 1e-9) * total


@pytest.fixture
def shallow(draw):
    section = draw(600, assay=0)
    section.X = np.random.default_rng(0).binomial(section.X.astype(int), 0.12).astype(np.float32)
    return section


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("made", "name"),
    [
        (lambda x: x, "counts"),
        (expected_counts, "fractional counts"),
        (lambda x: expected_counts(x.clip(0, 2)), "fractional counts"),
        (lambda x: to_total(x, 1), "normalised counts"),
        (lambda x: to_total(x, 1e6), "normalised counts"),
        (np.log1p, "log-transformed values"),
        (lambda x: np.log1p(to_total(x, 1e4))[:, :20].round(2), "log-transformed values"),
        (lambda x: np.log1p(to_total(expected_counts(x), 20)), "log-transformed values"),
        (lambda x: np.log2(1 + to_total(x, 1e4)), "log-transformed values (base 2)"),
        (lambda x: x - 0.5, "scaled values"),
    ],
)
def test_each_kind_of_value_is_told_for_sure(shallow, storage, made, name):
    kind = summarize_values(storage(made(shallow.X).astype(np.float32))).kind()
    assert (kind.name, kind.sure) == (name, True)


def test_expected_counts_are_counts_and_can_be_too_few(model, shallow, log):
    fractional = shallow.copy()
    fractional.X = expected_counts(shallow.X)
    for section in (shallow, fractional):
        model.annotate(section, min_counts=6)
    assert "are read as fractional counts" in log.text
    too_few = fractional.obs["markermap_status"] == "few_counts"
    assert too_few.tolist() == (fractional.X[:, :20].sum(axis=1) < 5.99).tolist()
    assert 0 < too_few.mean() < 0.5
    assert (fractional.obs["markermap_label"] == shallow.obs["markermap_label"])[~too_few].mean() > 0.97


def test_a_reference_of_expected_counts_is_one_of_counts(shallow, train):
    shallow.X = expected_counts(shallow.X)
    model = train(shallow, 45, alpha=0, include=shallow.var_names)
    assert shallow.uns["markermap"]["scale"] == "counts"
    assert (model.predict(rescale=False) == shallow.obs["cell_type"]).mean() > 0.8


def test_a_guess_is_warned_of_and_the_user_can_state_the_scale(model, draw):
    section = draw(assay=0)
    counts = expected_counts(section.X)
    section.X = np.log1p(counts * 1.37)
    with pytest.warns(UserWarning, match="read as log-transformed.*`scale`"):
        model.annotate(section)
    for scale, name in {
        "log": "log-transformed values",
        "counts": "fractional counts",
        "scaled": "scaled values",
    }.items():
        # Logarithms that are said to be counts fit nothing.
        with pytest.warns(UserWarning, match="fits the section badly") if scale == "counts" else nullcontext():
            model.annotate(section, scale=scale, rescale=True)
        assert section.uns["markermap_section"]["sections"]["values"].tolist() == [name]
    section.X -= 1
    with pytest.raises(ValueError, match="negative values, so `scale='log'`"):
        model.impute(section, scale="log")


def test_each_section_has_its_own_scale(model, draw):
    forms = {"counts": lambda x: x, "fractional counts": expected_counts, "log-transformed values": np.log1p}
    runs = {name: draw(300, assay=0) for name in (*forms, "scaled values")}
    for name, run in runs.items():
        run.X = forms.get(name, lambda x: np.log1p(x) - 1)(run.X)
    joined = ad.concat(runs, label="run", index_unique="-")
    model.annotate(joined, section_key="run")
    assert joined.uns["markermap_section"]["sections"]["values"].tolist() == list(runs)
    assert (joined.obs["markermap_label"] == joined.obs["cell_type"]).groupby(
        joined.obs["run"].to_numpy()
    ).mean().min() > 0.95


def test_fractions_that_are_read_like_another_sections_logarithms_draw_a_warning(model, draw):
    runs = {"logs": draw(600, assay=0), "fractions": draw(200, assay=0)}
    runs["logs"].X, runs["fractions"].X = np.log1p(runs["logs"].X), runs["fractions"].X * 0.01 * np.pi
    runs["fractions"].X *= np.random.default_rng(0).uniform(0.5, 1.5, runs["fractions"].shape)
    joined = ad.concat(runs, label="run", index_unique="-")
    model.annotate(joined, section_key="run")
    record = joined.uns["markermap_section"]
    read_as_counts = record["sections"]["values"].iloc[1] == "fractional counts"
    assert read_as_counts or record["findings"].loc["values", "level"] == "warning"


@pytest.mark.parametrize(("fill", "storage"), [(0, sparse.csr_matrix), (np.nan, np.asarray)])
def test_genes_that_a_joined_slide_never_measured_are_left_out_there(model, draw, panel, fill, storage):
    lacking = [*panel[:15:5], *panel[11:15]]  # most markers of one type, and one of each other
    slides = {"whole": draw(400, assay=0)[:, panel], "part": draw(400, assay=0, seed=2)[:, panel]}
    slides["part"] = slides["part"][:, ~slides["part"].var_names.isin(lacking)]
    joined = ad.concat(slides, join="outer", fill_value=fill, label="slide", index_unique="-")
    joined.X = storage(joined.X)
    with pytest.warns(UserWarning, match="7 of the panel's 20 genes.*section 'part'.*different panels"):
        model.annotate(joined, section_key="slide")
    dead = joined.uns["markermap_section"]["probes"].query("status != 'ok'")
    assert (set(dead["section"]), set(dead["gene"])) == ({"part"}, set(lacking))
    assert (joined.obs["markermap_label"] == joined.obs["cell_type"]).mean() > 0.93
    with pytest.warns(UserWarning, match="different panels"):
        imputed = model.impute(joined, section_key="slide", keep_measured=True)
    assert set(imputed.var_names[imputed.var["markermap_measured"]]) == set(panel) - set(lacking)
    if fill == 0:
        with pytest.warns(UserWarning, match=r"G11.*`section_key='slide'`"):
            model.predict(joined)
    else:
        with pytest.raises(ValueError, match=r"NaN.*`section_key`"):
            model.annotate(joined)


def test_a_section_of_one_type_does_not_lack_the_markers_of_others(model, draw):
    joined = ad.concat({"mixed": draw(), "pure": draw(shares=[1, 0, 0, 0, 0])}, label="core", index_unique="-")
    joined.X[:, :20] *= joined.obs["cell_type"].cat.codes.to_numpy()[:, None] == np.arange(20) % 5
    samples = model._query(joined, None).survey(joined.obs["core"].cat.codes.to_numpy(), 2)
    assert not samples[1].values[:, [int(gene[1:]) % 5 > 0 for gene in model.get_markers().index]].any()
    assert not samples[1].blank.any()


def test_estimates_never_come_back_as_measurements(model, draw, panel):
    imputed = model.impute(draw(200)[:, panel], sample=True)
    again = model.impute(imputed, keep_measured=True)
    assert set(again.var_names[again.var["markermap_measured"]]) == set(panel)
    model.annotate(imputed)
    assert set(imputed.uns["markermap_section"]["imputation"].index) == set(panel)
    with pytest.warns(UserWarning, match="25 of the section's genes were imputed"):
        mm.tl.annotate(imputed, draw(200), labels_key="cell_type", rescale=True)
    assert set(imputed.uns["markermap_section"]["probes"]["gene"]) == set(panel)
    with pytest.warns(UserWarning, match="25 of the reference's genes were imputed"):
        mm.tl.annotate(draw(200, assay=0), imputed, labels_key="cell_type")


def test_only_the_layer_of_a_reconstruction_holds_estimates(model, draw, train):
    cells = draw(200)
    model.reconstruct(cells)
    for layer, n_measured in ((None, 45), ("markermap_reconstruction", 20)):
        assert model.impute(cells, layer=layer, keep_measured=True).var["markermap_measured"].sum() == n_measured
    train(cells, 45, include=cells.var_names, alpha=0)
    assert "markermap_measured" not in cells.var
    assert "markermap_reconstruction" not in cells.layers


def test_a_new_run_replaces_its_own_slots_and_no_others(model, draw):
    section = draw(100)
    section.obs["markermap_parent"] = "mine"
    model.annotate(section)
    assert (section.obs.pop("markermap_parent") == "mine").all()

    section.obs["markermap_notes"], section.obs["markermap_zone"] = "mine", 1.0
    section.uns["markermap_section"]["targets"] = ["zone"]
    section.obs["markermap_group"] = pd.Categorical(["old"] * 100)
    section.uns |= {"markermap_label_colors": ["red"] * 5, "markermap_group_colors": ["red"]}
    model.annotate(section)
    assert "markermap_zone" not in section.obs
    assert set(section.uns) == {"markermap_section", "markermap_label_colors"}
    replace_annotation(section, "markermap")
    assert (list(section.obs), list(section.var), list(section.uns)) == (["cell_type", "markermap_notes"], [], [])
