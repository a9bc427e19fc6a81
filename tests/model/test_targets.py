import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

import markermap as mm


@pytest.fixture
def gradient(simulated):
    """In type0 alone, three genes rise, fall and peak along a zone."""
    adata, rng = simulated.copy(), np.random.default_rng(0)
    zone = np.where(adata.obs["cell_type"] == "type0", rng.random(adata.n_obs), np.nan)
    place = np.where(np.isnan(zone), 0.5, zone)
    means = 0.3 + 10 * np.c_[place**2, (1 - place) ** 2, np.exp(-(((place - 0.5) / 0.2) ** 2))]
    x = adata.to_df().assign(**dict(zip(["rising", "falling", "peaking"], rng.poisson(means).T, strict=True)))
    return ad.AnnData(x.astype(np.float32), obs=adata.obs.assign(zone=100 + 6 * zone))


def test_a_gradient_in_one_lineage_is_served_named_and_estimated(gradient, train, tmp_path):
    reference, section = gradient[:1000].copy(), gradient[1000:].copy()
    model = train(reference, 9, target_keys=["zone"], include=["peaking"], max_epochs=None, train_size=0.8)
    tracks = model.get_markers()["tracks"]
    assert tracks[tracks != ""].to_dict() == {
        "rising": "zone (rises)",
        "falling": "zone (falls)",
        "peaking": "zone (peaks midway)",
    }
    assert model.get_performance()["accuracy"] > 0.9
    model.save(tmp_path / "m")
    mm.model.MarkerMap.load(tmp_path / "m").annotate(section)
    assert section.obs["markermap_zone"].notna().equals(section.obs["markermap_label"] == "type0")
    assert r2_score(*section.obs[["zone", "markermap_zone"]].dropna().T.to_numpy()) > 0.75
    model.annotate(cells := reference[model.validation_indices].copy())
    found = r2_score(*cells.obs[["zone", "markermap_zone"]].dropna().T.to_numpy())
    assert model.get_performance()["r2_zone"] == pytest.approx(found, abs=0.02)
    reference.write_h5ad(tmp_path / "reference.h5ad")
    section.write_h5ad(tmp_path / "section.h5ad")
    train(reference).annotate(section)
    assert "markermap_zone" not in section.obs


@pytest.mark.parametrize("alpha", [0, None])
def test_targets_need_no_labels(gradient, train, alpha):
    model = train(gradient, 5, labels_key=None, target_keys="zone", alpha=alpha, max_epochs=3, max_expression=50)
    table = model.get_markers()
    assert {"rising", "falling"} <= set(table.index)
    assert table.loc["rising", "drop_without"] > 0.02
    assert {"rising", "falling"} <= set(model.get_smallest_panel(0.02))
    model.annotate(gradient)
    assert gradient.obs[["zone", "markermap_zone"]].corr().iloc[0, 1] > 0.85
    assert model.get_stability(4).loc["rising", "frequency"] == 1


def test_a_gene_that_peaks_midway_is_found_although_it_does_not_correlate(gradient, train):
    assert abs(gradient.obs["zone"].corr(gradient.to_df()["peaking"])) < 0.1
    model = train(gradient, 2, labels_key=None, target_keys="zone", exclude=["falling"])
    assert set(model.get_markers().index) == {"rising", "peaking"}


def test_a_target_that_peaks_midway_along_a_gene_is_found(train):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 200)).astype(np.float32)
    adata = ad.AnnData(x, obs=pd.DataFrame({"score": np.exp(-(x[:, 17] ** 2))}, map(str, range(1000))))
    model = train(adata, 3, labels_key=None, target_keys="score", alpha=0, max_epochs=None)
    assert model.get_markers().index[0] == "17"
    assert model.get_performance()["r2_score"] > 0.3


def test_a_given_panel_records_its_targets_so_that_the_next_annotation_clears_them(gradient):
    section, options = gradient[:200].copy(), {"labels_key": "cell_type", "max_epochs": 1, "enable_progress_bar": False}
    mm.tl.annotate(section, gradient, target_keys="zone", **options)
    assert section.uns["markermap_section"]["targets"] == ["zone"]
    assert "markermap_zone" in section.obs
    mm.tl.annotate(section, gradient, **options)
    assert "markermap_zone" not in section.obs


def test_select_markers_passes_targets_on(gradient):
    options = {"max_epochs": 1, "enable_progress_bar": False, "seed": 0}
    mm.tl.select_markers(gradient, 3, target_keys=["zone"], alpha=0, **options)
    assert gradient.var.loc[["rising", "falling"], "markermap_selected"].all()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("cell_type", "'cell_type' is not numeric"),
        ("zones", "no column 'zones'"),
        ("same", "does not vary"),
        ("rare", "value in [123] training cells"),
        ("confidence", "Rename 'confidence'"),
    ],
)
def test_unfit_targets_are_refused(adata, train, key, message):
    adata.obs = adata.obs.assign(same=1.0, rare=[1, 2, 3, *[np.nan] * 597], confidence=range(600))
    with pytest.raises(ValueError, match=message):
        train(adata, target_keys=[key])
