"""Label a query, impute it, and write the result in the format that its name asks for."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

import pandas as pd
import scvi
from anndata import AnnData

from markermap import model as models
from markermap.cli._cell_files import identities
from markermap.cli._console import say
from markermap.cli._csv import write_csv
from markermap.cli._options import Options, chosen
from markermap.cli._summaries import describe_labels
from markermap.data import replace_annotation

_LABEL, _CONFIDENCE = "markermap_label", "markermap_confidence"
# A table is written from this store, which lies beside its draft for as long as that takes.
_SCRATCH = "values.zarr"


def write_estimates(query: AnnData, genes: list[str] | None, path: Path, options: Options) -> str:
    """Write labels and expression, or whichever of them the model gives, and return a summary."""
    model, suffix = load_model(options.model, options.accelerator), path.suffix.lower()
    shared = chosen(options, "layer", "section_key", "rescale", "scale")
    can_label, can_impute = (each in abilities(model) for each in ("labels", "genes"))
    if options.labels_only and not can_label:
        raise ValueError("The model was trained without labels, so it cannot label cells. Leave --labels-only out.")
    # Asking a model for genes that it cannot give is left to raise the library's error.
    imputes = (
        (can_impute and not options.labels_only)
        or genes is not None
        or options.interval is not None
        or options.keep_measured
    )

    lines, labels = [], identities(query, options.section_key)
    # Results of an earlier run must not pass for this model's.
    replace_annotation(query, "markermap")
    query.obs = query.obs.drop(columns=[_LABEL, _CONFIDENCE], errors="ignore")
    if can_label:
        probabilities = model.predict(query, soft=True, **shared)
        best = pd.Categorical.from_codes(probabilities.to_numpy().argmax(axis=1), probabilities.columns)
        for table in (query.obs, labels):
            table[_LABEL], table[_CONFIDENCE] = best, probabilities.to_numpy().max(axis=1)
        lines.append(describe_labels(labels[_LABEL].value_counts(), labels[_CONFIDENCE]))

    result, matrices = query, {}
    if imputes:
        store = {".h5ad": None, ".zarr": path}.get(suffix, path.with_name(_SCRATCH))
        result = model.impute(
            query, genes=genes, interval=options.interval, store=store, keep_measured=options.keep_measured, **shared
        )
        bounds = ("lower", "upper") if options.interval else ()
        matrices = {"": result.X} | {f"_{name}": result.layers[name] for name in bounds}
        n_measured = result.var.filter(regex="_measured$").to_numpy().sum()
        lines.append(f"Estimated {result.n_vars - n_measured:,} genes, beside {n_measured:,} that were measured.")
    elif not options.labels_only:
        say(f"{why_no_genes(model)}, so it labels cells and estimates no genes.")

    if suffix == ".h5ad":
        result.write_h5ad(path)
    elif suffix != ".zarr":
        write_csv(labels, path, matrices, result.var_names)
        if imputes:
            shutil.rmtree(path.with_name(_SCRATCH))
    elif not imputes:
        result.write_zarr(path)
    return "\n".join(lines)


def abilities(model: models.MarkerMap) -> set[str]:
    """Return which of "labels", "targets" and "genes" a model gives."""
    if model.from_profiles:
        return {"labels"}
    scores = model.get_performance().index
    patterns = {"labels": "accuracy$", "targets": "r2_", "genes": "structure_r2$"}
    return {name for name, pattern in patterns.items() if scores.str.match(pattern).any()}


def why_no_genes(model: models.MarkerMap) -> str:
    """Say what kind of model this is."""
    return "The model was made from mean profiles" if model.from_profiles else "The model was trained with --alpha 0"


def load_model(file: Path, accelerator: str) -> models.MarkerMap:
    """Open a saved model of any of our classes, without its reference."""
    scvi.settings.verbosity = logging.WARNING
    kind, prefix = models.MarkerMap, file.name.removesuffix("model.pt")
    with suppress(Exception):  # `load` says what is wrong with the file.
        kind = getattr(models, kind.load_registry(str(file.parent), prefix)["model_name"])
    return kind.load(file.parent, adata=False, accelerator=accelerator, prefix=prefix)
