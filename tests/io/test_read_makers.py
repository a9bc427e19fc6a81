import gzip
import json
import shutil

import anndata as ad
import h5py
import mudata as md
import numpy as np
import pandas as pd
import pytest
import shapely
import zarr
from scipy import sparse
from scipy.io import mmwrite

from markermap.data import cell_ids, encode_labels, match_genes, obs_column, to_dense
from markermap.io import read_expression, read_genes, read_measured_genes

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*([Zz]arr|not unique)", "ignore::FutureWarning")

GENES = ["Aa", "NA", "Cc"]
COUNTS = np.array([[0, 1, 2], [3, 0, 4], [5, 6, 0], [0, 0, 7]])
XY = np.array([[1.5, 20.25], [3.0, 40.0], [5.125, 60.5], [7, 8]])


def check(adata, names, counts=COUNTS):
    assert (adata.obs_names.tolist(), adata.var_names.tolist()) == (list(names), GENES)
    assert (to_dense(adata.X).tolist(), adata.obsm["spatial"].tolist()) == (counts.tolist(), XY.tolist())


def write_10x(path, barcodes, kinds=("Gene Expression",) * 3, dtype="i4"):
    path.parent.mkdir(parents=True, exist_ok=True)
    matrix = sparse.csr_matrix(COUNTS)
    with h5py.File(path, "w") as file:
        texts = {"name": GENES, "id": GENES, "genome": [""] * 3, "feature_type": kinds}
        file.update({f"matrix/features/{key}": np.array(values, "S") for key, values in texts.items()})
        file.update({f"matrix/{key}": getattr(matrix, key).astype(dtype) for key in ("data", "indices", "indptr")})
        file["matrix/barcodes"], file["matrix/shape"] = np.array(barcodes, "S"), COUNTS.T.shape


def proseg(folder, matrix, suffix=".csv.gz"):
    """Write a run, and return its table of cells."""
    cells = pd.DataFrame(XY, columns=["centroid_x", "centroid_y"]).assign(cell=range(4), original_cell_id=list("wxyz"))
    tables = {f"cell-metadata{suffix}": cells[::-1], f"gene-metadata{suffix}": pd.DataFrame({"gene": GENES, "n": 1})}
    if ".mtx" in matrix:
        with gzip.open(folder / matrix, "wb") as stream:
            mmwrite(stream, sparse.coo_matrix(COUNTS / 4))
    else:
        tables[matrix] = pd.DataFrame(COUNTS / 4, columns=GENES)
    for name, table in tables.items():
        (table.to_parquet if "parquet" in name else table.to_csv)(folder / name, index=False)
    return cells


@pytest.mark.parametrize("suffix", [".csv.gz", ".parquet"])
@pytest.mark.parametrize("matrix", ["expected-counts.csv.gz", "expected-counts.parquet", "run-counts.mtx.gz"])
def test_proseg(tmp_path, matrix, suffix):
    proseg(tmp_path, matrix, suffix)
    for path in (tmp_path, tmp_path / matrix):
        check(adata := read_expression(path), "0123", COUNTS / 4)
        assert cell_ids(adata).tolist() == list("wxyz")
        assert read_measured_genes(path).index.tolist() == GENES


def test_prosegs_files_must_be_of_one_run(tmp_path):
    cells = proseg(tmp_path, "counts.csv")
    cells.assign(cell=[2, 4, 6, 8]).to_csv(tmp_path / "cell-metadata.csv.gz")
    check(read_expression(tmp_path / "counts.csv"), "2468", COUNTS / 4)
    pd.concat([cells, cells.assign(cell=range(4, 8))]).to_csv(tmp_path / "cell-metadata.csv.gz")
    with pytest.warns(UserWarning, match="has 8 cells, and the matrix 4"):
        assert "spatial" not in read_expression(tmp_path / "counts.csv").obsm
    proseg(tmp_path, "counts.mtx.gz")
    (tmp_path / "gene-metadata.csv.gz").unlink()
    with pytest.raises(ValueError, match="--output-gene-metadata"):
        read_expression(tmp_path)


def test_prosegs_genes_must_be_in_its_order(tmp_path):
    proseg(tmp_path, "counts.mtx.gz")
    with gzip.open(tmp_path / "counts.mtx.gz", "wb") as stream:
        mmwrite(stream, sparse.coo_matrix(COUNTS * 10))
    genes, path = pd.DataFrame({"gene": GENES, "total_count": [95, 70, 150]}), tmp_path / "gene-metadata.csv.gz"
    genes.to_csv(path, index=False)
    check(read_expression(tmp_path), "0123", COUNTS * 10)
    genes.sort_values("gene").to_csv(path, index=False)
    with pytest.raises(ValueError, match="as if it had been sorted"):
        read_expression(tmp_path)
    genes.assign(total_count=5).to_csv(path, index=False)
    with pytest.warns(UserWarning, match="of another run"):
        read_expression(tmp_path)


