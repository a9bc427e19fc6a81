import json
import pickletools
import zipfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import torch

import markermap as mm

MarkerMap = mm.model.MarkerMap
SAVED = Path(__file__).parent / "saved"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("without", [False, None])
def test_a_loaded_model_needs_no_reference(model, query, tmp_path, without, capfd):
    model.save(tmp_path / "m")
    loaded = MarkerMap.load(tmp_path / "m", adata=without)
    assert "".join(capfd.readouterr()) == ""
    pd.testing.assert_frame_equal(loaded.predict(query, soft=True), model.predict(query, soft=True))
    np.testing.assert_array_equal(loaded.impute(query).X, model.impute(query).X)
    pd.testing.assert_frame_equal(loaded.get_markers(), model.get_markers())
    pd.testing.assert_frame_equal(loaded.history["train_loss"], model.history["train_loss"])
    assert loaded.adata is None
    with pytest.raises(ValueError, match="adata=reference"):
        loaded.get_substitutes(model.get_markers().index[0])
    loaded.save(tmp_path / "again")
    assert MarkerMap.load(tmp_path / "again").predict(query).equals(model.predict(query))


def test_loading_with_the_reference(model, adata, query, panel, tmp_path):
    model.save(tmp_path / "m", prefix="x_", save_anndata=True)
    for reference in (None, adata):
        loaded = MarkerMap.load(tmp_path / "m", reference, prefix="x_")
        pd.testing.assert_frame_equal(loaded.get_substitutes(panel[0]), model.get_substitutes(panel[0]))
    loaded.train(1, enable_progress_bar=False)
    assert adata.var["markermap_selected"].sum() == 12
    with pytest.warns(UserWarning, match="var_names"), pytest.raises(ValueError, match="adata=False"):
        MarkerMap.load(tmp_path / "m", query, prefix="x_")


def test_saving_backed_data_leaves_it_usable_and_old_data_is_not_attached(adata, train, tmp_path):
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    model = train(backed)
    model.save(tmp_path / "m", save_anndata=True)
    assert backed.filename == tmp_path / "a.h5ad"
    assert MarkerMap.load(tmp_path / "m").predict().tolist() == model.predict().tolist()
    model.save(tmp_path / "m", overwrite=True)
    assert MarkerMap.load(tmp_path / "m").adata is None


def test_a_save_names_no_class_that_another_release_might_lack(adata, train, tmp_path):
    adata.obs["donor"] = np.arange(600) % 2
    options = {"include": adata.var_names[:2], "prior": pd.Series({"gene5": 1.0}), "budget": np.float64(99)}
    train(adata, batch_key="donor", **options).save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m" / "model.pt") as archive:
        pickled = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    modules = {text.split()[0].split(".")[0] for code, text, _ in pickletools.genops(pickled) if code.name == "GLOBAL"}
    assert {"numpy", "torch"} <= modules <= {"numpy", "torch", "collections", "_codecs", "__builtin__"}


def test_a_failed_save_leaves_the_old_model_and_other_files(model, query, tmp_path, monkeypatch):
    model.save(tmp_path / "m")
    (tmp_path / "m" / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="overwrite=True"):
        model.save(tmp_path / "m")
    model.save(tmp_path / "m", overwrite=True)

    def fill_the_disk(content, path):
        Path(path).write_bytes(b"half")
        raise OSError("No space left")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    for name in ("m", "new"):
        with pytest.raises(OSError, match="No space"):
            model.save(tmp_path / name, overwrite=True)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["m", "model.pt", "notes.txt"]
    assert MarkerMap.load(tmp_path / "m").predict(query).equals(model.predict(query))


def test_newer_damaged_and_absent_models_are_refused(model, tmp_path):
    model.save(tmp_path / "m")
    file = tmp_path / "m" / "model.pt"
    content = torch.load(file, weights_only=False)
    content["attr_dict"]["registry_"]["markermap_format"] += 1
    content["attr_dict"]["init_params_"]["non_kwargs"]["from_the_future"] = 1
    torch.save(content, file)
    with pytest.raises(ValueError, match="Upgrade markermap-scvi"):
        MarkerMap.load(tmp_path / "m")
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        MarkerMap.load(tmp_path / "m")
    with pytest.raises(FileNotFoundError, match=r"no model\.pt"):
        MarkerMap.load(tmp_path)


@pytest.mark.parametrize("name", ["format1_counts_scvi1.4", "format1_log_scvi1.5"])
def test_released_models_open_and_give_the_same_results(name):
    expected = json.loads((SAVED / name / "expected.json").read_text())
    model = MarkerMap.load(SAVED / name, adata=False)
    query = ad.AnnData(np.array(expected["query"], np.float32), var=pd.DataFrame(index=expected["panel"]))
    imputed = model.impute(query, interval=0.9)
    assert model.get_markers().index.tolist() == expected["panel"]
    assert model.predict(query).tolist() == expected["labels"]
    results = {
        "probabilities": model.predict(query, soft=True),
        "latent": model.get_latent_representation(query),
        "imputed": imputed.X,
        "upper": imputed.layers["upper"],
        "curve": model.get_size_curve(),
    }
    for key, values in results.items():
        np.testing.assert_allclose(values, expected[key], rtol=2e-3, atol=2e-3, err_msg=key)
