from functools import partial

import anndata as ad
import numpy as np
import pytest
from mudata import MuData

import markermap as mm
from markermap.data import _matrix

each_function = pytest.mark.parametrize(
    "function",
    [
        mm.pp.flag_gene_families,
        mm.pp.flag_general_genes,
        partial(mm.pp.flag_by_detection, labels_key="cell_type"),
        mm.pp.recipe_classification,
        mm.pp.recipe_generative,
    ],
)


@pytest.fixture
def adata():
    adata = mm.datasets.simulate(120, 40)
    adata.var_names = ["MT-CO1", "RPL3", *adata.var_names[2:]]
    return adata


def result(adata):
    return adata.var["out"].to_numpy() if "out" in adata.var else adata.layers["out"]


def untouched(adata):
    return "out" not in adata.var and "out" not in adata.layers


@each_function
@pytest.mark.parametrize("storage", ["dense", "csc", "backed", "dask"])
def test_storage_and_block_size_do_not_matter(adata, function, storage, tmp_path, monkeypatch):
    expected = result(function(adata, key_added="out", copy=True))
    assert untouched(adata)
    assert expected.min() < expected.max()
    monkeypatch.setattr(_matrix, "_BLOCK_ROWS", 50)
    if storage == "backed":
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    elif storage == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X.toarray(), chunks=(50, 25))
    else:
        adata.X = adata.X.tocsc() if storage == "csc" else adata.X.toarray().astype(int)
    function(adata, key_added="out")
    np.testing.assert_array_equal(result(adata), expected)


@each_function
@pytest.mark.filterwarnings("ignore::FutureWarning:mudata")
def test_mudata(adata, function):
    expected = result(function(adata, key_added="out", copy=True))
    mdata = MuData({"rna": adata, "prot": mm.datasets.simulate(120, 2, 1, markers_per_type=0)})
    with pytest.raises(ValueError, match="which modality"):
        function(mdata)
    copied = function(mdata, modality="rna", key_added="out", copy=True)
    np.testing.assert_array_equal(result(copied["rna"]), expected)
    assert untouched(mdata["rna"])
    function(mdata, modality="rna", key_added="out")
    np.testing.assert_array_equal(result(mdata["rna"]), expected)
    assert untouched(mdata["prot"])


@each_function
def test_a_view_never_writes_to_its_parent(adata, function):
    counts = adata.X.copy()
    with pytest.raises(ValueError, match="is a view"):
        function(adata[:50])
    assert function(adata[:50], copy=True).n_obs == 50
    assert (counts != adata.X).nnz == 0


def test_a_backed_file_is_never_overwritten(adata, tmp_path):
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r+")
    with pytest.raises(ValueError, match="`key_added`"):
        mm.pp.recipe_generative(backed)
    with pytest.raises(ValueError, match="into memory"):
        mm.pp.recipe_generative(backed, copy=True)
    assert (backed.X[:] != adata.X).nnz == 0
    backed.file.close()
