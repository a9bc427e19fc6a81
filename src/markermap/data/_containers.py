"""Tell AnnData from MuData."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import pandas as pd
from anndata import AnnData
from mudata import MuData

from markermap._messages import for_caller, listing, option

Data: TypeAlias = AnnData | MuData
T = TypeVar("T")


def as_frame(table: Any) -> pd.DataFrame:
    """Return `obs` or `var` as a DataFrame, reading it if it was opened lazily."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def is_spatialdata(data: object) -> bool:
    """Tell whether this is a SpatialData object, without importing that package."""
    return any(cls.__name__ == "SpatialData" for cls in type(data).__mro__)


def choose_table(tables: Mapping[str, T], name: str | None, argument: str) -> T:
    """Return a SpatialData's table: the one that `argument` named, or else the only one."""
    if not tables:
        raise ValueError("The SpatialData has no table. Count the transcripts in each cell first, with `aggregate`.")
    if name is None and len(tables) == 1:
        return next(iter(tables.values()))
    if name is None or name not in tables:
        problem = "has several tables" if name is None else f"has no table {name!r}"
        raise ValueError(f"The SpatialData {problem}. Set {option(argument)} to one of {listing(tables)}.")
    return tables[name]


def get_modality(data: Data, modality: str | None = None, *, key: str | None = None) -> AnnData:
    """Return the AnnData to work on.

    Without `modality`, a MuData gives its only modality, or the only one that holds a panel stored under `key`.
    A SpatialData's tables count as its modalities.
    """
    if is_spatialdata(data):
        return choose_table(data.tables, modality, "modality")
    if isinstance(data, AnnData):
        if modality is not None:
            raise ValueError(f"{option('modality', modality)} needs a MuData, but this is an AnnData. Leave it out.")
        return data
    if not isinstance(data, MuData):
        raise TypeError(f"Expected an AnnData or a MuData, got {type(data).__name__}.")
    if modality is None:
        holders = [name for name, mod in data.mod.items() if f"{key}_selected" in mod.var] or list(data.mod)
        if len(holders) != 1:
            raise ValueError(f"Say which modality to use with {option('modality')}: one of {listing(holders)}.")
        modality = holders[0]
    if modality not in data.mod:
        raise ValueError(f"There is no modality {modality!r}. Use one of {listing(data.mod)}.")
    return data.mod[modality]


@contextmanager
def still_backed_by_its_file(data: Data | None) -> Iterator[None]:
    """Undo what writing does to backed data, which is to point it at the new file."""
    filename = None if data is None else data.filename
    try:
        yield
    finally:
        if data is not None and filename is not None and data.filename != filename:
            data.file.close()
            data.file.open(filename)


def obs_column(data: Data, adata: AnnData, key: str) -> pd.Series:
    """Return an `obs` column with one entry for each cell of `adata`, which is `data` or a modality of it.

    A MuData is searched in that modality, then at the top level; `"rna:cell_type"` names another modality's column.
    """
    if key in adata.obs:
        return as_frame(adata.obs[[key]])[key]
    columns = list(adata.obs.columns)
    if isinstance(data, MuData):
        modality, _, name = str(key).partition(":")
        if modality in data.mod and name in data.mod[modality].obs:
            return _align(data.mod[modality].obs[name], adata)
        if key in data.obs:
            return _align(data.obs[key], adata)
        columns += [*data.obs.columns, *(f"{mod}:{name}" for mod in data.mod for name in data.mod[mod].obs.columns)]
    visible = [name for name in dict.fromkeys(columns) if "_scvi" not in str(name)]
    choices = f"Use one of {listing(visible, 40)}." if visible else "It has no columns; add one first."
    raise ValueError(f"There is no column {key!r} in `obs`. {choices}")


def _align(column: pd.Series, adata: AnnData) -> pd.Series:
    if column.index.equals(adata.obs_names):
        return column
    if not column.index.is_unique:
        raise ValueError(
            f"Column {column.name!r} cannot be matched to this modality's cells, because cell names repeat. "
            + for_caller(python="Call `obs_names_make_unique()` first.", shell="Give each cell a name of its own.")
        )
    return column.reindex(adata.obs_names)