def test_other_peoples_counts_are_not_prosegs(tmp_path):
    pd.DataFrame(COUNTS.T, pd.Index(GENES, name="gene"), list("abcd")).to_csv(tmp_path / "counts.csv")
    (tmp_path / "cell_metadata.csv").write_text("cell,type\na,T\n")
    assert read_expression(tmp_path / "counts.csv").obs.columns.empty


@pytest.mark.parametrize("form", ["loom", "turned loom", "tsv", "h5"])
def test_baysor(tmp_path, form):
    names = [f"CR1a2b-{number}" for number in range(1, 5)]
    cells = pd.DataFrame(XY, pd.Index(names, name="cell"), ["x", "y"])[::-1]
    cells.to_csv(tmp_path / "segmentation_cell_stats.csv")
    if form == "h5":
        write_10x(tmp_path / "feature_matrix.h5", names, dtype=">i4")
        cells.to_parquet(tmp_path / "cells.parquet")
    elif form == "tsv":
        pd.DataFrame(COUNTS.T, pd.Index(GENES, name="gene"), names).to_csv(
            tmp_path / "segmentation_counts.tsv", sep="\t"
        )
    else:
        with h5py.File(tmp_path / "segmentation_counts.loom", "w") as file:
            file["matrix"], file["row_attrs/Name"] = COUNTS.T if form == "loom" else COUNTS, np.array(GENES, "S")
            file["col_attrs/Name"], file["col_attrs/CellID"] = np.array(names, "S"), np.arange(1.0, 5)
    check(read_expression(tmp_path), names)
    assert read_measured_genes(tmp_path).index.tolist() == GENES


def test_a_loom_files_text_stays_text(tmp_path):
    with h5py.File(tmp_path / "cells.loom", "w") as file:
        file["matrix"], file["row_attrs/Gene"] = COUNTS.T.astype(">f4"), np.array(GENES, "S")
        file["col_attrs/CellID"], file["col_attrs/n"] = np.arange(1.0, 5), np.arange(4, dtype=">i4")
        file["col_attrs/type"] = np.array(["1.1", "2.0", "1.1", ""], "S")
        file["col_attrs/X"], file["col_attrs/Y"] = XY.T.astype("S")
    check(adata := read_expression(tmp_path / "cells.loom"), "1234")
    assert encode_labels(adata.obs["type"]).classes == ["1.1", "2.0"]
    assert adata[[3, 1]].obs["n"].tolist() == [3, 1]


