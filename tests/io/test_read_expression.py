import gzip

import anndata as ad
import h5py
import mudata as md
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

from markermap.data import read_dense
from markermap.io import read_expression, read_header, read_measured_genes

pytestmark = pytest.mark.filterwarnings("ignore:.*not unique", "ignore:.*[Zz]arr")

COUNTS = np.array([[0, 1.5, 2, 0], [3, 0, 1234, 1], [0, 0, 6, 7]], dtype=np.float32)
FRAME = pd.DataFrame(COUNTS, index=["s1", "007", "s3"], columns=["CD3E", "NA", "MS4A1", "LYZ"])


def values(adata, layer=None):
    return read_dense(adata.layers[layer] if layer else adata.X, np.arange(adata.n_vars)).tolist()


def rewritten(adata, folder):
    adata.write_h5ad(folder / "rewritten.h5ad")
    return ad.read_h5ad(folder / "rewritten.h5ad")


def example(genes=FRAME.columns):
    obs = pd.DataFrame({"type": pd.Categorical(["B", "T", "B"])}, index=FRAME.index)
    return ad.AnnData(sparse.csr_matrix(COUNTS), obs=obs, var=pd.DataFrame(index=genes), layers={"twice": 2 * COUNTS})


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_expression(path, **options)

    return read


FORMS = {
    "csv": lambda frame: frame.to_csv(),
    "gzipped tsv": lambda frame: gzip.compress(frame.to_csv(sep="\t").encode()),
    "decimal commas": lambda frame: frame.to_csv(sep=";", decimal=",").encode("utf-8-sig"),
    "write.table": lambda frame: frame.to_csv(sep=" ", index_label=False, quoting=2),
    "title": lambda frame: "Counts, run 2\n\n" + frame.to_csv(lineterminator=",\r"),
    "names last": lambda frame: frame.assign(**{" ": frame.index}).to_csv(index=False),
    "totals": lambda frame: pd.concat([frame, frame.sum().to_frame("Total").T]).assign(Total=1).to_csv(),
}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_table_either_way_round(read, tmp_path, form, transposed):
    adata = rewritten(read(FORMS[form](FRAME.T if transposed else FRAME)), tmp_path)
    assert adata.to_df().to_dict() == FRAME.to_dict()


@pytest.mark.parametrize(
    ("content", "shape"),
    [
        ("gene,a,b\nu,1,2\n", (2, 1)),
        ("cell,a,b\n17,1,2\n", (1, 2)),
        (",AAACCTGAGAAG-1,AAACCTGAGCCT-1\nu,1,2\n", (2, 1)),
        (",0,1\nENSMUSG00000000001,1,2\n", (2, 1)),
        ("CD3E,MS4A1,LYZ\n0,1,2\n0,3,4\n", (2, 3)),
    ],
)
def test_orientation_follows_the_names(read, content, shape):
    assert read(content).shape == shape


@pytest.mark.parametrize("content", [",a,b,c\nu,1,2,3\nv,4,5,6\n", "gene,CD4,CD8A,CD19\nu,1,2,3\nv,4,5,6\n"])
def test_absent_or_conflicting_evidence_is_asked_about(read, content):
    with pytest.raises(ValueError, match=r"Set `orientation` .*rows \('u', 'v'\)"):
        read(content)
    assert values(read(content, orientation="cells-by-genes")) == [[1, 2, 3], [4, 5, 6]]
    assert values(read(content, orientation="genes-by-cells")) == [[1, 4], [2, 5], [3, 6]]


def test_annotations_and_controls_are_not_genes(read):
    adata = read("fov,cell_ID,BLNK,Blank-1,NegPrb3,Negr1,cluster,kind\n1,1,5,1,1,2,0,B\n1,2,6,0,0,3,1,T\n")
    assert adata.to_df().to_dict() == {"BLNK": {"1": 5, "2": 6}, "Negr1": {"1": 2, "2": 3}}
    assert adata.obs.to_dict("list") == {"fov": [1, 1], "cell_ID": [1, 2], "cluster": [0, 1], "kind": ["B", "T"]}


