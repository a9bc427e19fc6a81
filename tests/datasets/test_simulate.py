import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import markermap as mm
from markermap.datasets import _simulate


@pytest.fixture(scope="module")
def adata():
    return mm.datasets.simulate()


def test_layout(adata, tmp_path):
    assert adata.shape == (2000, 500)
    assert isinstance(adata.X, sparse.csr_matrix)
    assert adata.X.dtype == np.float32
    assert adata.X.has_canonical_format
    assert adata.X.data.min() == 1
    assert (adata.X.data % 1 == 0).all()
    assert adata.obs["cell_type"].value_counts().tolist() == [400] * 5
    assert not adata.obs["cell_type"].is_monotonic_increasing
    assert adata.var["marker_of"].value_counts().to_dict() == dict.fromkeys(adata.obs["cell_type"], 3)
    assert np.ptp(np.flatnonzero(adata.var["marker_of"].notna())) > 250
    adata.write_h5ad(tmp_path / "cells.h5ad")
    pd.testing.assert_frame_equal(ad.read_h5ad(tmp_path / "cells.h5ad").var, adata.var)


def test_markers_are_common_in_their_type_and_rare_elsewhere(adata):
    detected = adata.to_df() > 0
    for gene, cell_type in adata.var["marker_of"].dropna().items():
        own = adata.obs["cell_type"] == cell_type
        assert detected.loc[own, gene].mean() > 0.8
        assert 0 < detected.loc[~own, gene].mean() < 0.08


def test_other_genes_say_nothing_about_the_type(adata):
    counts = adata.to_df().loc[:, adata.var["marker_of"].isna()]
    groups = [group for _, group in counts.loc[:, counts.mean() > 0.1].groupby(adata.obs["cell_type"], observed=True)]
    assert stats.kruskal(*groups).pvalue.min() > 1e-5


def test_counts_are_overdispersed_and_depth_and_means_vary(adata):
    counts = adata.to_df().loc[:, adata.var["marker_of"].isna()]
    means = counts.mean()
    assert means.quantile(0.95) > 100 * means.quantile(0.05)
    assert 0.3 < np.log(counts.sum(axis=1)).std() < 0.5
    assert (counts.var() > 1.5 * means)[means > 2].all()


@pytest.mark.parametrize("mean", [0.1, 3.0, 40.0])
def test_at_one_depth_counts_are_negative_binomial(monkeypatch, mean):
    monkeypatch.setattr(_simulate, "_DEPTH_SPREAD", 0)
    genes = _simulate.SimulatedGenes(np.array([mean]), np.empty((1, 0), int), np.empty((1, 0)))
    counts = sparse.vstack(list(_simulate.count_blocks(genes, np.zeros(40_000, int), np.random.default_rng(0))))
    observed = np.bincount(counts.toarray().ravel().astype(int)).cumsum() / 40_000
    np.testing.assert_allclose(observed, stats.nbinom(2, 2 / (2 + mean)).cdf(np.arange(len(observed))), atol=0.01)


@pytest.mark.parametrize(
    ("n_genes", "n_types", "genes_per_cell"), [(500, 5, 10), (500, 5, 480), (31_000, 300, 1500), (1000, 300, 60)]
)
def test_genes_per_cell(n_genes, n_types, genes_per_cell):
    adata = mm.datasets.simulate(1500, n_genes, n_types, genes_per_cell=genes_per_cell)
    assert adata.X.nnz / adata.n_obs == pytest.approx(genes_per_cell, rel=0.03)


def test_memory_follows_the_non_zeros():
    tracemalloc.start()
    try:
        mm.datasets.simulate(10_000, 20_000, genes_per_cell=20)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10_000 * 20_000 / 4


@pytest.mark.parametrize(
    ("n_cells", "shares", "sizes"),
    [
        (100, [0.7, 0.29, 0.01], [70, 29, 1]),
        (10, [3, 1, 1], [6, 2, 2]),
        (10, [1, 1e-9, 1e-9], [8, 1, 1]),
        (4, None, [2, 1, 1]),
    ],
)
def test_type_shares(n_cells, shares, sizes):
    adata = mm.datasets.simulate(n_cells, 20, 3, type_shares=shares)
    assert adata.obs["cell_type"].value_counts(sort=False).tolist() == sizes


@pytest.mark.parametrize(("n_genes", "markers_per_type"), [(15, 3), (16, 3), (1, 0)])
def test_all_or_none_of_the_genes_are_markers(n_genes, markers_per_type):
    adata = mm.datasets.simulate(50, n_genes, markers_per_type=markers_per_type)
    assert adata.var["marker_of"].count() == 5 * markers_per_type
    assert adata.X.nnz > 0


def test_seed(adata):
    assert (mm.datasets.simulate().X != adata.X).nnz == 0
    assert (mm.datasets.simulate(seed=1).X != adata.X).nnz > 0


def test_blocks_follow_the_given_labels(monkeypatch):
    monkeypatch.setattr(_simulate, "_BLOCK_ROWS", 64)
    rng = np.random.default_rng(0)
    genes, codes = _simulate.draw_genes(200, 3, rng), np.repeat([0, 1, 2], [300, 50, 150])
    blocks = list(_simulate.count_blocks(genes, codes, rng))
    assert [block.shape[0] for block in blocks] == [64] * 7 + [52]
    means = pd.DataFrame(sparse.vstack(blocks).toarray()).groupby(codes).mean()
    assert means[genes.markers.ravel()].idxmax().tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    "options",
    [
        {"n_cells": 4},
        {"n_cells": 1e3},
        {"n_genes": 14},
        {"n_types": 0},
        {"markers_per_type": -1},
        {"genes_per_cell": 1},
        {"genes_per_cell": 501},
        {"genes_per_cell": np.nan},
        {"type_shares": [1, 2]},
        {"type_shares": [1, 1, 1, 1, 0]},
        {"type_shares": [1, 1, 1, 1, np.inf]},
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        mm.datasets.simulate(**options)
