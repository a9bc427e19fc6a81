"""Refuse files that are plainly no gene list."""

import re
from collections.abc import Sequence

from markermap._messages import listing, option
from markermap._text import share
from markermap.io._table import Table

_GENE_LIKE = re.compile(r"[A-Z\d]\S*")
# Not "to", "in" or "for", which are genes of the fly.
_COMMON_WORD = re.compile(r"\b(the|and|of|is|are|was|with|this|that|from|be|we|you|please)\b")
_CODE = re.compile(r"[a-z_][\w.]+ ?(=|<-) ?[\w(\[]|[a-z_]+:( |$)|(import|from|def) \w|library\(|[a-z_][\w.]+\(.*\)$")
_JSON_OBJECT = re.compile(r'\[? ?\{ ?"[^"]+" ?:')
_SEQUENCE = re.compile(r"^>\S|[ACGTN]{14}|^[a-p]{8}-\d+$|^\d{15,}$")


def check_lines(table: Table) -> None:
    """Refuse a file by its first lines, before any column is looked for."""
    lines = [" ".join(row.filled) for row in table.head]
    if lines[0].startswith("%%MatrixMarket"):
        raise _refusal(table, "a matrix", lines)
    if sum(line.endswith(("{", "}", "[")) for line in lines) > 2 or any(map(_JSON_OBJECT.match, lines)):
        raise _refusal(table, "code, or JSON with other text around it", lines)
    if len(lines) > 1 and share(map(_CODE.match, lines)) > 0.5:
        raise _refusal(table, "code or settings", lines)
    if table.separator == " " and _are_sentences(" ".join(lines).split()):
        raise _refusal(table, "sentences", lines)


def check_names(table: Table, names: Sequence[str]) -> None:
    """Refuse a file by what would be taken for its genes."""
    names = names[:1000]
    if _are_sentences(names):
        raise _refusal(table, "sentences", names)
    if share(map(_SEQUENCE.search, names)) > 0.5 and len(names) > 1:
        raise _refusal(table, "sequences or cell barcodes", names)


def _are_sentences(texts: Sequence[str]) -> bool:
    return share(map(_GENE_LIKE.fullmatch, texts)) < 0.3 and share(map(_COMMON_WORD.search, texts)) > 0.15


def _refusal(table: Table, content: str, texts: Sequence[str]) -> ValueError:
    return ValueError(
        f"{table.name} is no gene list: it holds {content} ({listing(text[:40] for text in texts[:2])}). "
        f"Pass a file with one gene on each line, or set {option('column')}."
    )
