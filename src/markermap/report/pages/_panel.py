"""The pages about a model's panel, and about given gene lists."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from markermap import pl
from markermap.data import SCALES, encode_labels
from markermap.design import failing_types
from markermap.report.pages._figures import N_DRAWN, embed
from markermap.report.pages._findings import Design
from markermap.report.pages._render import Run, render, symbols_of
from markermap.report.pages._scores import describe_by_type, describe_comparison
from markermap.report.pages._tables import gene_table, type_table
from markermap.tl.comparison import Comparison

_FEWEST_TO_CORRELATE = 10
_N_PROGRAMMES, _N_LOADS = 4, 20
_UNITS = {"counts": "counts per cell", "log": "log values", "scaled": "scaled values"}


def write_design(path: Path, run: Run, design: Design, settings: Mapping[str, Any], adata: AnnData | None) -> None:
    """Report on a model with these `settings`. `adata` is its reference, with the record in `uns["markermap"]`."""
    model, markers = design.model, design.markers
    curve, units = model.get_size_curve(), _UNITS.get(settings["scale"], "the matrix’s units")
    has_curve, symbols = bool(curve.notna().any(axis=None)), {} if adata is None else symbols_of(adata)
    content = describe_comparison(design.comparison, units)
    if adata is not None:
        content |= _describe_cells(adata, markers.index.tolist())
        if "markermap_r2" in adata.var:
            content["rebuilt"] = adata.var["markermap_r2"].drop(markers.index).dropna().rename(symbols)
    render(
        "design.html",
        path,
        run,
        design=design,
        options=settings,
        symbols=symbols,
        units=SCALES.get(settings["scale"], "the matrix’s values"),
        gene_table=gene_table(design, settings, units, symbols),
        type_table=design.types is not None and type_table(design),
        failing=None if design.types is None else failing_types(design.types),
        programmes=_programmes(design),
        advice=model.get_advice().to_dict(),
        validation=model.get_performance().dropna().to_dict(),
        size_curve=has_curve and embed(pl.size_curve, curve),
        **content,
    )


def write_lists(path: Path, run: Run, comparison: Comparison, adata: AnnData) -> None:
    """Report on the lists of a comparison. `adata.uns["markermap"]` names their labels and layer."""
    lists = {name: genes for name, genes in comparison.panels.items() if name not in comparison.baselines}
    content = describe_comparison(comparison, "the matrix’s units") | _describe_cells(adata, next(iter(lists.values())))
    content |= describe_by_type(comparison)
    shares = comparison.by_type(comparison.right)
    missed = {name: shares.index[shares[name] < 0.5].tolist() for name in lists}
    render("lists.html", path, run, lists=lists, missed=missed, symbols=symbols_of(adata), options={}, **content)


def _describe_cells(adata: AnnData, genes: list[str]) -> dict[str, Any]:
    record = adata.uns["markermap"]
    content: dict[str, Any] = {"n_cells": adata.n_obs, "n_genes": adata.n_vars, "labels_key": record.get("labels_key")}
    if content["labels_key"] is not None:
        codes, types = encode_labels(adata.obs[content["labels_key"]], record.get("unlabeled_category"))
        content |= {"n_types": len(types), "n_unlabelled": (codes < 0).sum()}
        content["expression"] = embed(pl.dotplot, adata, genes, n_genes=N_DRAWN, n_types=N_DRAWN)
    if "load" in record:
        content["load"] = embed(pl.expression_load, adata, n_types=_N_LOADS)
        content["heaviest"] = max(zip(record["load"]["values"], record["load"]["types"], strict=True))
    elif content["labels_key"] is not None:
        content["load"] = embed(pl.expression_load, adata, genes, n_types=_N_LOADS)
    if len(genes) > 1 and adata.n_obs >= _FEWEST_TO_CORRELATE:
        content["correlations"] = embed(pl.correlations, adata, genes, n_genes=N_DRAWN)
    return content


def _programmes(design: Design) -> dict[str, pd.Series]:
    """Return the first genes that follow other variation, one for each set of genes that move together."""
    markers, seen, found = design.markers.set_axis(design.symbols), set[str](), dict[str, pd.Series]()
    if "purpose" in markers:
        for name, gene in markers[(markers["purpose"] == "variation") & (markers["moves_with"] != "")].iterrows():
            together = {name, *gene["moves_with"].split(", ")}
            if seen.isdisjoint(together) and len(found) < _N_PROGRAMMES:
                found[name] = gene
            seen |= together
    return found
