"""One function for both reports."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from markermap._files import staged
from markermap._messages import listing, only_warnings_from
from markermap.data import (
    Data,
    as_frame,
    encode_labels,
    gene_list,
    get_matrix,
    get_modality,
    is_gene,
    is_spatialdata,
    match_genes,
    obs_column,
    read_panel,
)
from markermap.report.pages import Design, Run, write_design, write_section
from markermap.tl.comparison import Labelled, Rules, compare

if TYPE_CHECKING:
    from markermap.model import MarkerMap

_MAKER = "mm.report.write"
_NOT_SETTINGS = ("version", "reference_fit", "reference_fits")


def write(
    result: "MarkerMap | Data",
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    stability: bool = False,
    key: str = "markermap",
    modality: str | None = None,
) -> None:
    """Write the report on a model's panel, or on an annotated section, as one HTML file that needs nothing else.

    These are the pages that `markermap select` and `markermap annotate` write. The file appears whole or not at all,
    and replaces any that is there. Neither the model nor the data is changed.

    Parameters
    ----------
    result
        A trained model, for the design report: each gene with its reasons and substitutes, the types that the panel
        fails, the size curve, expression load and correlations. If the model was trained with labelled test cells (as
        with `train_size=0.7, validation_size=0.1`), the panel is scored on them beside a Wilcoxon and a random one.
        A model that was loaded without its reference gives a shorter page.

        Or a section that :meth:`~markermap.model.MarkerMap.annotate` has labelled, for the section report: whether
        the reference fits, which types are there and which cannot be told apart, a map to explore, each type's
        evidence, the probes, and the check of imputation. If the cells would take the file past 15 MB, as a few
        million do, the map draws a random sample and says so.
    path
        The file, whose name ends in `.html`.
    title
        The name of the data, for the top of the page.
    stability
        For a model, add the results of :meth:`~markermap.model.MarkerMap.get_stability`, which takes some time.
    key
        For a section, the `key_added` of the model that annotated it.
    modality
        For a section in a MuData or a SpatialData, its modality or table; by default the one that was annotated.

    Examples
    --------
    >>> mm.report.write(model, "panel.html")
    >>> model.annotate(section)
    >>> mm.report.write(section, "section.html", title="Breast, slide 2")
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("Pass the model or the section first, and then the file's name.")
    if Path(path).suffix.lower() not in (".html", ".htm") or Path(path).expanduser().is_dir():
        raise ValueError(f"A report is one HTML file, so {str(path)!r} will not do. End its name in '.html'.")
    if hasattr(result, "get_markers"):
        settings, (design, adata, notes) = _settings(result), _examine(result)
        settings |= {
            "scale": settings["scale"] if adata is None else adata.uns["markermap"].get("scale", settings["scale"])
        }
        design = replace(design, stability=result.get_stability()) if stability else design
        with staged(path) as draft:
            write_design(draft, Run(title, _MAKER, _as_text(settings), notes), design, settings, adata)
        return
    if modality is None:
        parts = result.tables if is_spatialdata(result) else getattr(result, "mod", {})
        annotated = [name for name, each in parts.items() if f"{key}_section" in each.uns]
        modality = annotated[0] if len(annotated) == 1 else None
    section = get_modality(result, modality)
    if f"{key}_section" not in section.uns or f"{key}_status" not in section.obs:
        raise ValueError(
            f"These cells have no annotation under {key!r}. Run `model.annotate` or `mm.tl.annotate` on them first, "
            "or pass the model itself for a report on its panel."
        )
    record = section.uns[f"{key}_section"]
    if section.n_obs != (n_annotated := record["sections"]["n_cells"].sum()):
        raise ValueError(
            f"There are {section.n_obs:,} cells here, but {n_annotated:,} were annotated, and the record is of those. "
            "Annotate these cells again, or pass them all."
        )
    scalars = {name: value for name, value in record.items() if np.isscalar(value) and name not in _NOT_SETTINGS}
    with staged(path) as draft:
        write_section(draft, Run(title, _MAKER, _as_text(scalars)), result, key, modality=modality)


def _settings(model: Any) -> dict[str, Any]:
    return model.registry_["setup_args"] | model.init_params_["non_kwargs"]


