"""Read a table of genes' symbols, Ensembl ids and former symbols."""

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from markermap._text import MISSING, SYMBOL_WORDS, clean, is_number, keyword, share
from markermap.data import ENSEMBL_ID, SYNONYMS
from markermap.io import _genes, _labels, _panel_json
from markermap.io._damage import report_damage
from markermap.io._source import PathLike, locate
from markermap.io._table import Row, Table

LIMIT = _labels.LIMIT._replace(kind="a gene table", advice="Save only its columns of symbols and ids.")

_SYMBOL_WORDS = ("markersymbol", *SYMBOL_WORDS, "name", "names", "target", "targets")
# HGNC keeps former symbols apart from informal aliases, which are left out. MGI and Ensembl do not.
_FORMER_WORDS = (
    *("prevsymbol", "previoussymbol", "previoussymbols", "formersymbol", "formersymbols", "othersymbols"),
    *("markersynonymspipeseparated", "markersynonyms", "genesynonym", "synonyms", "synonym"),
)


def read_gene_table(path: PathLike, *, sheet: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read a table that gives genes' Ensembl ids or former symbols.

    Reads 10x's ``features.tsv``, the downloads of HGNC, MGI and BioMart, Xenium's ``gene_panel.json``, and any gene
    list that has a column of Ensembl ids. Withdrawn entries are skipped. Tables over 500 MB or 10,000,000 lines are
    refused.

    Parameters
    ----------
    path
        A text file, which may be gzipped, or an ``.xlsx`` file.
    sheet
        The worksheet's name. Needed only where several could be the table.
    encoding
        The code page, such as ``"cp1252"``. Needed only where a symbol is neither ASCII nor Unicode.

    Returns
    -------
    A table indexed by symbol, for :func:`add_gene_table`. ``ensembl_id`` holds the id without its version, and
    ``other_symbols`` the former symbols with ``|`` between them. Either may be empty.
    """
    file = locate(path)
    if _panel_json.is_json(file, encoding):
        entries = [(name, _as_id(id_), "") for name, id_ in _panel_json.read_panel_json(file, _genes.LIMIT, encoding)]
    else:
        entries = _read_entries(Table(file, LIMIT, sheet=sheet, encoding=encoding))
    # BioMart gives each synonym a row.
    genes: dict[tuple[str, str], dict[str, None]] = {}
    for symbol, id_, former in entries:
        names = (name for name in map(clean, re.split("[|,;]", former)) if name not in MISSING and name != "-")
        genes.setdefault((symbol, id_), {}).update(dict.fromkeys(names))
    table = pd.DataFrame(
        {"ensembl_id": [id_ for _, id_ in genes], SYNONYMS: ["|".join(names) for names in genes.values()]},
        pd.Index([symbol for symbol, _ in genes], name="symbol"),
    )
    if not (table != "").any(axis=None):
        raise _no_gene_table(repr(file.name))
    report_damage(table.index.tolist(), repr(file.name))
    return table


def _read_entries(table: Table) -> list[tuple[str, str, str]]:
    """Return each row's symbol, id and former symbols."""
    header = _find_header(table.head)
    start = header.line if header else 0
    body = [row for row in table.head if row.line > start]
    words = _words(table.column_names(header, body)) if header else []
    symbols = _find_symbols(words, body)
    if symbols is None:
        raise _no_gene_table(table.name)
    former, status, kind = (_position(words, names) for names in (_FORMER_WORDS, ["status"], ["markertype"]))
    is_mgi = any(word.startswith("mgi") for word in words)

    rows = []
    for row in table:
        symbol = clean(row.get(symbols))
        if row.line <= start or not symbol or (header and symbol == header.get(symbols)):
            continue
        is_withdrawn = status is not None and re.search(r"^W$|(?i:withdrawn)", clean(row.get(status)))
        # MGI lists transgenes, QTLs and other markers among the genes.
        if is_withdrawn or (is_mgi and kind is not None and keyword(row.get(kind)) not in ("gene", "pseudogene")):
            continue
        ids = {at: id_ for at, field in enumerate(row.fields) if "ENS" in field.upper() and (id_ := _as_id(field))}
        names = "" if former is None else table.decoded(clean(row.get(former)), row.line)
        rows.append((table.as_name(symbol, row.line), ids, names))
    counts = Counter(at for _, ids, _ in rows for at in ids if at != symbols)
    fullest = min(counts, key=lambda at: (-counts[at], at), default=-1)
    return [(symbol, ids.get(fullest, ""), names) for symbol, ids, names in rows]


def _find_header(head: list[Row]) -> Row | None:
    for row in head:
        if any(map(_as_id, row.fields)):
            break
        if len(row.filled) > 1 and _position(_words(row.fields), _SYMBOL_WORDS) is not None:
            return row
    return None


def _find_symbols(words: list[str], body: list[Row]) -> int | None:
    """Return the column that is headed as symbols are, or else the first that reads like them."""
    headed = [words.index(word) for word in _SYMBOL_WORDS if word in words]
    for position in (*headed, *range(max((row.extent for row in body), default=0))):
        texts = [text for row in body if len(row.filled) > 1 and (text := row.get(position))]
        # features.tsv repeats the id where a gene has no symbol, as most of the first few have not.
        named = [text for text in texts if not _as_id(text)]
        id_columns = {at for row in body for at, field in enumerate(row.fields) if _as_id(field)}
        if (position == min(id_columns, default=None) and len(named) <= len(texts) / 2) or not texts:
            continue
        if share(is_number(text) or bool(re.search("[ :]", text)) for text in named) > 0.5:
            continue
        if position in headed or len(set(texts)) > 0.6 * len(texts):
            return position
    return None


def _words(names: Sequence[str]) -> list[str]:
    # Some of MGI's reports number their columns: "3. marker symbol".
    return [keyword(name).lstrip("0123456789") for name in names]


def _position(words: list[str], choices: Sequence[str]) -> int | None:
    return next((words.index(word) for word in choices if word in words), None)


def _as_id(text: str) -> str:
    match = ENSEMBL_ID.fullmatch(clean(text))
    return match[1].upper() if match else ""


def _no_gene_table(source: str) -> ValueError:
    return ValueError(
        f"{source} is no gene table: it needs a column of symbols, and one of Ensembl ids or of former symbols. "
        "Use 10x's features.tsv, or a download from HGNC or MGI."
    )
