import anndata as ad
import numpy as np
import pytest

import markermap as mm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_recipe = pytest.mark.parametrize("recipe", [mm.pp.recipe_classification, mm.pp.recipe_generative])


@pytest.fixture
def adata():
    return mm.datasets.simulate(300, 80)


def test_classification_equals_scanpy(adata):
    import scanpy as sc

    expected = ad.AnnData(adata.X.toarray().astype(float))
    sc.pp.normalize_total(expected, target_sum=1e4)
    sc.pp.log1p(expected)
    sc.pp.scale(expected, max_value=10)
    assert mm.pp.recipe_classification(adata) is None
    assert adata.X.dtype == np.float32
    assert adata.X.max() == 10
    np.testing.assert_allclose(adata.X, expected.X, atol=1e-5)


def test_generative_worked_example():
    adata = ad.AnnData(np.array([[0, 1], [3, 7]]))
    mm.pp.recipe_generative(adata)
    np.testing.assert_allclose(adata.X, (np.array([[0, 1], [2, 3]]) - 1.5) / np.sqrt(1.25), rtol=1e-6)


@each_recipe
@pytest.mark.parametrize("counts", [np.zeros((3, 2)), np.full((1001, 3), 7), np.array([[5]])])
def test_constant_values_become_zero(recipe, counts):
    np.testing.assert_array_equal(recipe(ad.AnnData(counts), copy=True).X, 0)


@each_recipe
@pytest.mark.parametrize("train_cells", [np.arange(300) % 3 > 0, list(range(100, 250))])
def test_only_training_cells_set_the_scale(adata, recipe, train_cells):
    alone = recipe(adata[train_cells], copy=True)
    recipe(adata, train_cells=train_cells)
    np.testing.assert_allclose(adata.X[train_cells], alone.X, atol=1e-6)


@each_recipe
def test_destinations(adata, recipe):
    counts, expected = adata.X.toarray(), recipe(adata, copy=True).X
    adata.X = adata.layers["counts"] = counts.copy()
    recipe(adata, layer="counts", key_added="scaled")
    np.testing.assert_array_equal(adata.layers["scaled"], expected)
    np.testing.assert_array_equal(adata.layers["counts"], counts)
    recipe(adata, layer="counts")
    np.testing.assert_array_equal(adata.layers["counts"], expected)
    np.testing.assert_array_equal(adata.X, counts)


@each_recipe
@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([[1, -1.0]], {}, "holds scaled values"),
        ([[1, 0.69]], {}, "holds log-transformed values"),
        ([[1, np.inf]], {}, "infinite"),
        ([[]], {}, "0 genes"),
        ([[1, 2]], {"layer": "counts"}, "no layer"),
        ([[1, 2]], {"train_cells": [False]}, "selects no cell"),
        ([[1, 2]], {"train_cells": [True, True]}, "boolean mask or row numbers"),
        ([[1, 2]], {"train_cells": ["cell0"]}, "boolean mask or row numbers"),
    ],
)
def test_bad_input_changes_nothing(recipe, counts, options, message):
    adata = ad.AnnData(np.array(counts, dtype=np.float32))
    with pytest.raises(ValueError, match=message):
        recipe(adata, **options)
    np.testing.assert_allclose(adata.X, counts)