def test_visium_hd_gives_its_segmented_cells(tmp_path):
    names, cells = [f"cellid_{number:09}-1" for number in (1, 5, 20, 300)], tmp_path / "outs" / "segmented_outputs"
    write_10x(tmp_path / "outs" / "binned_outputs" / "square_008um" / "filtered_feature_bc_matrix.h5", list("abcd"))
    write_10x(cells / "filtered_feature_cell_matrix.h5", names)
    outlines = [shapely.box(x - 1, y - 1, x + 1, y + 1).__geo_interface__ for x, y in [(0, 0), *XY]]
    features = [
        {"type": "Feature", "geometry": outline, "properties": {"cell_id": number}}
        for number, outline in zip((2, 1, 5, 20, 300), outlines, strict=True)
    ]
    (cells / "cell_segmentations.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    for path in (tmp_path, cells.parent, cells, cells / "filtered_feature_cell_matrix.h5"):
        check(read_expression(path), names)
    (cells / "cell_segmentations.geojson").write_text('{"features": [')
    with pytest.warns(UserWarning, match="no positions.*cut short"):
        read_expression(cells)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_space_rangers_bins_have_positions(tmp_path, suffix):
    names = [f"s_008um_0000{number}_00000-1" for number in range(4)]
    write_10x(tmp_path / "filtered_feature_bc_matrix.h5", names)
    places = pd.DataFrame({"barcode": names, "pxl_row_in_fullres": XY[:, 1], "pxl_col_in_fullres": XY[:, 0]})
    (tmp_path / "spatial").mkdir()
    getattr(places[::-1], f"to_{suffix}")(tmp_path / "spatial" / f"tissue_positions.{suffix}", index=False)
    for path in (tmp_path, tmp_path / "filtered_feature_bc_matrix.h5"):
        check(read_expression(path), names)


def test_xeniums_proteins_lose_their_factor(tmp_path):
    kinds, folder = ["Gene Expression", *["Protein Expression"] * 2], tmp_path / "cell_feature_matrix"
    folder.mkdir()
    mmwrite(folder / "matrix.mtx", sparse.coo_matrix(COUNTS.T))
    pd.DataFrame([GENES, GENES, kinds]).T.to_csv(folder / "features.tsv", sep="\t", header=False, index=False)
    (folder / "barcodes.tsv").write_text("a\nb\nc\nd\n")
    with pytest.warns(UserWarning, match="a factor that only its .h5 file records"):
        read_expression(folder, feature_type=kinds[1])
    write_10x(folder.with_suffix(".h5"), list("abcd"), kinds)
    with h5py.File(folder.with_suffix(".h5"), "r+") as file:
        file.attrs["protein_scaling_factor"] = 10
    for path in (folder, folder.with_suffix(".h5")):
        np.testing.assert_allclose(read_expression(path, feature_type=kinds[1]).X.toarray(), COUNTS[:, 1:] / 10)
        assert read_expression(path).X.toarray().tolist() == COUNTS[:, :1].tolist()


def test_a_gene_keeps_the_name_that_it_shares_with_a_protein(tmp_path, log):
    var = pd.DataFrame({"feature_types": ["Antibody Capture", *["Gene Expression"] * 2]}, ["CD4", "CD4", "LYZ"])
    ad.AnnData(COUNTS, var=var).write_h5ad(path := tmp_path / "both.h5ad")
    adata = read_expression(path)
    assert (adata.var_names.tolist(), match_genes(["CD4"], adata.var).positions) == (["CD4-1", "CD4", "LYZ"], [1])
    assert "1 of the 3 features of 'both.h5ad' are not genes, but 'Antibody Capture'" in log.text
    assert read_expression(path, feature_type="Gene Expression", backed=True).X.tolist() == COUNTS[:, 1:].tolist()


@pytest.mark.parametrize("form", ["tar", "gztar", "bztar", "xztar", "zip"])
def test_an_archive_is_to_be_unpacked(tmp_path, form):
    write_10x(tmp_path / "run" / "cell_feature_matrix.h5", list("abcd"))
    archive = shutil.make_archive(tmp_path / "download" / "outs", form, tmp_path / "run", "cell_feature_matrix.h5")
    for read, path in ((read_expression, archive), (read_genes, archive), (read_expression, tmp_path / "download")):
        with pytest.raises(ValueError, match="Unpack"):
            read(path)


@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr", "h5mu"])
def test_nullable_text_can_be_written_again(tmp_path, suffix, backed):
    obs = pd.DataFrame(
        {"id": list("wxyz"), "gaps": ["a", None, "b", "c"]}, pd.Index(list("abcd"), "string"), dtype="string"
    )
    obs["type"] = obs["gaps"].astype("category")
    data = ad.AnnData(COUNTS, obs=obs, var=pd.DataFrame(index=pd.Index(GENES, "string")), obsm={"table": obs.copy()})
    data.raw, data.uns["deep"] = data.copy(), {"table": obs.copy(), "names": obs["id"].array}
    data = md.MuData({"rna": data}) if suffix == "h5mu" else data
    with ad.settings.override(allow_write_nullable_strings=True):
        getattr(data, f"write_{suffix}")(tmp_path / f"new.{suffix}")
    data = read_expression(tmp_path / f"new.{suffix}", backed=backed)
    with ad.settings.override(allow_write_nullable_strings=False):
        ad.io.write_elem(zarr.open_group(tmp_path / "obs.zarr", mode="w", zarr_format=2), "obs", data.obs)
        adata = data["rna"] if suffix == "h5mu" else data
        if not backed:
            adata.write_h5ad(tmp_path / "again.h5ad")
    assert (adata.obs["id"].tolist(), adata.obs["gaps"].isna().tolist()) == (list("wxyz"), [False, True, False, False])


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_big_endian_arrays(tmp_path, suffix):
    obs = pd.DataFrame({"cluster": pd.Categorical([1, 2, 1, 2]), "n": range(4)}, list("abcd"))
    adata = ad.AnnData(sparse.csr_matrix(COUNTS), obs=obs, var=pd.DataFrame(index=GENES), obsm={"spatial": XY})
    with ad.settings.override(zarr_write_format=2):
        getattr(adata, f"write_{suffix}")(path := tmp_path / f"turned.{suffix}")
    root = h5py.File(path, "r+") if suffix == "h5ad" else zarr.open_group(path, mode="r+", use_consolidated=False)
    for name in ("X/data", "X/indices", "obs/n", "obs/cluster/categories", "obsm/spatial"):
        values, attributes = root[name][:], dict(root[name].attrs)
        del root[name]
        root[name] = values.astype(values.dtype.newbyteorder(">"))
        root[name].attrs.update(attributes)
    getattr(root, "close", lambda: None)()
    check(read := read_expression(path, backed=True), "abcd")
    assert read[[3, 0]].obs.to_numpy().tolist() == [[2, 3], [1, 0]]
    adata.obs["n"] = np.arange(4, dtype=">i4") // 2
    assert encode_labels(obs_column(adata, adata, "n")).codes.tolist() == [0, 0, 1, 1]