def _examine(model: Any) -> tuple[Design, AnnData | None, list[str]]:
    """Return what can be found out about the panel, the reference as the page reads it, and notes on what cannot."""
    genes = model.get_markers().index.tolist()
    if model.adata is None:
        return (
            Design(model),
            None,
            ["The model was loaded without its reference, so the parts that need it are missing."],
        )
    adata, settings = _reference(model, genes), _settings(model)
    try:
        substitutes = model.get_substitutes()
    except ValueError:
        note = "These are not the very cells that the model was trained on, so some parts are missing."
        return Design(model), adata, [note]
    record, comparison = adata.uns["markermap"], None
    if "labels_key" in record and "accuracy" in model.get_performance():
        cells = Labelled.of(
            adata, adata, None, record["labels_key"], record.get("parent_key"), settings["unlabeled_category"]
        )
        test = np.sort(np.asarray([] if model.test_indices is None else model.test_indices, np.int64))
        if (cells.labels.codes[test] >= 0).any():
            markers, var = model.get_markers(), adata.var
            is_candidate = is_gene(var) if settings.get("candidates") is None else _mask(settings["candidates"], var)
            is_barred = _mask(settings["exclude"], var) | ~is_candidate
            included = markers.index[markers["forced"]].tolist()
            rules = Rules(included, var.index[is_barred].difference(included).tolist(), settings["scale"])
            with only_warnings_from("markermap"):
                comparison = compare(cells, {"MarkerMap": genes}, test, int(record.get("seed", 0)), rules)
    return Design(model, comparison, substitutes=substitutes), adata, []


def _mask(genes: Any, var: pd.DataFrame) -> np.ndarray:
    """Return the genes that a setting names, or that the column which it names marks."""
    if isinstance(genes, str) and genes in var:
        return var[genes].isin([True]).to_numpy()
    names = gene_list([] if genes is None else genes)
    return np.isin(np.arange(len(var)), match_genes(names, var, any_feature=True).found)


def _reference(model: Any, genes: list[str]) -> AnnData:
    """Return the reference's matrix with its labels, and with the record of the panel if that is still this model's."""
    fields, settings = model.registry_["field_registries"], _settings(model)
    source, key = get_modality(model.adata, fields["X"]["data_registry"].get("mod_key")), settings["key_added"]
    var, record = as_frame(source.var).copy(), dict[str, Any]()
    var = var.drop(columns=["markermap_rank", "markermap_r2"], errors="ignore")
    if f"{key}_rank" in source.var and read_panel(source, key) == genes:
        record = {
            name: value
            for name, value in source.uns.get(key, {}).items()
            if name in ("load", "budget", "scale", "seed")
        }
        for name in ("rank", "r2"):
            if f"{key}_{name}" in source.var:
                var[f"markermap_{name}"] = np.asarray(source.var[f"{key}_{name}"])
    obs, uns = pd.DataFrame(index=pd.RangeIndex(source.n_obs).astype(str)), dict[str, Any](markermap=record)
    if (column := fields["labels"]["state_registry"].get("original_key")) is not None:
        labels = obs_column(model.adata, source, column)
        codes, classes = encode_labels(labels, settings["unlabeled_category"])
        if classes:
            obs[column], record["labels_key"] = pd.Categorical.from_codes(codes, classes), column
        stored = dict(
            zip(getattr(labels.dtype, "categories", ()), source.uns.get(f"{column}_colors", ()), strict=False)
        )
        if classes and stored.keys() >= set(classes):
            uns[f"{column}_colors"] = [stored[name] for name in classes]
    if (column := fields.get("parent", {}).get("state_registry", {}).get("original_key")) is not None:
        obs[column], record["parent_key"] = obs_column(model.adata, source, column).array, column
    return AnnData(get_matrix(source, settings["layer"]), obs=obs, var=var, uns=uns)


def _as_text(settings: Mapping[str, Any]) -> dict[str, str]:
    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            value = [f"{name}: {each}" for name, each in value.items()]
        return listing(value, 20) if isinstance(value, list | tuple) else str(value)

    return {name: text(value) for name, value in settings.items() if value is not None}
