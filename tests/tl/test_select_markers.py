import subprocess
import sys
import warnings
from itertools import product

import anndata as ad
import dask.array as da
import mudata as md
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from markermap import tl
from markermap.data import read_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

MARKERS = {f"g{i}" for i in range(6)}
METHODS = ["lassonet", "smash", "rankcorr", "wilcoxon", "hvg", "random"]


def select(adata, n_markers=6, method="rankcorr", **options):
    options = {"labels_key": "type", "seed": 0} | options
    if method == "lassonet":
        pytest.importorskip("lassonet")
        options = {"path_multiplier": 1.5, "hidden_dims": [8]} | options
    tl.select_markers(adata, n_markers, method=method, **options)
    return read_panel(adata, options.get("key_added", "markermap"))


@pytest.mark.parametrize(
    ("method", "scale"),
    [("lassonet", "counts"), *product(["smash", "rankcorr", "wilcoxon"], ["counts", "log", "scaled"])],
)
def test_finds_planted_markers(adata, method, scale):
    adata = adata[:, :29].copy()
    if scale != "counts":
        sc.pp.log1p(adata)
    if scale == "scaled":
        sc.pp.scale(adata)
    before = adata.X.copy()
    panel = select(adata, 6, method)
    # Two types' markers are enough to tell three types apart, and a lasso needs no more.
    assert set(panel[:3]) < MARKERS if method == "lassonet" else set(panel) == MARKERS
    assert adata.uns["markermap"]["scale"] == scale
    np.testing.assert_array_equal(adata.X, before)


@pytest.mark.parametrize("method", METHODS)
def test_untidy_data_gives_exactly_k_usable_genes(adata, method, tmp_path):
    labels = adata.obs["type"].cat.codes.astype(float)
    labels.iloc[:20], labels.iloc[20] = np.nan, 7
    adata.obs["type"] = labels
    adata.X[30] = 0
    adata.X[:, 29] = 0
    adata.X = sparse.csr_array(adata.X.astype(np.int32))
    for n_markers in (28,) if method == "lassonet" else (1, 28):
        panel = select(adata, n_markers, method)
        assert adata.var["markermap_selected"].sum() == len(set(panel) - {"g28", "g29"}) == n_markers
        assert adata.var.loc[panel, "markermap_rank"].tolist() == list(range(1, n_markers + 1))
    adata.write_h5ad(tmp_path / "out.h5ad")
    assert ad.read_h5ad(tmp_path / "out.h5ad").uns["markermap"]["method"] == method


@pytest.mark.parametrize("method", ["rankcorr", "wilcoxon", "hvg"])
def test_storage_does_not_change_the_panel(adata, method, tmp_path):
    expected, values = select(adata.copy(), 10, method), adata.X
    for matrix in (values.astype(float), sparse.csc_matrix(values), da.from_array(values, chunks=(40, 30))):
        adata.layers["counts"] = matrix
        assert select(adata, 10, method, layer="counts") == expected
    ad.AnnData(sparse.csr_matrix(values), obs=adata.obs, var=adata.var[[]]).write_h5ad(tmp_path / "in.h5ad")
    assert select(ad.read_h5ad(tmp_path / "in.h5ad", backed="r"), 10, method) == expected


def test_a_view_is_written_to_and_its_parent_is_not(adata):
    view = adata[:100, :20]
    assert set(select(view)) == MARKERS
    assert adata.var.columns.empty
    assert not adata.uns


def test_copy_and_key_added(adata):
    result = tl.select_markers(adata, 3, method="random", key_added="mine", copy=True)
    assert result.var.columns.tolist() == ["mine_selected", "mine_rank", "mine_score"]
    assert adata.var.columns.empty


def test_a_backed_view_needs_a_copy(adata, tmp_path):
    adata.write_h5ad(tmp_path / "in.h5ad")
    view = ad.read_h5ad(tmp_path / "in.h5ad", backed="r")[:100]
    with pytest.raises(ValueError, match="copy=True"):
        select(view)
    assert set(read_panel(tl.select_markers(view, 6, method="rankcorr", labels_key="type", copy=True))) == MARKERS
    assert view.file.is_open


@pytest.mark.parametrize("labels_key", ["top", "other:type"])
def test_mudata(adata, labels_key):
    with warnings.catch_warnings(action="ignore"):
        mdata = md.MuData({"rna": ad.AnnData(adata.X, adata.obs[[]], adata.var), "other": adata[::-1, :2].copy()})
        mdata.obs["top"] = adata.obs["type"]
        view = mdata[:120]
    for data in (view, mdata):
        tl.select_markers(data, 6, method="rankcorr", labels_key=labels_key, modality="rna")
        assert set(read_panel(data["rna"])) == MARKERS
        assert data["other"].var.columns.empty


@pytest.mark.parametrize("method", ["random", "smash", "lassonet"])
def test_a_recorded_seed_repeats_the_run(adata, method):
    first = select(adata, 20, method, seed=None)
    seed = adata.uns["markermap"]["seed"]
    assert select(adata, 20, method, seed=seed) == first
    if method != "lassonet":
        assert select(adata, 20, method, seed=seed ^ 1) != first


