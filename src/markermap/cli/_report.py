"""Fill in the report: one HTML file that needs nothing else."""

import platform
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import jinja2
import pandas as pd
from anndata import AnnData

from markermap import pl
from markermap.cli._comparison import Comparison
from markermap.cli._console import warnings_so_far
from markermap.cli._evaluate import evaluate
from markermap.cli._figures import embed
from markermap.cli._options import Options
from markermap.cli._select import select
from markermap.data import SCALES, encode_labels

if TYPE_CHECKING:  # `evaluate` does without torch
    from markermap.cli._design import Design

_PACKAGES = ("markermap-scvi", "scvi-tools", "torch", "scanpy", "anndata", "scikit-learn", "numpy", "pandas")
_NOT_SETTINGS = ("data", "out", "force")
# Each dot is a shape in the file, whereas a heat map is one small image.
_MOST_DOTS = 5000


def write_selection(path: Path, source: str, adata: AnnData, design: "Design", options: Options) -> None:
    """Report on a design, whose panel `adata` holds."""
    model, record = design.model, adata.uns["markermap"]
    curve = model.get_size_curve()
    has_curve = bool(curve.notna().any(axis=None))
    in_force = {"alpha": record["alpha"], "scale": record["scale"]}
    in_force |= dict.fromkeys(("test_size", "class_balance")) if options.labels_key is None else {}
    rebuilt = adata.var.get("markermap_r2", pd.Series(dtype=float, index=adata.var_names))
    _write(
        path,
        source,
        adata,
        design.markers.index.tolist(),
        design.comparison,
        Options(**vars(options) | in_force),
        design=design,
        markers=design.markers.reset_index().to_dict("records"),
        units=SCALES[record["scale"]],
        validation=model.get_performance().dropna().to_dict(),
        rebuilt=rebuilt.drop(design.markers.index).dropna(),
        n_enough=has_curve and len(model.get_smallest_panel(0.01)),
        size_curve=has_curve and embed(pl.size_curve, curve),
        load=embed(pl.expression_load, adata),
        heaviest=max(zip(record["load"]["values"], record["load"]["types"], strict=True)),
    )


def write_evaluation(path: Path, source: str, adata: AnnData, comparison: Comparison, options: Options) -> None:
    """Report on the first list of a comparison."""
    genes = next(iter(comparison.predictions.values())).attrs["genes"]
    # Plots take these from the record of a panel, and any that the file came with is another panel's.
    adata.uns["markermap"] = {name: getattr(options, name) for name in ("labels_key", "unlabeled_category")}
    _write(path, source, adata, genes, comparison, options, design=None)


def _write(
    path: Path,
    source: str,
    adata: AnnData,
    genes: list[str],
    comparison: Comparison | None,
    options: Options,
    **content: Any,
) -> None:
    if options.labels_key is not None:
        codes, types = encode_labels(adata.obs[options.labels_key], options.unlabeled_category)
        plot = pl.dotplot if len(genes) * len(types) <= _MOST_DOTS else pl.heatmap
        drawn = embed(plot, adata, genes, labels_key=options.labels_key, layer=options.layer)
        content |= {"n_types": len(types), "n_unlabelled": int((codes < 0).sum()), "expression": drawn}
    if comparison is not None:
        content["confusion"] = {
            name: embed(pl.confusion_matrix, cells["label"], cells["forest"])
            for name, cells in comparison.predictions.items()
        }
    environment = jinja2.Environment(loader=jinja2.PackageLoader("markermap.cli", "."), autoescape=True)
    environment.filters["number"] = lambda value, spec=",": "–" if pd.isna(value) else format(value, spec)
    page = environment.get_template("report.html").render(
        source=source,
        n_cells=adata.n_obs,
        n_genes=adata.n_vars,
        genes=genes,
        comparison=comparison,
        options=options,
        settings=_settings(evaluate if content["design"] is None else select, options),
        versions={name: version(name) for name in _PACKAGES} | {"Python": platform.python_version()},
        warnings=warnings_so_far(),
        today=date.today(),
        **content,
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _settings(command: click.Command, options: Options) -> dict[str, str]:
    """Return each flag in force with its value. Files go by name alone, because the report is passed on."""
    settings = {}
    for parameter in command.params:
        value = getattr(options, str(parameter.name))
        if parameter.name in _NOT_SETTINGS or value is None or value == ():
            continue
        if not isinstance(value, bool):
            values = value if isinstance(value, tuple) else [value]
            settings[parameter.opts[0]] = ", ".join(
                each.name if isinstance(each, Path) else str(each) for each in values
            )
        elif value != bool(parameter.secondary_opts):  # a switch with a "no" form is on by default
            settings[(parameter.secondary_opts or parameter.opts)[0]] = "yes"
    return settings
