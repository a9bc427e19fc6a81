"""Annotate sections one after the other, and write each one's files."""

import logging
from pathlib import Path

import numpy as np
import scvi
from anndata import AnnData

from markermap import tl
from markermap.cli._cell_files import identities, write_groups
from markermap.cli._console import forget_all_but, one_line
from markermap.cli._csv import write_csv
from markermap.cli._estimates import abilities, load_model, why_no_genes
from markermap.cli._missing import Missing, find_in
from markermap.cli._options import MISSING_GENES, Options, chosen
from markermap.cli._report import describe_run
from markermap.cli._sections import Inputs
from markermap.cli._status import stage
from markermap.cli._summaries import describe_section
from markermap.data import find_positions, readable_names, still_backed_by_its_file
from markermap.model import MarkerMap
from markermap.report.pages import Overview, write_section

_OF_THE_REFERENCE = (
    *("labels_key", "batch_key", "parent_key", "target_keys", "unlabeled_category"),
    *("reference_layer", "reference_scale"),
)


class Annotator:
    """One run of `annotate`. Sections that measured the same genes share a model."""

    def __init__(self, inputs: Inputs, options: Options) -> None:
        scvi.settings.verbosity = logging.WARNING
        self._inputs, self._options = inputs, options
        self._saved = load_model(options.data, options.accelerator) if inputs.reference is None else None
        self._trained: dict[frozenset[str], MarkerMap] = {}
        self._key = "markermap" if self._saved is None else self._saved.init_params_["non_kwargs"]["key_added"]
        self._overview = Overview(self._key)
        self._reading = chosen(options, "layer", "section_key", "rescale", "scale")
        self._imputes = options.impute or options.zarr or inputs.genes is not None
        if self._saved is not None:
            self._check_model(self._saved)

    def run(self, path: Path, folder: Path, name: str) -> list[str]:
        """Write a section's files to `folder`, and return a summary. `name` is empty unless there are several."""
        of = f" {one_line(name)}" * bool(name)
        if self._overview.names:
            forget_all_but(self._inputs.notes)
        with stage(f"Reading{of}"):
            section = self._inputs.section(path)
            positions = find_positions(section, section, section_key=self._options.section_key)
        with stage(f"Labelling{of or ' the cells'}"):
            model = self._label(section)
        folder.mkdir(exist_ok=True)
        if self._saved is None:
            # Labelling puts training off, since it seldom needs the network.
            with stage("Training the model for later runs"):
                model.save(folder / "model")
        with stage(f"Writing{of or ' the results'}"):
            self._write_tables(section, positions, model, folder)
            findings = section.uns[f"{self._key}_section"]["findings"]["text"].tolist()
            run = describe_run(path.resolve().name, self._options, shown=findings)
            write_section(folder / "report.html", run, section, self._key)
            with still_backed_by_its_file(section):
                section.write_h5ad(folder / "section.h5ad")
        if self._imputes:
            with stage(f"Imputing{of}"):
                self._impute(section, model, folder)
        if name:
            self._overview.add(name, section)
        return [f"{one_line(name)}: " * bool(name) + line for line in describe_section(section, self._key)]

    def write_overview(self, folder: Path) -> None:
        """Write the table and the page that set the sections side by side."""
        forget_all_but(self._inputs.notes)
        write_csv(self._overview.counts(), folder / "composition.csv")
        source = f"{len(self._overview.names)} sections"
        self._overview.write(folder / "report.html", describe_run(source, self._options))

    def _check_model(self, model: MarkerMap) -> None:
        can = abilities(model)
        if not can & {"labels", "targets"}:
            raise ValueError("The model was trained without labels, so it cannot label cells. Use `markermap impute`.")
        if self._imputes and "genes" not in can:
            raise ValueError(
                f"{why_no_genes(model)}, so it estimates no genes. Leave out --impute, --genes and --zarr."
            )

    def _label(self, section: AnnData) -> MarkerMap:
        options, genes = self._options, frozenset(section.var_names)
        scvi.settings.seed = options.seed
        if (model := self._saved or self._trained.get(genes)) is not None:
            model.annotate(section, min_counts=options.min_counts, **self._reading)
            return model
        settings = chosen(options, *_OF_THE_REFERENCE, "min_counts", "accelerator") | self._reading
        model = tl.annotate(section, self._inputs.reference, enable_progress_bar=False, **settings)
        return self._trained.setdefault(genes, model)

    def _write_tables(self, section: AnnData, positions: np.ndarray | None, model: MarkerMap, folder: Path) -> None:
        obs, key, record = section.obs, self._key, section.uns[f"{self._key}_section"]
        cells = identities(section, self._options.section_key)
        if positions is not None:
            cells = cells.assign(x=positions[:, 0], y=positions[:, 1])
        for name in (name for name in obs if str(name).startswith(f"{key}_")):
            cells[name] = (obs[name].astype(float).round(6) if obs[name].dtype.kind == "f" else obs[name]).array
        write_csv(cells, folder / "cells.csv", digits=10)
        write_groups(section, key, self._options.section_key, folder)
        if "types" in record:
            write_csv(record["types"], folder / "types.csv")

        markers, missing = model.get_markers(), Missing()
        symbols = dict(zip(markers.index, readable_names(markers), strict=True))
        write_csv(record["probes"].set_index("gene").rename(index=symbols), folder / "probes.csv")
        if (known := self._inputs.known) is None:
            missing.add([symbols[gene] for gene in find_in(markers, section.var).absent], section.var, "model")
        else:
            missing.add(find_in(section.var, known).absent, known, "section")
        missing.write(folder / MISSING_GENES)

    def _impute(self, section: AnnData, model: MarkerMap, folder: Path) -> None:
        store = folder / "imputed.zarr" if self._options.zarr else None
        result = model.impute(section, genes=self._inputs.genes, keep_measured=True, store=store, **self._reading)
        if store is None:
            result.write_h5ad(folder / "imputed.h5ad")
