"""Find the id that the instrument gave each cell, and the run that it is an id of."""

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from markermap._text import CELL_WORDS, keyword
from markermap.data._containers import as_frame
from markermap.data._shapes import link_columns

# Xenium's and AtoMx's own column, and the one in which Proseg names the cell that it started from.
_ID_WORDS = ("cellid", "originalcellid")
# Xenium's and Visium HD's ids, which can be told from whatever joining put around them.
_KNOWN_ID = r"(?<![A-Za-z])([a-p]{8}-\d+|cellid_\d{9}-\d+)"
_RUN_WORDS = ("run", "runid", "slide", "slideid", "sample", "sampleid", "libraryid", "origident", "section", "batch")


def cell_ids(adata: AnnData, section_key: str | None = None) -> pd.Index:
    """Return each cell's own id as text. Ids repeat where runs were joined."""
    obs = as_frame(adata.obs)
    # CosMx's `cell_ID` restarts in each field of view, and so do some others.
    ids = _first_complete(obs, [name for name in _named(obs, _ID_WORDS) if name != "cell_ID"])
    if ids is not None and (ids.is_unique or not any(_is_unique(ids, obs[fov]) for fov in _named(obs, ["fov"]))):
        return ids
    names = pd.Index(obs.index.astype(str), dtype=object).rename(None)
    if (known := names.str.extract(_KNOWN_ID, expand=False)).notna().all():
        return known
    for key in run_columns(adata, section_key):
        if (bare := _without_runs(names, obs[key])) is not None:
            names = bare
            break
    if not all(map(str.isdecimal, names)):
        return names
    # Only row numbers, as in a SpatialData's table.
    ids = _first_complete(obs, [link_columns(adata)[1], *_named(obs, CELL_WORDS)])
    return names if ids is None else ids


def run_column(adata: AnnData, section_key: str | None = None) -> str | None:
    """Name the column that tells joined runs apart: it has several values, and no id repeats within one."""
    obs, ids = as_frame(adata.obs), cell_ids(adata, section_key)
    return next((key for key in run_columns(adata, section_key) if _is_unique(ids, obs[key])), None)


def _is_unique(ids: pd.Index, within: pd.Series) -> bool:
    return pd.MultiIndex.from_arrays([within, ids]).is_unique


def run_columns(adata: AnnData, section_key: str | None = None) -> list[str]:
    """Name the columns that may tell joined runs apart, the likeliest first."""
    obs = as_frame(adata.obs)
    keys = (section_key, link_columns(adata)[0], *_named(obs, _RUN_WORDS))
    return [key for key in keys if key is not None and key in obs and obs[key].nunique() > 1]


def _named(obs: pd.DataFrame, words: Sequence[str]) -> list[str]:
    return [name for word in words for name in obs if keyword(str(name)) == word]


def _first_complete(obs: pd.DataFrame, keys: Sequence[str | None]) -> pd.Index | None:
    for column in (obs[key] for key in keys if key in obs and obs[key].notna().all()):
        texts = [value.decode() if isinstance(value, bytes) else str(value) for value in column.tolist()]
        # Joining tables can turn whole numbers into floats.
        ids = pd.Index([text.removesuffix(".0") for text in texts] if column.dtype.kind == "f" else texts, dtype=object)
        if "" not in ids:
            return ids
    return None


def _without_runs(names: pd.Index, runs: pd.Series) -> pd.Index | None:
    """Take off the run's name, which `anndata.concat` puts after each cell's and Seurat before it."""
    pairs = list(zip(names, map(str, runs), strict=True))
    for mark in "-_:":
        if all(name.endswith(mark + run) for name, run in pairs):
            return pd.Index([name.removesuffix(mark + run) for name, run in pairs], dtype=object)
        if all(name.startswith(run + mark) and not run.isdecimal() for name, run in pairs):
            return pd.Index([name.removeprefix(run + mark) for name, run in pairs], dtype=object)
    return None
