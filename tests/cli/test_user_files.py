import numpy as np
import pandas as pd
import pytest

import markermap as mm


@pytest.fixture
def files(real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return real_data / "user_files"


def test_a_file_with_two_genomes_asks_for_one(run, files):
    assert "Set --genome to one of" in run(f"select {files}/10x_multiple_genomes.h5 --out out", fails=True)


def test_a_model_from_10x_h5_imputes_the_same_cells_as_mtx(run, files):
    run(f"select {files}/10x_v3.h5 -k 10 --max-epochs 1 --out out")
    run(f"impute out {files}/10x_v3_mtx --out out/full.h5ad")
    genes, full = mm.io.read_genes("out/xenium.csv"), mm.io.read_expression("out/full.h5ad")
    np.testing.assert_array_equal(full[:, genes].X, mm.io.read_expression(files / "10x_v3.h5")[:, genes].X.toarray())


def test_a_vendors_symbols_against_ids_from_r(run, files):
    labels = f"--labels-file {files}/mixology_metadata.csv.gz --labels cell_line"
    command = f"evaluate {files}/mixology_counts.csv.gz {labels}"
    assert "Scored 158 of the 313 names." in run(f"{command} {files}/xenium_breast_panel.tsv")
    assert "--genes-column" in run(f"{command} ADH1B,ESR1", fails=True)


@pytest.mark.parametrize(("instrument", "n_cells"), [("xenium", 526), ("merscope", 1058), ("cosmx", 27)])
def test_an_instruments_folder_is_annotated(run, files, train, read_page, without_figures, instrument, n_cells):
    """These tissues have no reference, so the model learns made-up types from the section's own cells."""
    cells = mm.io.read_expression(files / f"{instrument}_folder")
    cells.obs["cell_type"] = np.where(np.arange(n_cells) % 2, "odd", "even")
    train(cells, 10, recipe="screen").save("model")
    run(f"annotate model {files}/{instrument}_folder --out out")
    table = pd.read_csv("out/cells.csv", index_col="cell", dtype={"cell": str})
    assert table.index.tolist() == cells.obs_names.tolist()
    np.testing.assert_allclose(table[["x", "y"]], cells.obsm["spatial"][:, :2], rtol=1e-6)
    groups = pd.read_csv("out/cell_groups.csv", dtype=str).set_index("cell_id")["group"]
    assert groups.to_dict() == table["markermap_label"].dropna().to_dict()
    assert mm.io.read_expression("out/section.h5ad").var_names.equals(cells.var_names)
    assert "Colour by Type" in read_page("out/report.html").text
