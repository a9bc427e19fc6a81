"""Match gene names."""

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markermap._messages import listing, logger, warn

_ENSEMBL = re.compile(r"(ENS[A-Z]*G\d{6,})(\.\d+)?", re.IGNORECASE)
_SYMBOL_COLUMNS = {"symbol", "symbols", "gene_symbol", "gene_symbols", "gene_name", "gene_names", "feature_name"}


@dataclass(frozen=True)
class GeneMatch:
    """Where each requested name is in a `var` table (-1 if nowhere), and how many needed each looser rule."""

    names: list[str]
    positions: np.ndarray
    loose: dict[str, int]

    @property
    def absent(self) -> list[str]:
        """The names that matched no gene, or more than one."""
        return [name for name, position in zip(self.names, self.positions, strict=True) if position < 0]

    @property
    def found(self) -> np.ndarray:
        """The distinct positions that were matched, in the order asked for."""
        return pd.unique(self.positions[self.positions >= 0])

    @property
    def note(self) -> str:
        """One line on the looser rules that were used; empty if every match was exact."""
        rules = " and ".join(f"{count} gene{'s' * (count != 1)} by {rule}" for rule, count in self.loose.items())
        return f"Matched {rules}." if rules else ""


def gene_list(genes: Any, known: pd.Index | None = None) -> list[str]:
    """Return the distinct names in order, from one name, many, a table indexed by them, or a mask over `known`."""
    if not isinstance(genes, Iterable):
        raise TypeError(f"Expected a list of gene names, not {type(genes).__name__}.")
    if isinstance(genes, pd.Series) and pd.api.types.is_bool_dtype(genes):
        genes = genes.fillna(False)
    names = [genes] if isinstance(genes, str) else list(genes.index if isinstance(genes, pd.DataFrame) else genes)
    if names and all(isinstance(name, bool | np.bool_) for name in names):
        known = genes.index if isinstance(genes, pd.Series) else known
        if known is None or len(known) != len(names):
            raise ValueError(f"A mask of length {len(names)} cannot be matched to the genes. Pass their names.")
        names = list(known[names])
    return list(dict.fromkeys(str(name) for name in names))


def check_unique_genes(names: pd.Index) -> None:
    """Refuse repeated gene names."""
    if not names.is_unique:
        raise ValueError(
            f"Gene names must be unique, but these repeat: {listing(names[names.duplicated()].unique())}. "
            "Call `adata.var_names_make_unique()` first."
        )


def ensembl_ids(var: pd.DataFrame) -> list[str] | None:
    """Return each gene's Ensembl id without its version ("" if it has none), from the index or any column."""
    sources = [
        values for values in (var.index, *(column for _, column in var.items())) if values.dtype.kind not in "biuf"
    ]
    candidates = [[_ENSEMBL.fullmatch(str(value).strip()) for value in values] for values in sources]
    # The fullest source wins: an index of symbols often holds ids for the genes that have no symbol.
    matches = max(candidates, key=lambda matches: sum(map(bool, matches)), default=[])
    return [match[1].upper() if match else "" for match in matches] if any(matches) else None


def gene_symbols(var: pd.DataFrame) -> list[str] | None:
    """Return the column of symbols that data named by id usually has."""
    columns = [column for name, column in var.items() if str(name).casefold() in _SYMBOL_COLUMNS]
    return [str(symbol) if isinstance(symbol, str) else "" for symbol in columns[0]] if columns else None


def match_genes(
    names: Iterable[str], var: pd.DataFrame, *, ids: list[str] | None = None, symbols: list[str] | None = None
) -> GeneMatch:
    """Find `names` in `var`: exactly, else by Ensembl id, letter case or a column of symbols, where unambiguous.

    `ids` and `symbols` are those of `names`, if known.
    """
    wanted = [str(name) for name in names]
    positions = _look_up(wanted, [str(name) for name in var.index])
    loose = {}
    rules = _loose_rules(wanted, var, ids, symbols) if (positions < 0).any() else ()
    for rule, keys, known in rules:
        found = _look_up(keys, known)
        pending = (positions < 0) & (found >= 0)
        if ids or symbols:
            # Names with their own ids are distinct genes, so they cannot share one column.
            pending &= ~np.isin(found, positions) & ~pd.Index(np.where(pending, found, -1)).duplicated(keep=False)
        if pending.any():
            positions[pending] = found[pending]
            loose[rule] = int(pending.sum())
    return GeneMatch(wanted, positions, loose)


