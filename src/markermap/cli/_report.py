"""Tell a report how the command was run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from anndata import AnnData

from markermap.cli._console import one_line, warnings_so_far
from markermap.cli._options import Options, find_model
from markermap.report.pages import Design, Run, write_design

_NOT_SETTINGS = ("data", "sections", "out", "force")


def write_selection(
    path: Path, source: str, adata: AnnData, design: Design, options: Options, select: click.Command
) -> None:
    """Report on a design, whose panel `adata` holds."""
    record = adata.uns["markermap"]
    in_force = {name: record[name] for name in ("n_markers", "alpha", "scale", "class_balance")}
    in_force |= dict.fromkeys(("test_size", "class_balance")) if options.labels_key is None else {}
    write_design(path, describe_run(source, Options(**vars(options) | in_force), select), design, record, adata)


def describe_run(source: str, options: Options, command: click.Command | None = None, shown: Sequence[str] = ()) -> Run:
    """Return each flag in force, and the warnings so far but those that the page has `shown` already.

    Files go by name alone, because the report is passed on.
    """
    command, settings = command or click.get_current_context().command, {}
    if command.name == "annotate":
        # Most models are called model/model.pt, and only their folder's name tells them apart.
        named = options.data.resolve()
        while find_model(options.data) is not None and named.name in ("model.pt", "model"):
            named = named.parent
        settings["REFERENCE_OR_MODEL"] = named.name
    for parameter in command.params:
        value = getattr(options, str(parameter.name))
        if parameter.name in _NOT_SETTINGS or value is None or value == ():
            continue
        if not isinstance(value, bool):
            settings[parameter.opts[0]] = ", ".join(map(_as_text, value if isinstance(value, tuple) else [value]))
        elif value != (parameter.default is True):
            settings[(parameter.opts if value else parameter.secondary_opts)[0]] = "yes"
    warnings = [line for line in warnings_so_far() if not line.startswith(tuple(map(one_line, shown)))]
    return Run(source, f"markermap {command.name}", settings, warnings)


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):  # a type and its number
        return "=".join(str(part) for part in value if part is not None)
    return value.resolve().name if isinstance(value, Path) and not value.name else getattr(value, "name", str(value))