def test_dates_in_a_table_are_reported_and_kept_apart(read):
    with pytest.warns(UserWarning, match="'1-Mar' may have been MARCH1"):
        adata = read('"","gene","a","b"\n"1","1-Mar",1,2\n"2","1-Mar",3,4\n"3","CD4",5,6\n')
    assert adata.to_df().loc["a"].to_dict() == {"1-Mar": 1, "1-Mar-1": 3, "CD4": 5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("gene,a,b\nu,1,2\nv,1,NA\n", "line 3: column 'b' holds 'NA'"),
        ("gene,a,b\nu,1,2\nv,,2\n", "line 3: column 'a' holds ''"),
        ("gene,a,b\nu,1,2\nv,1e99,2\n", "line 3: column 'a' holds '1e99'"),
        ("gene,a,b\nu,1,2\nv,1,2\nw,1", "line 4: there are 2 of 3 fields"),
        ("gene,a,b\nu,1,2\nv,1,2,3\nw,1,2\n", "line 3: there are 4 fields"),
        ('gene,a,b\n"u,1,2\nv",1,2\n', "line 2: .* spans several lines"),
        ("gene;a;b\nu;1.234;2\n", "'1.234' could mark decimals or thousands"),
        ('gene,a,b\nu,"1,234",2\n', "'1,234' could mark decimals or thousands"),
        ("CD4,0,1\nLYZ,2,3\n", "values where a header should be"),
        ("object,CD4,CD8A,LYZ\n1,0,1,1\n2,2,3,1\n", "'object', could be row names or values"),
        ("gene,a,b\n", "no rows of values"),
        ("CD4\nLYZ\n", "no columns of numbers"),
        ("cell,Blank-1\na,1\n", "0 genes"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_anndata_stores(tmp_path, suffix, backed):
    original, path = example(["A", "B", "A", "C"]), tmp_path / f"data.{suffix}"
    original.raw = original
    getattr(original, f"write_{suffix}")(path)
    adata = read_expression(path, backed=backed)
    assert sparse.issparse(adata.X) != backed
    for each in (adata, rewritten(adata, tmp_path)):
        assert each.var_names.tolist() == ["A", "B", "A-1", "C"]
        assert each.obs["type"].tolist() == ["B", "T", "B"]
        assert (values(each), values(each, "twice")) == (COUNTS.tolist(), (2 * COUNTS).tolist())


@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_controls_leave_stores_too(tmp_path, suffix, backed):
    getattr(example(["A", "NegControlProbe_00042", "B", "C"]), f"write_{suffix}")(tmp_path / f"data.{suffix}")
    adata = read_expression(tmp_path / f"data.{suffix}", backed=backed)
    assert values(rewritten(adata, tmp_path)) == COUNTS[:, [0, 2, 3]].tolist()


@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("suffix", ["h5mu", "zarr"])
@pytest.mark.parametrize(("last", "kept"), [("A", ["A", "B", "C", "A-1"]), ("Blank-1", ["A", "B", "C"])])
def test_mudata_stores(tmp_path, suffix, backed, last, kept):
    original = md.MuData({"rna": example(["A", "B", "C", last]), "prot": example()})
    original.obs["donor"] = [1, 2, 3]
    getattr(original, f"write_{suffix}")(tmp_path / f"data.{suffix}")
    mdata = read_expression(tmp_path / f"data.{suffix}", backed=backed)
    assert sorted(mdata.var_names) == sorted([*kept, *FRAME.columns])
    assert mdata["rna"].var_names[mdata.varmap["rna"].ravel()[mdata.var_names.get_indexer(kept)] - 1].tolist() == kept
    assert mdata.obs["donor"].tolist() == [1, 2, 3]
    assert values(mdata["rna"]) == COUNTS[:, : len(kept)].tolist()
    mdata.write_h5mu(tmp_path / "again.h5mu")
    assert values(md.read_h5mu(tmp_path / "again.h5mu")["prot"]) == COUNTS.tolist()


@pytest.fixture
def tenx(tmp_path):
    """The same features as a folder from an archive and as an .h5 file."""
    names, ids = ["nan", "TBCE", "TBCE", "CD3", "odd"], ["g1", "g2", "g3", "p1", "c1"]
    kinds = [*["Gene Expression"] * 3, "Antibody Capture", "Negative Control Probe"]
    matrix = sparse.csc_matrix(np.arange(10, dtype=np.int32).reshape(5, 2))
    mmwrite(tmp_path / "GSM1_matrix.mtx", matrix)
    features = "".join("\t".join(row) + "\n" for row in zip(ids, names, kinds, strict=True))
    (tmp_path / "GSM1_features.tsv.gz").write_bytes(gzip.compress(features.encode()))
    (tmp_path / "GSM1_barcodes.tsv").write_text("01\n02\n")
    with h5py.File(tmp_path / "run.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        file["matrix/barcodes"] = np.array(["01", "02"], dtype="S")
        genomes = ["fly", "human", "human", "", ""]
        for name, texts in {"name": names, "id": ids, "feature_type": kinds, "genome": genomes}.items():
            file[f"matrix/features/{name}"] = np.array(texts, dtype="S")
    return tmp_path


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [".", "GSM1_matrix.mtx", "run.h5"])
def test_10x_features(tenx, name):
    adata = rewritten(read_expression(tenx / name), tenx)
    assert adata.to_df().loc["02"].to_dict() == {"nan": 1, "TBCE": 3, "TBCE-1": 5}
    assert adata.var.loc["TBCE-1", ["gene_ids", "gene_symbols"]].tolist() == ["g3", "TBCE"]
    assert values(read_expression(tenx / name, feature_type="Antibody Capture")) == [[6], [7]]
    with pytest.raises(ValueError, match=r"`feature_type` to one of 'Gene Expression', 'Antibody Capture'\."):
        read_expression(tenx / name, feature_type="Peaks")


def test_10x_genomes_and_broken_folders(tenx):
    assert read_expression(tenx / "run.h5", genome="fly").var_names.tolist() == ["nan"]
    (tenx / "GSM1_barcodes.tsv").write_text("01\n")
    with pytest.raises(ValueError, match="5 features and 1 barcodes"):
        read_expression(tenx)
    (tenx / "GSM1_barcodes.tsv").unlink()
    with pytest.raises(FileNotFoundError, match="GSM1_barcodes"):
        read_expression(tenx)
    (tenx / "GSM2_matrix.mtx").touch()
    with pytest.raises(ValueError, match="several matrices"):
        read_expression(tenx)


def test_wrong_files_and_options(tmp_path):
    path = tmp_path / "data.h5ad"
    example().write_h5ad(path)
    with pytest.raises(ValueError, match="`orientation` does not apply"):
        read_expression(path, orientation="genes-by-cells")
    with pytest.raises(ValueError, match="`orientation` must be"):
        read_expression(path, orientation="rows")
    with pytest.raises(ValueError, match="holds no 10x"):
        read_expression(tmp_path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match=r"'data\.h5ad' cannot be read.*cut short"):
        read_expression(path)
    path.write_text("Not found")
    with pytest.raises(ValueError, match="not an HDF5 file"):
        read_expression(path)


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("10x_v3.h5", {}, (1107, 507)),
        ("10x_v3_mtx", {}, (1107, 507)),
        ("10x_multiple_genomes.h5", {"genome": "hg19_chr21"}, (12, 343)),
        ("legacy_pbmc68k.h5ad", {}, (700, 765)),
        ("legacy_pbmc68k.h5ad", {"backed": True}, (700, 765)),
        ("xenium_cell_feature_matrix.h5", {}, (526, 27)),
        ("merscope_liver_cell_by_gene.csv", {}, (100, 347)),
    ],
)
def test_real_files(real_data, tmp_path, recwarn, name, options, shape):
    adata = read_expression(real_data / "user_files" / name, **options)
    assert not [warning for warning in recwarn if not issubclass(warning.category, DeprecationWarning)]
    assert values(adata) == values(rewritten(adata, tmp_path))
    assert adata.shape == shape


