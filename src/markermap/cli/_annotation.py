"""Annotate sections one after the other, and write each one's files."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import scvi
from anndata import AnnData

from markermap import tl
from markermap._messages import listing
from markermap.cli._console import forget_all_but, one_line
from markermap.cli._csv import write_csv, write_groups
from markermap.cli._estimates import load_model
from markermap.cli._missing import Missing, find_in
from markermap.cli._options import MISSING_GENES, Options
from markermap.cli._report import describe_run
from markermap.cli._sections import Inputs
from markermap.cli._status import stage
from markermap.cli._summaries import describe_labels
from markermap.data import readable_names, still_backed_by_its_file
from markermap.model import MarkerMap
from markermap.report.pages import Overview, write_section


class Annotator:
    """One run of `annotate`. Sections that measured the same genes share a model."""

    def __init__(self, inputs: Inputs, options: Options) -> None:
        scvi.settings.verbosity = logging.WARNING
        self._inputs, self._options = inputs, options
        self._saved = load_model(options.data, options.accelerator) if inputs.reference is None else None
        self._trained: dict[frozenset[str], MarkerMap] = {}
        self._key = "markermap" if self._saved is None else self._saved.init_params_["non_kwargs"]["key_added"]
        self._overview = Overview(self._key)
        self._reading: dict[str, Any] = {
            "layer": options.layer,
            "section_key": options.section_key,
            "rescale": "auto" if options.rescale is None else options.rescale,
        }
        self._imputes = options.impute or options.zarr or inputs.genes is not None
        if self._saved is not None:
            self._check_model(self._saved)

    def run(self, path: Path, folder: Path, name: str) -> str:
        """Write a section's files to `folder`, and return a summary. `name` is empty unless there are several."""
        of = f" {one_line(name)}" * bool(name)
        if self._overview.names:
            forget_all_but(self._inputs.notes)
        with stage(f"Reading{of}"):
            section = self._inputs.section(path)
        with stage(f"Labelling{of or ' the cells'}"):
            model = self._label(section)
        folder.mkdir(exist_ok=True)
        with stage(f"Writing{of or ' the results'}"):
            self._write_tables(section, model, folder)
            write_section(
                folder / "report.html",
                describe_run(path.resolve().name, self._options),
                section,
                self._key,
            )
            with still_backed_by_its_file(section):
                section.write_h5ad(folder / "section.h5ad")
            if self._saved is None:
                model.save(folder / "model")
        if self._imputes:
            with stage(f"Imputing{of}"):
                self._impute(section, model, folder)
        if name:
            self._overview.add(name, section)
        obs, key = section.obs, self._key
        if f"{key}_label" in obs:
            summary = describe_labels(obs[f"{key}_label"], obs[f"{key}_confidence"])
        else:
            summary = f"Estimated {listing(section.uns[f'{key}_section']['targets'])} in {len(obs):,} cells."
        return f"{one_line(name)}: " * bool(name) + summary

    def write_overview(self, folder: Path) -> None:
        """Write the table and the page that set the sections side by side."""
        forget_all_but(self._inputs.notes)
        write_csv(self._overview.counts(), folder / "composition.csv")
        source = f"{len(self._overview.names)} sections"
        self._overview.write(folder / "report.html", describe_run(source, self._options))

    def _check_model(self, model: MarkerMap) -> None:
        scores = model.get_performance()
        if "accuracy" not in scores and scores.filter(regex="^r2_").empty:
            raise ValueError("The model was trained without labels, so it cannot label cells. Use `markermap impute`.")
        if self._imputes and "structure_r2" not in scores:
            raise ValueError("A model with --alpha 0 estimates no genes. Leave out --impute, --genes and --zarr.")

    def _label(self, section: AnnData) -> MarkerMap:
        options, genes = self._options, frozenset(section.var_names)
        scvi.settings.seed = options.seed
        if (model := self._saved or self._trained.get(genes)) is not None:
            model.annotate(section, min_counts=options.min_counts, **self._reading)
            return model
        model = self._trained[genes] = tl.annotate(
            section,
            self._inputs.reference,
            labels_key=options.labels_key,
            reference_layer=options.reference_layer,
            batch_key=options.batch_key,
            parent_key=options.parent_key,
            target_keys=options.target_keys,
            unlabeled_category=options.unlabeled_category,
            min_counts=options.min_counts,
            accelerator=options.accelerator,
            enable_progress_bar=False,
            **self._reading,
        )
        return model

    def _write_tables(self, section: AnnData, model: MarkerMap, folder: Path) -> None:
        obs, key = section.obs, self._key
        results = obs[[name for name in obs if str(name).startswith(f"{key}_")]]
        cells = results.astype(dict.fromkeys(results.select_dtypes("floating"), float)).round(6)
        if "spatial" in section.obsm:
            for axis, values in zip("yx", np.asarray(section.obsm["spatial"], float)[:, 1::-1].T, strict=False):
                cells.insert(0, axis, values)
        if self._options.section_key is not None:
            cells.insert(0, "section", obs[self._options.section_key].array)
        write_csv(cells.rename_axis("cell"), folder / "cells.csv", digits=10)
        # SpatialData numbers a table's rows, and keeps the instrument's ids in this column.
        has_ids = "cell_id" in obs and obs["cell_id"].is_unique and obs["cell_id"].notna().all()
        for column, name in ((f"{key}_label", "cell_groups.csv"), (f"{key}_parent", "parent_groups.csv")):
            if column in obs:
                write_groups(obs[column].set_axis(obs["cell_id"] if has_ids else obs.index), folder / name)

        markers, missing = model.get_markers(), Missing()
        symbols = dict(zip(markers.index, readable_names(markers), strict=True))
        write_csv(
            section.uns[f"{key}_section"]["probes"].set_index("gene").rename(index=symbols), folder / "probes.csv"
        )
        if (reference := self._inputs.reference) is None:
            missing.add([symbols[gene] for gene in find_in(markers, section.var).absent], section.var, "model")
        else:
            missing.add(find_in(section.var, reference.var).absent, reference.var, "section")
        missing.write(folder / MISSING_GENES)

    def _impute(self, section: AnnData, model: MarkerMap, folder: Path) -> None:
        store = folder / "imputed.zarr" if self._options.zarr else None
        result = model.impute(section, genes=self._inputs.genes, keep_measured=True, store=store, **self._reading)
        if store is None:
            result.write_h5ad(folder / "imputed.h5ad")
