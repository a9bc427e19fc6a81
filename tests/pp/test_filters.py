import anndata as ad
import numpy as np
import pandas as pd
import pytest

import markermap as mm


def test_general_genes():
    symbols = ["Mtor", "mt-Co1", "Rps6ka1", "RPL3", "Hspa8", "HLA-A", "Actb", "Actb", "GAPDH", "Gata1", "Hlf", None]
    adata = ad.AnnData(var=pd.DataFrame({"symbol": symbols}, index=[f"g{number}" for number in range(12)]))
    mm.pp.flag_general_genes(adata, gene_symbols="symbol")
    assert adata.var["general"].tolist() == [True] * 6 + [False] * 6
    mm.pp.flag_general_genes(adata, housekeeping=["Actb", "Gapdh", "Absent"], gene_symbols="symbol")
    assert adata.var["general"].tolist() == [True] * 9 + [False] * 3
    with pytest.warns(UserWarning, match="Pass a list of gene symbols"):
        mm.pp.flag_general_genes(adata, housekeeping="genes.txt", gene_symbols="symbol")


def detected_in(**cells_of_20):
    """Cells of classes of 20, given for each gene how many of each class detect it, then 20 without a label."""
    counts = {gene: np.concatenate([np.arange(20) < n for n in [*ns, 20]]) * 3.0 for gene, ns in cells_of_20.items()}
    adata = ad.AnnData(pd.DataFrame(counts).rename(index=str))
    adata.obs["type"] = np.repeat([*range(adata.n_obs // 20 - 1), np.nan], 20)
    return adata


def kept(adata, **options):
    mm.pp.flag_by_detection(adata, "type", **options)
    return adata.var_names[~adata.var["uninformative"]].tolist()


def test_detection_thresholds_are_inclusive():
    adata = detected_in(
        silent=[0, 0, 0, 0], rare=[5, 5, 5, 5], enough=[0, 6, 0, 0], nearly=[20, 14, 14, 14], common=[15, 0, 15, 0]
    )
    assert kept(adata) == ["enough", "nearly"]
    assert kept(adata, min_detection=0.25, common_detection=0.8) == ["rare", "enough", "nearly", "common"]


def test_half_of_an_odd_number_of_classes_rounds_up():
    assert kept(detected_in(two=[20, 20, 0, 0, 0], three=[20, 20, 20, 0, 0])) == ["two"]


def test_markers_of_two_classes_stay():
    assert kept(detected_in(marker=[20, 0], everywhere=[20, 20])) == ["marker"]


def test_detection_refuses_bad_input():
    adata = detected_in(gene=[10, 10])
    adata.layers["scaled"], adata.layers["gaps"] = adata.X - 1, adata.X * np.nan
    adata.obs["empty"] = np.nan
    for labels_key, options, message in [
        ("type", {"layer": "scaled"}, "negative values"),
        ("type", {"layer": "gaps"}, "NaN"),
        ("type", {"min_detection": 30}, "`min_detection` is a share"),
        ("type", {"common_detection": np.nan}, "`common_detection` is a share"),
        ("empty", {}, "No cell has a label"),
        ("absent", {}, "no column 'absent'"),
    ]:
        with pytest.raises(ValueError, match=message):
            mm.pp.flag_by_detection(adata, labels_key, **options)
    assert adata.var.columns.empty
