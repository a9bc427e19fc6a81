import warnings

import mudata as md
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier

from markermap import metrics, tl

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

WEAK = ["g0", "g10", "g11"]


def test_markers_beat_noise(adata):
    good, bad = (tl.evaluate(adata, genes, labels_key="type") for genes in (["g0", "g2", "g4"], ["g10", "g28"]))
    assert good["classifier"].tolist() == ["knn", "forest"]
    assert good["accuracy"].min() > 0.95
    assert bad["accuracy"].max() < 0.65
    assert good[["n_genes", "n_absent", "n_test"]].iloc[0].tolist() == [3, 0, 30]


def test_absent_genes_are_named(adata):
    with pytest.warns(UserWarning, match="1 of `genes` not found.*'CD3E'"):
        table = tl.evaluate(adata, ["G2", "CD3E", "g0", "g0"], labels_key="type")
    assert table.attrs == {"genes": ["g2", "g0"], "absent": ["CD3E"]}
    with pytest.warns(UserWarning, match="CD3E"), pytest.raises(ValueError, match="names no gene"):
        tl.evaluate(adata, "CD3E", labels_key="type")


def test_matches_scikit_learn_on_given_cells(adata):
    sc.pp.scale(adata)
    cells = tl.classify(adata, WEAK, labels_key="type", test=range(100, 150))
    x, y = adata[:, WEAK].X.toarray(), adata.obs["type"]
    for name, model in {"knn": KNeighborsClassifier(), "forest": RandomForestClassifier(random_state=0)}.items():
        assert cells[name].tolist() == model.fit(x[:100], y[:100]).predict(x[100:]).tolist()
    table = tl.evaluate(adata, WEAK[::-1], labels_key="type", test=range(100, 150)).set_index("classifier")
    assert table.at["forest", "macro_f1"] == metrics.macro_f1(y[100:], cells["forest"]) < 1


def test_every_way_to_give_test_cells_agrees(adata):
    adata.obs["held"] = np.arange(150) % 4 == 0
    held = adata.obs["held"]
    for test in ("held", held.to_numpy(), held[::-1], np.flatnonzero(held), adata.obs_names[held]):
        assert tl.classify(adata, WEAK, labels_key="type", test=test).index.equals(adata.obs_names[held])


def test_a_test_cell_does_not_influence_another_s_prediction(adata):
    sc.pp.log1p(adata)
    before = tl.classify(adata, WEAK, labels_key="type", test=range(50))
    adata.X[:10, 0] = 1e4
    pd.testing.assert_frame_equal(tl.classify(adata, WEAK, labels_key="type", test=range(50))[10:], before[10:])


def test_mudata_with_missing_labels_and_a_class_of_one(adata):
    labels = adata.obs.pop("type").astype(object)
    labels.iloc[:40], labels.iloc[40] = None, "rare"
    with warnings.catch_warnings(action="ignore"):
        mdata = md.MuData({"rna": adata})
    mdata.obs["type"] = labels
    cells = tl.classify(mdata, adata.var_names.isin(WEAK), labels_key="type", test=0.5)
    assert cells["label"].tolist() == labels[cells.index].tolist()
    assert set(cells["label"]) == set("abc")


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (30, "between 0 and 1"),
        ([], "0 to score"),
        (range(150), "0 labelled cells to train on"),
        ([True, False], "mask of length 2"),
        ([3, 150], "not in the data: '150'"),
        (["c1", "x"], "not in the data: 'x'"),
        ([0, 1] * 75, "meant as a mask"),
        ("type", "True or False"),
    ],
)
def test_bad_test_cells(adata, test, message):
    with pytest.raises(ValueError, match=message):
        tl.evaluate(adata, WEAK, labels_key="type", test=test)


def test_nan_is_refused(adata):
    adata.X[5, 10] = np.nan
    with pytest.raises(ValueError, match="row 5, gene 'g10'"):
        tl.evaluate(adata, WEAK, labels_key="type")
