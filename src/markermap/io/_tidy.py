"""What is done to expression data after it is read, whatever its format."""

from collections.abc import MutableMapping
from typing import Any

import pandas as pd
from anndata import AnnData
from mudata import MuData

from markermap._messages import listing, logger
from markermap.data import (
    Data,
    drop_controls,
    feature_types,
    flag_paralogue_probes,
    name_numbered_genes,
    number_repeats,
    other_features,
    plain_table,
)


def modalities(data: Data) -> list[AnnData]:
    """Return a MuData's modalities, or the one AnnData."""
    return [data] if isinstance(data, AnnData) else list(data.mod.values())


def tidy(data: Data, source: str) -> Data:
    """Return the data without controls, with distinct gene names, and in types that can be written again."""
    for part in (data, *getattr(data, "mod", {}).values()):
        # All are fetched first: anndata checks their indexes against each other at every access.
        tables = part.obs, part.var, getattr(getattr(part, "raw", None), "var", None)
        _make_plain(dict(enumerate([*tables, *part.obsm.values(), *part.varm.values(), part.uns])))
    renamed = [_recover_names(adata, source) for adata in modalities(data)]
    if any(renamed) and isinstance(data, MuData):
        data.update()
    if isinstance(data, AnnData):
        data = drop_controls(data, source)
        number_repeats(data, source)
        flag_paralogue_probes(data, source)
        if (others := other_features(data.var)).any():
            kinds = listing(feature_types(data.var)[others].unique())
            logger.info(f"{others.sum():,} of the {data.n_vars:,} features of {source} are not genes, but {kinds}.")
    else:
        for name, adata in list(data.mod.items()):
            data.mod[name] = kept = drop_controls(adata, source)
            if number_repeats(kept, source) or kept is not adata:
                data.update()
    for names in (adata.obs_names for adata in modalities(data)):
        if not names.is_unique:
            logger.info(f"Cell names repeat in {source}: {listing(names[names.duplicated()].unique(), 3)}.")
    return data


def _make_plain(entries: MutableMapping[Any, Any]) -> None:
    for key, entry in list(entries.items()):
        if isinstance(entry, pd.DataFrame):
            # In place, because the table of `.raw` cannot be replaced.
            plain = plain_table(entry)
            entry.index = plain.index
            for position, (_, column) in enumerate(plain.items()):
                entry.isetitem(position, column)
        elif isinstance(entry, pd.arrays.StringArray | pd.arrays.ArrowStringArray):
            entries[key] = entry.to_numpy(object, na_value="")
        elif isinstance(entry, MutableMapping):
            _make_plain(entry)


def _recover_names(adata: AnnData, source: str) -> bool:
    """Name genes that are only numbered from the column that has their names, and say whether those of `X` were.

    SeuratDisk leaves the names of `.raw` in a column `_index`, under which anndata refuses to write.
    """
    var = adata.var.copy()
    columns = {"": name_numbered_genes(var)}
    if columns[""]:
        adata.var = var
    if adata.raw is not None:
        columns[".raw in "] = name_numbered_genes(adata.raw.var)
    for part, column in columns.items():
        if column:
            logger.info(f"The genes of {part}{source} are only numbered, so their names are taken from {column!r}.")
    for table in (adata.obs, adata.var, *([] if adata.raw is None else [adata.raw.var])):
        if "_index" in table:
            names = table.pop("_index")
            if names.tolist() != table.index.tolist():
                table["original_names"] = names
    return columns[""] is not None
