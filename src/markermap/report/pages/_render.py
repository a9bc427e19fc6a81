"""Fill in a template."""

import base64
import hashlib
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import jinja2
import pandas as pd
from anndata import AnnData

from markermap.data import as_frame, readable_names

_PACKAGES = ("markermap-scvi", "scvi-tools", "torch", "scanpy", "anndata", "scikit-learn", "numpy", "pandas")


@dataclass(frozen=True)
class Run:
    """What a page says of its own making: the data's name, the command or function, its settings and its warnings."""

    source: str | None
    maker: str
    settings: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()


@dataclass
class Column:
    """A column of a table: text, lists of names, or numbers in the format `spec`.

    With `bar`, shares are also drawn. `notes` go under the values, in small print.
    """

    title: str
    values: Any
    spec: str = ""
    unit: str = ""
    meaning: str = ""
    bar: Literal["", "ours", "other"] = ""
    is_name: bool = False
    notes: Any = ()

    def __post_init__(self) -> None:
        self.values, self.notes = list(self.values), list(self.notes)

    @property
    def style(self) -> str:
        """The classes of its cells."""
        return f"n bar {self.bar}" if self.bar else "n" if self.spec else ""


def symbols_of(adata: AnnData) -> dict[str, str]:
    """Return each gene's name as a reader knows it."""
    return dict(zip(adata.var_names, readable_names(as_frame(adata.var)), strict=True))


def render(template: str, path: Path, run: Run, scripts: Sequence[str] = (), **content: Any) -> None:
    """Write a page, with any `scripts` of its own. Its policy lets only ours run, whatever the user's names hold."""
    loader = jinja2.PackageLoader("markermap.report", "pages")
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.filters["number"] = lambda value, spec=",", blank="–": blank if pd.isna(value) else format(value, spec)
    sources = (files("markermap.report.pages").joinpath(name).read_text("utf-8") for name in ("sort.js", *scripts))
    script = _without_blank_lines("\n".join(sources))
    page = environment.get_template(template).render(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        versions={name: version(name) for name in _PACKAGES} | {"Python": platform.python_version()},
        today=date.today(),
        **vars(run),
        **content,
    )
    path.write_text(_without_blank_lines(page), encoding="utf-8", errors="replace")


def _without_blank_lines(text: str) -> str:
    return "\n".join(filter(None, text.split("\n")))