def test_real_files_in_detail(real_data):
    folder = real_data / "user_files"
    assert read_expression(folder / "10x_v3.h5").to_df().equals(read_expression(folder / "10x_v3_mtx").to_df())
    merscope = read_expression(folder / "merscope_liver_cell_by_gene.csv")
    assert merscope.to_df().loc["103327291694389284070574461648020091166", "Pck1"] == 2
    with pytest.raises(ValueError, match="Set `genome` to one of 'another_genome', 'hg19_chr21'"):
        read_expression(folder / "10x_multiple_genomes.h5")


@pytest.mark.parametrize("backed", [False, True])
def test_seuratdisks_names_are_recovered(tmp_path, backed):
    original = example()
    original.raw = original
    original.write_h5ad(tmp_path / "data.h5ad")
    with h5py.File(tmp_path / "data.h5ad", "a") as file:
        del file["raw/var"]
        file.create_group("raw/var").create_dataset("_index", data=list(FRAME), dtype=h5py.string_dtype())
    adata = rewritten(read_expression(tmp_path / "data.h5ad", backed=backed), tmp_path)
    assert adata.raw.var_names.tolist() == list(FRAME)


def test_numbered_genes_take_the_names_that_the_file_has(tmp_path):
    original = example(list("0123"))
    original.var["feature_name"] = ["A", "B", "A", "C"]
    original.write_h5ad(tmp_path / "data.h5ad")
    assert read_expression(tmp_path / "data.h5ad").var_names.tolist() == ["A", "B", "A-1", "C"]


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_the_header_is_read_without_the_matrix(tmp_path, suffix):
    original, path = example(["A", "Blank-1", "B", "C"]), tmp_path / f"data.{suffix}"
    original.raw = original
    getattr(original, f"write_{suffix}")(path)
    header = read_header(path)
    assert (*header[:2], header.var.index.tolist()) == (["type"], ["twice"], ["A", "B", "C"])
    FRAME.to_csv(tmp_path / "counts.csv")
    assert read_header(tmp_path / "counts.csv") is None


@pytest.mark.parametrize(
    "name", ["xenium_folder", "merscope_folder", "cosmx_folder", "10x_v3_mtx", "legacy_pbmc68k.h5ad"]
)
def test_the_genes_alone_are_those_of_the_whole(real_data, name):
    path = real_data / "user_files" / name
    assert read_measured_genes(path).index.tolist() == read_expression(path).var_names.tolist()
