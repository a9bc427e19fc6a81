"""Match gene names."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from markermap._messages import for_caller, listing, logger, option, warn
from markermap.data._features import feature_types, is_gene, other_features
from markermap.data._gene_names import SYNONYMS, differing_species, ensembl_ids, gene_symbols, symbol_columns
from markermap.data._spellings import describe_absent

_R_RULE = "R's spelling"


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
            + for_caller(python="Call `adata.var_names_make_unique()` first.", shell="Give each a name of its own.")
        )


def match_genes(
    names: Iterable[str],
    var: pd.DataFrame,
    *,
    ids: list[str] | None = None,
    symbols: list[str] | None = None,
    distinct: bool = False,
    any_feature: bool = False,
) -> GeneMatch:
    """Find `names` in `var`: exactly, else by Ensembl id, letter case, symbol, R's spelling or a former symbol.

    No rule matches where it is ambiguous. `ids` and `symbols` are those of `names`, if known. Such names are
    `distinct` genes, which cannot share one position. A protein beside the genes is found only with `any_feature`.
    """
    wanted = [str(name) for name in names]
    if not any_feature and not (genes := is_gene(var)).all():
        return _match_beside_proteins(wanted, var, genes, ids=ids, symbols=symbols, distinct=distinct)
    positions = _look_up(wanted, [str(name) for name in var.index])
    own_ids = ensembl_ids(pd.DataFrame(index=wanted)) if ids is None else list(ids)
    known_ids = ensembl_ids(var) if own_ids and (ids or (positions < 0).any()) else None
    if species := differing_species(own_ids, known_ids):
        warn(
            f"The genes that are looked for have Ensembl ids of {species[0]}, but the data's are of {species[1]}. "
            "Check that both are of the species that you mean: at most their symbols can match."
        )
    if ids and any(ids) and other_features(var).all():
        warn(f"Genes are looked for, but the data holds only {listing(feature_types(var).unique())}. Pass its RNA.")
    loose: dict[str, int] = {}
    rules = _loose_rules(wanted, var, symbols, own_ids, known_ids)
    while (positions < 0).any() and (entry := next(rules, None)):
        rule, found = entry
        pending = (positions < 0) & (found >= 0)
        if distinct or ids or symbols or rule == _R_RULE:
            pending &= ~np.isin(found, positions) & ~pd.Index(np.where(pending, found, -1)).duplicated(keep=False)
        if pending.any():
            positions[pending] = found[pending]
            loose[rule] = loose.get(rule, 0) + int(pending.sum())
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
    any_feature: bool = False,
) -> np.ndarray:
    """Return the distinct positions of the genes that the user passed as `argument`.

    Absent names are an error unless `on_absent` is "warn" (`None` where the user has no such option). With `columns`,
    a string may name a boolean column of `var`. With `aligned`, there is a position for each name, -1 if it is absent.
    """
    if columns and isinstance(genes, str) and genes in var:
        if not var[genes].dropna().isin([True, False]).all():
            raise ValueError(f"{option(argument, genes)} names a `var` column that is not boolean. Make it one.")
        return np.flatnonzero(var[genes].isin([True]))
    names = gene_list([] if genes is None else genes, var.index)
    match = match_genes(names, var, any_feature=any_feature or argument == "exclude")
    if match.note:
        logger.info(f"{option(argument)}: {match.note}")
    if match.absent:
        known = var[is_gene(var)]
        absent = describe_absent(match.absent, [*known.index, *(gene_symbols(known) or ())])
        count, given = len(match.absent), option(argument)
        lack = for_caller(
            python=f"{given} not found", shell=f"the names in {given} {'is' if count == 1 else 'are'} not"
        )
        problem, outcome = f"{count} of {lack} {where}: {absent}.", "Going on without them."
        if argument == "include" and len(match.found) == 0:
            problem = f"No name in {given} matched a gene {where}, such as {listing(var.index[:2])}. {problem}"
            outcome = "No gene is forced onto the panel."
        if on_absent != "warn":
            way_out = f", or go on without them with {option('on_absent', 'warn')}" if on_absent else ""
            raise ValueError(f"{problem} Correct the names{way_out}.")
        warn(f"{problem} {outcome}")
    return match.positions if aligned else match.found


def find_candidates(candidates: str | Iterable[str] | None, var: pd.DataFrame) -> np.ndarray:
    """Return a mask of the genes to choose among. A catalogue has many that a reference lacks, so that is no error."""
    if not (genes := is_gene(var)).all():
        warn(
            f"{(~genes).sum():,} of the reference's features are {listing(feature_types(var)[~genes].unique())}. They "
            "are not chosen, but they count towards each cell's total, so it is best to keep only the genes."
        )
    if candidates is None:
        return genes
    if isinstance(candidates, str):
        return genes & np.isin(np.arange(len(var)), find_genes(candidates, var, "candidates", None, columns=True))
    match = match_genes(gene_list(candidates, var.index), var)
    if match.absent and len(match.found) == 0:
        raise ValueError(
            f"None of {option('candidates')} is in the reference: they are named like {listing(match.names[:3])}, "
            f"and its genes like {listing(var.index[:3])}. Name both the same way."
        )
    if match.absent:
        logger.info(f"The reference has {len(match.found):,} of the {len(match.names):,} {option('candidates')}.")
    return np.isin(np.arange(len(var)), match.found)


def _match_beside_proteins(wanted: list[str], var: pd.DataFrame, genes: np.ndarray, **known: Any) -> GeneMatch:
    others, names = set(var.index[~genes]), set(var.index[genes])
    # `var_names_make_unique` numbers a gene that comes after the protein of its name.
    numbered = {name: f"{name}-1" for name in others - names if f"{name}-1" in names}
    match = match_genes([numbered.get(name, name) for name in wanted], var[genes], **known)
    # No gene is called CD3_TotalSeqB or chr1:100-900, so such a name can only mean the feature itself.
    exact = _look_up([name if re.search("[_:]", name) else "" for name in wanted], [str(name) for name in var.index])
    match = GeneMatch(wanted, np.where(match.positions < 0, exact, np.flatnonzero(genes)[match.positions]), match.loose)
    folded = {_fold(str(name)) for name in others}
    if namesakes := [name for name in match.absent if _fold(name) in folded]:
        kinds = listing(feature_types(var)[~genes].unique())
        warn(f"These are in the data only as {kinds}, which is not read as a gene: {listing(namesakes, 5)}.")
    return match


def _loose_rules(
    wanted: list[str], var: pd.DataFrame, symbols: list[str] | None, ids: list[str] | None, known_ids: list[str] | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each rule's name and the positions that it finds, the surest rule first."""

    def look_up(names: Iterable[object], known: Iterable[object], key: Callable[[str], str]) -> np.ndarray:
        return _look_up(*([key(name) if isinstance(name, str) else "" for name in each] for each in (names, known)))

    if ids and known_ids:
        yield "Ensembl id", _look_up(ids, known_ids)
    yield "letter case", look_up(wanted, var.index, _fold)
    for column in symbol_columns(var):
        for key in (str.strip, _fold):
            yield f"var[{column!r}]", look_up(wanted, var[column], key)
    queries, known = [wanted, *filter(None, [symbols])], [var.index, *filter(None, [gene_symbols(var)])]
    for rule, key in (("symbol", _fold), (_R_RULE, _as_in_r)):
        for names, targets in product(queries, known):
            yield rule, look_up(names, targets, key)
    if SYNONYMS in var:
        others = pd.Series(var[SYNONYMS].astype("string").fillna("").str.split("|").to_numpy()).explode()
        for names in queries:
            found = look_up(names, others, _fold)
            yield "a former or newer symbol", np.where(found < 0, -1, others.index.to_numpy()[found])


def _fold(name: str) -> str:
    return name.strip().casefold()


def _as_in_r(name: str) -> str:
    """Hide what `make.names` changes (HLA-A becomes HLA.A, and 7SK X7SK), and Seurat's dashes for underscores."""
    name = _fold(name)
    name = name if name.isalnum() else re.sub(r"[\W_]", ".", name)
    return name[1:] if name[:1] == "x" and name[1:2].isdecimal() else name


def _look_up(keys: list[str], known: list[str]) -> np.ndarray:
    """Return the position of each key in `known`, or -1 unless it stands there exactly once."""
    position_of = {"": -1}
    for position, name in enumerate(known):
        position_of[name] = -1 if name in position_of else position
    return np.array([position_of.get(key, -1) for key in keys], dtype=np.int64)
