import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

from markermap.data import record_panel


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def adata():
    """Sixty cells of types T, B and NK, in that order. Gene gN marks type N % 3; the panel is g2, g3, g1, g0."""
    rng, codes = np.random.default_rng(0), np.repeat([0, 1, 2], [30, 20, 10])
    counts = rng.poisson(0.5 + (3 + np.arange(12)) * (codes[:, None] == np.arange(12) % 3)).astype(np.float32)
    obs = pd.DataFrame({"type": pd.Categorical.from_codes(codes, ["T", "B", "NK"])}, [f"c{i}" for i in range(60)])
    adata = AnnData(counts, obs=obs, var=pd.DataFrame(index=[f"g{i}" for i in range(12)]))
    settings = {"method": "mine", "labels_key": "type"}
    record_panel(adata, np.array([2, 3, 1, 0]), np.array([0.4, 0.3, 0.2, 0.1]), settings)
    rebuilt = (counts + counts.mean(axis=0)) / 2
    rebuilt[:, :4] = counts[:, :4]
    adata.layers["markermap_reconstruction"] = rebuilt
    return adata


@pytest.fixture(scope="session")
def make_runs():
    """Build a table as `benchmark` does. Repeats 0, 1 and 2 lie 0.01 apart, so their deviation is 0.01."""

    def make(methods=("a", "b"), sizes=(10, 50), noises=(0, 0.2, 0.5)):
        experiments = [(noise, where) for noise in noises for where in (("selector", "both") if noise else ("none",))]
        penalty = {"none": 0, "selector": 0.1, "both": 0.4}
        rows = [
            (method, size, repeat, noise, where, classifier, score - noise * penalty[where], None)
            for place, method in enumerate(methods)
            for size in sizes
            for repeat in range(3)
            for noise, where in experiments
            for classifier, start in (("knn", 0.5), ("forest", 0.7))
            for score in [start + size / 1000 - place / 50 + (repeat - 1) / 100]
        ]
        names = ["method", "n_markers", "repeat", "label_noise", "noise_in", "classifier", "accuracy", "error"]
        return pd.DataFrame(rows, columns=names)

    return make


@pytest.fixture
def record():
    """A model's history."""
    values = {
        "train_loss": [3, 2, 1.5],
        "validation_loss": [2.5, 2.2, 2.1],
        "temperature": [2, 0.5, 0.1],
        "refit_train_loss": [1.4, 1.0],
        "refit_validation_loss": [1.3, 1.2],
    }
    return {name: pd.DataFrame({name: column}).rename_axis("epoch") for name, column in values.items()}
