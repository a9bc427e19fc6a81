import os

import numpy as np
import pytest
import scvi
import torch

from markermap import model, tl
from markermap.data import read_panel

QUICK = {"max_epochs": 2, "enable_progress_bar": False}
CLASSES = (model.MarkerMap, model.ConcreteVAE, model.GlobalGate)


def stored_managers():
    return sum(
        len(store)
        for cls in CLASSES
        for store in (cls._setup_adata_manager_store, *cls._per_instance_manager_store.values())
    )


def global_state():
    return scvi.settings.seed, dict(os.environ), torch.get_rng_state().tolist()


@pytest.mark.parametrize("method", ["markermap", "markermap_paper", "concrete_vae", "global_gate"])
def test_gives_k_genes_and_leaves_no_trace(adata, method, tmp_path):
    view, before, managers = adata[:120], adata.X.copy(), stored_managers()
    tl.select_markers(view, 5, method=method, labels_key="type", key_added="mine", **QUICK)
    assert len(set(read_panel(view, "mine"))) == 5
    assert (list(view.obs), list(view.uns), view.uns["mine"]["method"]) == (["type"], ["mine"], method)
    assert stored_managers() == managers
    np.testing.assert_array_equal(adata.X, before)
    view.write_h5ad(tmp_path / "out.h5ad")


def test_options_are_routed_and_the_seed_is_restored(adata):
    adata.obs["batch"], state = np.resize(["x", "y"], 150), global_state()
    options = {"labels_key": "type", "batch_key": "batch", "include": ["g20"], "seed": 1, "copy": True, **QUICK}
    first, second = (tl.select_markers(adata, 5, **options) for _ in range(2))
    assert "g20" in read_panel(first)
    assert "markermap_r2" in first.var
    assert first.var.equals(second.var)
    assert global_state() == state


def test_refusals_leave_no_trace(adata):
    managers = stored_managers()
    with pytest.raises(TypeError, match="cannot honour 'recipe'"):
        tl.select_markers(adata, 5, method="markermap_paper", recipe="default")
    with pytest.raises(ValueError, match="alpha"):
        tl.select_markers(adata, 5, alpha=0)
    assert stored_managers() == managers


def test_benchmark(adata):
    methods = {str(alpha): {"method": "markermap", "alpha": alpha, **QUICK} for alpha in (0, 1)}
    table = tl.benchmark(adata, methods, labels_key="type", n_markers=6, n_repeats=1, label_noise=[0, 0.5])
    assert table["error"].isna().all()
    assert table.groupby("method")["seconds"].nunique().tolist() == [2, 1]
