"""What the preprocessing functions read and where they write."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from markermap._messages import listing, logger, option
from markermap.data import Data, as_frame, ensembl_ids, get_modality, readable_names

# Cell Ranger puts the genome before each name when it aligns to more than one.
_GENOME_PREFIX = r"^(?:hg\d+|mm\d+|GRC[hm]\d+)_+"


def writable(data: Data, modality: str | None, copy: bool) -> tuple[Data, AnnData]:
    """Return the container to change, which is `data` or a copy, and the AnnData in it."""
    adata = get_modality(data, modality)
    if adata.isbacked and (copy or adata.is_view):
        raise ValueError(
            "Data in backed mode can be changed only whole and in place, not as a view or with `copy=True`. "
            "Otherwise load it into memory first."
        )
    if copy:
        data = data.copy()
        return data, get_modality(data, modality)
    if adata.is_view:
        raise ValueError("This is a view of other data. Call `.copy()` on it first, or pass `copy=True`.")
    return data, adata


def read_symbols(adata: AnnData, gene_symbols: str | None) -> pd.Index:
    """Return each gene's symbol, or "" where it has none."""
    var = as_frame(adata.var)
    text_columns = [name for name, column in var.items() if not pd.api.types.is_numeric_dtype(column.dtype)]
    choices = f"one of {listing(text_columns)}" if text_columns else "add one first"
    fix = f"Pass the `var` column that holds the symbols as {option('gene_symbols')}: {choices}."
    if gene_symbols is not None and gene_symbols not in text_columns:
        raise ValueError(f"There is no text column {gene_symbols!r} in `var`. {fix}")
    names = readable_names(var) if gene_symbols is None else var[gene_symbols]
    symbols = pd.Index([name.strip() if isinstance(name, str) else "" for name in names], dtype=object)
    symbols = symbols.str.replace(_GENOME_PREFIX, "", regex=True)
    # Recent references name up to half their genes by id, for want of a symbol.
    if sum(map(bool, ensembl_ids(pd.DataFrame(index=symbols)) or [])) > 0.9 * len(symbols):
        raise ValueError(f"The gene names are Ensembl ids, but genes are flagged by symbol. {fix}")
    return symbols


def write_flags(adata: AnnData, key: str, flags: np.ndarray, parts: Mapping[str, np.ndarray] | None = None) -> None:
    """Store `flags` in `var[key]`, and each of `parts` in `var[f"{key}_{name}"]`."""
    columns = {key: flags} | {f"{key}_{name}": part for name, part in (parts or {}).items()}
    adata.var = as_frame(adata.var).assign(**columns)
    logger.info(f"Flagged {flags.sum():,} of {len(flags):,} genes in var[{key!r}].")
