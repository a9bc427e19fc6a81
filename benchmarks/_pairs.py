"""Pairs of a single-cell reference and a section of the same tissue from another platform."""

import os
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import markermap as mm

LABEL = "cell_type"
# A reference's file, a section's, and the column of types that they share.
FILES = {
    "osmFISH": ("tissue/osmfish_reference", "tissue/osmfish_section", "shared_type"),
    "MERFISH": ("tissue/merfish_reference", "tissue/merfish_section", "shared_type"),
    "Xenium": ("tissue/xenium_reference", "tissue/xenium_section", "shared_type"),
    "STARmap": ("tissue/starmap_reference", "tissue/starmap_section", "shared_type"),
    "seqFISH+": ("tissue/seqfish_reference", "tissue/seqfish_section", "shared_type"),
    "STARmap, nuclei": ("cortex_snareseq", "spatial_starmap_visp", "cell_class"),
}
# Whole references under their studies' own labels, many of which the section lacks.
ATLASES = {"Ileum": "ileum", "Lung": "lung", "MERFISH": "merfish", "Xenium": "xenium"}
_WIDEST_PANEL, _NARROWED_PANEL = 400, 200


@dataclass(frozen=True)
class Pair:
    """The section holds no labels. They are in `truth`, for scoring, and missing where the reference has no match."""

    reference: ad.AnnData
    section: ad.AnnData
    truth: pd.Series

    def measuring(self, genes) -> "Pair":
        """Return the pair with only these genes in the section."""
        return replace(self, section=self.section[:, list(genes)].copy())

    def with_cells(self, kept) -> "Pair":
        """Return the pair with only some of the section's cells."""
        return replace(self, section=self.section[np.asarray(kept)].copy(), truth=self.truth[np.asarray(kept)])

    def without_type(self, name: str) -> "Pair":
        """Return the pair with one type taken out of the reference."""
        return replace(self, reference=self.reference[self.reference.obs[LABEL] != name].copy())


def data_path(file: str) -> Path:
    """Return where a file of the folder of real data is."""
    if not (folder := os.environ.get("MARKERMAP_TEST_DATA")):
        sys.exit("Set MARKERMAP_TEST_DATA to the folder of real data; docs/benchmarks.md says what it holds.")
    return Path(folder, file)


def read_cells(file: str) -> ad.AnnData:
    return ad.read_h5ad(data_path(f"{file}.h5ad"))


@cache
def read_pair(name: str) -> Pair:
    """Return the labelled reference cells with all their genes, and the section with those that vary among them."""
    *files, column = FILES[name]
    reference, section = map(read_cells, files)
    return _paired(reference[reference.obs[column].notna()].copy(), column, section, column)


def read_atlas(name: str) -> tuple[Pair, pd.Series]:
    """Return a pair whose reference keeps every cell and its finest labels, and the shared type of each such label."""
    reference, section = (read_cells(f"tissue/{ATLASES[name]}_{side}") for side in ("reference", "section"))
    shared = reference.obs.astype(object).groupby("cell_type")["shared_type"].first()
    return _paired(reference, "cell_type", section, "shared_type"), shared


def _paired(reference: ad.AnnData, labels: str, section: ad.AnnData, column: str) -> Pair:
    reference.obs = pd.DataFrame({LABEL: reference.obs[labels].astype(str).astype("category")})
    varies = (reference.X.max(axis=0) - reference.X.min(axis=0)).toarray().ravel() > 0
    truth = section.obs[column].astype(object)
    section.obs = section.obs[[]]
    genes = reference.var_names[varies].intersection(section.var_names, sort=False)
    return Pair(reference, section, truth).measuring(genes)


def wilcoxon_panel(pair: Pair, n_markers: int) -> list[str]:
    """Return the measured genes that a Wilcoxon test on the reference ranks first, one type after another."""
    cells = log_normalized(pair.reference)[:, pair.section.var_names].copy()
    mm.tl.select_markers(cells, n_markers, method="wilcoxon", labels_key=LABEL)
    return cells.var["markermap_rank"].dropna().sort_values().index.tolist()


@cache
def with_given_panel(name: str) -> Pair:
    """Return a pair with only the panel's genes on both sides: the section's own, or 200 where it has over 400."""
    pair = read_pair(name)
    if pair.section.n_vars > _WIDEST_PANEL:
        pair = pair.measuring(wilcoxon_panel(pair, _NARROWED_PANEL))
    return replace(pair, reference=pair.reference[:, pair.section.var_names].copy())


def log_normalized(cells: ad.AnnData) -> ad.AnnData:
    """Return a copy whose cells are scaled to the median total and logged."""
    cells = cells.copy()
    totals = np.asarray(cells.X.sum(axis=1)).ravel()
    cells.X = cells.X.multiply(np.median(totals) / np.maximum(totals, 1)[:, None]).tocsr()
    sc.pp.log1p(cells)
    return cells
