"""Turn the options that shape a panel into the model's arguments, and refuse those that cannot work, without torch."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from markermap import io
from markermap._messages import listing, option
from markermap.cli._console import say, silenced
from markermap.cli._inputs import add_listed_ids, read_gene_list, take_folders
from markermap.cli._missing import Missing
from markermap.cli._options import GeneList, Options
from markermap.data import encode_labels, find_candidates, find_genes, is_gene, match_genes


@dataclass(frozen=True)
class PanelArguments:
    """The model's arguments of these names, with genes spelled as in the data."""

    n_markers: int
    include: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    candidates: list[str] | None = None
    prior: str | dict[str, float] | None = None
    min_per_type: int | dict[str, int] | None = None
    type_weights: dict[str, float] | None = None

    def barred(self, var: pd.DataFrame) -> list[str]:
        """Return the genes that may not be chosen."""
        genes = var.index
        is_candidate = is_gene(var) if self.candidates is None else genes.isin(self.candidates)
        return genes[(genes.isin(self.exclude) | ~is_candidate) & ~genes.isin(self.include)].tolist()


def read_wishes(adata: AnnData, options: Options, missing: Missing) -> PanelArguments:
    """Find the genes to include, exclude, choose among and prefer. Names that the data lacks go to `missing`."""
    for name in ("include", "exclude", "candidates"):
        take_folders(options, name, adata.var)
        add_listed_ids(adata, GeneList.of(options, name), options.encoding)
    var, names = adata.var, read_gene_list(GeneList.of(options, "include"), options.encoding)
    included = missing.find(names, var, "include", options.on_absent)
    n_markers = options.n_markers if options.add is None else len(included) + options.add
    size = f"-k cannot be {n_markers}" if options.add is None else f"--add {options.add} is too many"
    if n_markers > len(var):
        raise ValueError(f"The data has only {len(var):,} genes, so {size}. Lower it.")
    if len(included) > n_markers:
        raise ValueError(
            f"--include has {len(included):,} genes, but -k {n_markers} counts them too. Raise -k, or use --add for "
            "the number of genes to add to them."
        )

    is_excluded = _named(adata, options, "exclude", missing)
    if is_excluded[included].any():
        both = listing(var.index[included[is_excluded[included]]])
        raise ValueError(f"These genes are in both --include and --exclude: {both}. Take them out of one.")
    if options.families:
        is_excluded |= _in_families(var, options.families, included)
    candidates = var.index[_named(adata, options, "candidates", missing)].tolist() if options.candidates else None
    wishes = PanelArguments(
        n_markers,
        var.index[included].tolist(),
        var.index[is_excluded].tolist(),
        candidates,
        _prior(var, options, missing),
        **_by_type(adata, options),
    )
    if n_markers > (n_left := len(var) - len(wishes.barred(var))):
        raise ValueError(f"Only {n_left:,} of the {len(var):,} genes are left to choose from, so {size}. Lower it.")
    return wishes


def _named(adata: AnnData, options: Options, name: str, missing: Missing) -> np.ndarray:
    """Return a mask of the genes that an option lists, or that the true/false columns which it names mark."""
    var, mask = adata.var, np.zeros(adata.n_vars, bool)
    names = read_gene_list(GeneList.of(options, name), options.encoding)
    columns = [each for each in names if each in getattr(options, name) and each in var and each not in var.index]
    for column in columns:
        mask[find_genes(column, var, name, None, columns=True)] = True
    names = [each for each in names if each not in columns]
    if name != "candidates":
        mask[missing.find(names, var, name, options.on_absent)] = True
    elif names:
        mask |= find_candidates(names, var)
        missing.add(match_genes(names, var, any_feature=True).absent, var, name)
    return mask


def _in_families(var: pd.DataFrame, families: tuple[str, ...], included: np.ndarray) -> np.ndarray:
    from markermap.pp import flag_gene_families

    flagged = AnnData(var=var.copy())
    with silenced():
        flag_gene_families(flagged, families)
    mask = flagged.var["flagged"].to_numpy().copy()
    mask[included] = False
    say(f"Excluded {mask.sum():,} of the genes by family ({', '.join(families)}).")
    return mask


def _prior(var: pd.DataFrame, options: Options, missing: Missing) -> str | dict[str, float] | None:
    if isinstance(options.prior, Path):
        prior = _read_prior(options.prior, options.encoding)
        missing.find(list(prior), var, "prior", options.on_absent)
        return prior
    if options.prior is not None and options.prior not in (numeric := var.select_dtypes(["number", "bool"]).columns):
        raise ValueError(
            f"--prior {options.prior!r} is neither a file nor a numeric column of the data's genes; those are: "
            f"{listing(numeric) or 'none'}."
        )
    return options.prior


def _read_prior(path: Path, encoding: str | None) -> dict[str, float]:
    advice = f"--prior {path.name!r} must be one table with a column of genes and a column of numbers, a row a gene."
    try:
        with silenced():
            # To the reader of labels, the genes are the cells and their numbers the labels.
            table = io.read_labels(path, io.read_genes(path, encoding=encoding), encoding=encoding)
    except ValueError as error:
        raise error if option("encoding") in str(error) else ValueError(advice) from None
    numbers = table.apply(lambda column: pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce"))
    numbers = numbers.loc[:, numbers.notna().any() & (numbers.notna() == table.notna()).all()]
    if numbers.shape[1] != 1:
        raise ValueError(f"{advice} It has {numbers.shape[1]} columns of numbers.")
    return numbers.iloc[:, 0].dropna().to_dict()


def _by_type(adata: AnnData, options: Options) -> dict[str, Any]:
    """Return `min_per_type` and `type_weights`. A number without a type holds for those that are not named."""
    if not options.min_per_type and not options.type_weights:
        return {}
    types = [str(name) for name in encode_labels(adata.obs[options.labels_key], options.unlabeled_category).classes]
    quota, weights = dict(options.min_per_type), dict(options.type_weights)
    for flag, given in (("--min-per-type", quota), ("--type-weight", weights)):
        if unknown := [name for name in given if name is not None and name not in types]:
            raise ValueError(f"{flag} names {listing(unknown)}, but the types are {listing(types, 50)}.")
    for_all = quota.pop(None, None)
    by_name = dict.fromkeys(types if for_all else (), for_all) | quota
    return {"min_per_type": by_name if quota else for_all, "type_weights": weights or None}