def test_light_methods_import_neither_torch_nor_scanpy():
    script = """
import sys, anndata, numpy, markermap as mm
adata = anndata.AnnData(numpy.eye(6), obs={"type": list("aaabbb")})
for method in ("random", "smash", "rankcorr"):
    mm.tl.select_markers(adata, 2, method=method, labels_key="type")
print(sorted({"torch", "scvi", "scanpy"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_include_and_exclude(adata):
    adata.var["flag"] = adata.var_names == "g1"
    for exclude in (["g1"], "flag", adata.var["flag"], adata.var["flag"].to_numpy()):
        panel = select(adata, 7, include=["G29", "g10"], exclude=exclude)
        assert panel[:2] == ["g29", "g10"]
        assert set(panel[2:]) == MARKERS - {"g1"}
    with pytest.warns(UserWarning, match="'nope'"):
        assert select(adata, 1, include=["nope", "g9"], on_absent="warn") == ["g9"]


def test_unlabeled_category_is_no_class(adata):
    assert not {"g4", "g5"} & set(select(adata, 4, "wilcoxon", unlabeled_category="c"))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n_markers": 31}, ValueError, "31 markers from 30 genes"),
        ({"n_markers": 29}, ValueError, "only 28 of the 30 genes are usable"),
        ({"n_markers": 0}, ValueError, "whole number"),
        ({"n_markers": 2.5}, ValueError, "whole number"),
        ({"seed": -1}, ValueError, "`seed` must be"),
        ({"key_added": "a/b"}, ValueError, "without slashes"),
        ({"method": "best"}, ValueError, "no method 'best'.*'wilcoxon'"),
        ({"labels_key": None}, ValueError, "needs labels"),
        ({"labels_key": "nope"}, ValueError, "no column 'nope'"),
        ({"labels_key": "same"}, ValueError, "only one class"),
        ({"layer": "nope"}, ValueError, "no layer 'nope'"),
        ({"layer": "holes"}, ValueError, "NaN or infinite.*'g7'"),
        ({"layer": "holes", "method": lambda adata, n: adata.var_names}, ValueError, "NaN or infinite"),
        ({"budget": 5}, TypeError, "'rankcorr' cannot honour 'budget'"),
        ({"exlude": []}, TypeError, "Did you mean 'exclude'"),
        ({"scale": "raw"}, ValueError, "`scale` must be"),
        ({"include": ["g1", "g100"]}, ValueError, "'g100'"),
        ({"include": ["g1"], "exclude": ["g1"]}, ValueError, "both"),
        ({"include": ["g1", "g2"], "n_markers": 1}, ValueError, "count towards"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(adata, arguments, error, message):
    adata.obs["same"] = "a"
    adata.layers["holes"] = np.where(np.arange(30) == 7, np.nan, adata.X)
    with pytest.raises(error, match=message):
        select(adata, **arguments)
    assert adata.var.columns.empty
    assert not adata.uns


def test_a_missing_extra_gives_the_install_line(adata, monkeypatch):
    monkeypatch.setitem(sys.modules, "lassonet", None)
    monkeypatch.delitem(sys.modules, "markermap.tl.baselines._lassonet", raising=False)
    with pytest.raises(ImportError, match=r"pip install 'markermap-scvi\[lassonet\]'"):
        tl.select_markers(adata, 3, method="lassonet", labels_key="type")


def test_own_function_gets_a_copy_and_what_it_asks_for(adata):
    def mine(data, n_markers, *, labels_key, seed, first):
        assert (n_markers, seed, data.obs.columns.tolist()) == (2, 0, [labels_key])
        data.X[:] = 0
        return [first, first, "g3", "g4"]

    before = adata.X.copy()
    assert select(adata, 2, mine, first="g9") == ["g9", "g3"]
    assert adata.uns["markermap"]["method"] == "mine"
    np.testing.assert_array_equal(adata.X, before)
    with pytest.raises(TypeError, match="cannot honour 'include'"):
        select(adata, 2, mine, include=["g1"])
    with pytest.raises(ValueError, match="needs labels"):
        select(adata, 2, mine, labels_key=None)


def test_own_function_may_return_scores(adata):
    assert select(adata, 2, lambda data, n: pd.Series({"g1": 1, "g2": np.nan, "g3": 5, "g4": 3})) == ["g3", "g4"]
    assert adata.var.at["g3", "markermap_score"] == 5


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (None, TypeError, "not NoneType"),
        ({"g1", "g2"}, TypeError, "not set"),
        (["g1", "g1"], ValueError, "1 distinct genes, but 2"),
        ([0, 1], ValueError, "not in `var_names`"),
    ],
)
def test_own_function_is_held_to_the_contract(adata, answer, error, message):
    with pytest.raises(error, match=message):
        select(adata, 2, lambda data, n: answer)
