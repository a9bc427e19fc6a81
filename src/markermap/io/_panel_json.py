"""Read the genes of Xenium's gene_panel.json, and refuse any other JSON."""

import json
import re
from pathlib import Path
from typing import Any

from markermap._text import clean, keyword
from markermap.io._source import Limit, check_size, is_zip, open_text, parsing

_START = re.compile(r'\s*(\{\s*["}]|\[\s*[\]\[{"]|\[\s*-?[\d.]+\s*,)')


def is_json(path: Path, encoding: str | None) -> bool:
    """Tell whether a file begins as JSON does."""
    if not path.is_file() or is_zip(path):
        return False
    with open_text(path, encoding) as stream, parsing(path, "text"):
        return _START.match(stream.read(4096)) is not None


def read_panel_json(path: Path, limit: Limit, encoding: str | None) -> list[tuple[str, str]]:
    """Return the name and the id of each gene, without the controls."""
    check_size(path, limit)
    with open_text(path, encoding) as stream, parsing(path, "JSON"):
        stream.reconfigure(errors="strict")
        document = json.load(stream)
    targets = _get(document, "payload", "targets")
    if not isinstance(targets, list):
        raise ValueError(
            f"{path.name!r} is JSON, but not Xenium's gene_panel.json. Pass that, or a file with one gene on each line."
        )
    genes = [
        _get(target, "type", "data")
        for target in targets
        if keyword(_text(_get(target, "type", "descriptor"))) == "gene"
    ]
    pairs = [(_text(_get(gene, "name")), _text(_get(gene, "id"))) for gene in genes]
    if not pairs or not all(map(any, pairs)):
        problem = "has a gene with neither a name nor an id" if pairs else "has no genes among its targets"
        raise ValueError(f"{path.name!r} {problem}. Use the gene_panel.json in the instrument's output.")
    return [(name or id_, id_) for name, id_ in pairs]


def _get(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _text(value: Any) -> str:
    return " ".join(clean(value).split()) if isinstance(value, str) else ""