def find_genes(
    genes: str | Iterable[str] | None,
    var: pd.DataFrame,
    argument: str,
    on_absent: str | None,
    *,
    columns: bool = False,
    aligned: bool = False,
    where: str = "in the data",
) -> np.ndarray:
    """Return the distinct positions of the genes that the user passed as `argument`.

    Absent names are an error unless `on_absent` is "warn" (`None` where the user has no such option). With `columns`,
    a string may name a boolean column of `var`. With `aligned`, there is a position for each name, -1 if it is absent.
    """
    if columns and isinstance(genes, str) and genes in var:
        if not var[genes].dropna().isin([True, False]).all():
            raise ValueError(f"`{argument}={genes!r}` names a `var` column that is not boolean. Make it one.")
        return np.flatnonzero(var[genes].isin([True]))
    match = match_genes(gene_list([] if genes is None else genes, var.index), var)
    if match.note:
        logger.info(f"`{argument}`: {match.note}")
    if match.absent:
        problem = f"{len(match.absent)} of `{argument}` not found {where}: {describe_absent(match.absent, var.index)}."
        if on_absent != "warn":
            way_out = ", or go on without them with `on_absent='warn'`" if on_absent else ""
            raise ValueError(f"{problem} Correct the names{way_out}.")
        warn(f"{problem} Going on without them.")
    return match.positions if aligned else match.found


def describe_absent(absent: list[str], known: Iterable[str], most: int = 100) -> str:
    """List absent names, each with the known names that it resembles."""
    by_folded = {str(name).casefold(): str(name) for name in known if not _ENSEMBL.fullmatch(str(name))}
    by_initial: dict[str, list[str]] = {}
    for name in by_folded:
        by_initial.setdefault(name[:1], []).append(name)
    entries = []
    for name in absent[:most]:
        folded = name.casefold()
        rivals = [] if _ENSEMBL.fullmatch(name) else by_initial.get(folded[:1], [])  # ids all look alike
        near = difflib.get_close_matches(folded, rivals, n=2, cutoff=0.72)
        entries.append(f"{name!r} (near: {', '.join(by_folded[key] for key in near)})" if near else repr(name))
    return ", ".join(entries) + (f" and {len(absent) - most} more" if len(absent) > most else "")


def _loose_rules(
    wanted: list[str], var: pd.DataFrame, ids: list[str] | None, symbols: list[str] | None
) -> Iterator[tuple[str, list[str], list[str]]]:
    if known_ids := ensembl_ids(var):
        own_ids = ensembl_ids(pd.DataFrame(index=wanted)) if ids is None else list(ids)
        if own_ids:
            yield "Ensembl id", own_ids, known_ids
    folded = _fold(wanted)
    yield "letter case", folded, _fold(var.index)
    for name, column in var.items():
        if str(name).casefold() in _SYMBOL_COLUMNS:
            yield f"var[{name!r}]", folded, _fold(column)
    if symbols:
        yield "symbol", _fold(symbols), _fold(var.index)


def _fold(names: Iterable[object]) -> list[str]:
    return [name.strip().casefold() if isinstance(name, str) else "" for name in names]


def _look_up(keys: list[str], known: list[str]) -> np.ndarray:
    """Return the position of each key in `known`, or -1 unless it stands there exactly once."""
    position_of = {"": -1}
    for position, name in enumerate(known):
        position_of[name] = -1 if name in position_of else position
    return np.array([position_of.get(key, -1) for key in keys], dtype=np.int64)
