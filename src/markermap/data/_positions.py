"""Find the cells' positions, wherever their container keeps them."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from markermap._messages import listing, logger, option, warn
from markermap._text import MISSING, keyword
from markermap.data._containers import Data, align, as_frame, is_spatialdata
from markermap.data._matrix import to_dense
from markermap.data._shapes import Shapes

# In order of preference. CosMx's local positions are left out: they restart in each field of view.
_NAMES = (
    *("{}centroid", "center{}", "center{}globalpx", "{}globalpx", "{}slidemm", "centroid{}", "spatial{}"),
    *("global{}", "{}location", "{}"),
)
_PAIRS = [*((name.format("x"), name.format("y")) for name in _NAMES), ("pxlcolinfullres", "pxlrowinfullres")]
# spatialdata-io and squidpy put CosMx's local pixels in obsm["spatial"], and the global ones under these keys.
_GLOBAL_KEYS = ("global", "spatial_fov")
# Fields of view lie on each other if a typical one spans this much of the whole, in x and in y.
_STACKED_SPAN = 0.8


def find_positions(
    data: Data, adata: AnnData, basis: str = "spatial", *, section_key: str | None = None
) -> np.ndarray | None:
    """Return x and y on the slide for the cells of `adata`, which is `data` or a part of it. Nothing is written.

    A cell without a position has NaN, and data without any gives `None`.
    """
    points = _stored(data, adata, basis)
    if basis != "spatial":
        return points
    obs = as_frame(adata.obs)
    if points is None:
        points = next(_global_positions(data, adata), (None, None))[1]
        if points is None and is_spatialdata(data):
            points = Shapes.of(data).centres(adata)
        return positions_in(obs) if points is None else points
    fovs = next((obs[name] for name in obs if keyword(str(name)) == "fov" and obs[name].nunique() > 1), None)
    if fovs is not None and not _are_stacked(points, fovs):
        return points
    for where, wider in _global_positions(data, adata, None if fovs is None else obs):
        # Some people swap the two keys.
        if np.nanmax(np.abs(wider)) > np.nanmax(np.abs(points)) if fovs is None else not _are_stacked(wider, fovs):
            logger.info(f"Took the positions from {where}, because obsm['spatial'] restarts in each field of view.")
            return wider
    if fovs is not None and section_key is None:
        warn(
            "The positions restart in each field of view, so a map shows the fields on top of each other. Put "
            f"global ones in obsm['spatial'], or set the fields apart with {option('section_key', fovs.name)}."
        )
    return points


def position_columns(names: Iterable[str]) -> list[str] | None:
    """Return the names of the x and y columns, if both are there."""
    # A leading underscore stays, because Loom files hold an embedding as _X and _Y.
    spelled = {re.sub(r"(?<=.)[\W_]", "", str(name).casefold()): name for name in names}
    return next(([spelled[x], spelled[y]] for x, y in _PAIRS if x in spelled and y in spelled), None)


def positions_in(obs: pd.DataFrame) -> np.ndarray | None:
    """Return the positions that the first fit pair of columns holds."""
    while columns := position_columns(obs.columns):
        with suppress(ValueError):
            if not np.isnan(points := _as_points(obs[columns], "obs")).all():
                return points
        obs = obs.drop(columns=columns)
    return None


def _stored(data: Data, adata: AnnData, key: str) -> np.ndarray | None:
    if key in adata.obsm:
        return _as_points(adata.obsm[key], f"`obsm[{key!r}]`")
    # A MuData's obsm also holds a mask under the name of each modality.
    if isinstance(data, MuData) and key in data.obsm and key not in data.mod:
        points = pd.DataFrame(_as_points(data.obsm[key], f"`obsm[{key!r}]`"), data.obs_names, [f"{key} x", f"{key} y"])
        return np.column_stack([align(column, adata) for _, column in points.items()])
    return None


def _global_positions(data: Data, adata: AnnData, obs: pd.DataFrame | None = None) -> Iterator[tuple[str, np.ndarray]]:
    for key in _GLOBAL_KEYS:
        with suppress(ValueError):
            if (points := _stored(data, adata, key)) is not None and points.size and not np.isnan(points).all():
                yield f"obsm[{key!r}]", points
    if obs is not None and (points := positions_in(obs.filter(regex="(?i)global|slide"))) is not None:
        yield "the global columns of obs", points


def _are_stacked(points: np.ndarray, fovs: pd.Series) -> bool:
    table = pd.DataFrame(points)
    fields = table.groupby(pd.factorize(fovs)[0])
    return bool(((fields.max() - fields.min()).median() > _STACKED_SPAN * (table.max() - table.min())).all())


def _as_points(values: Any, where: str) -> np.ndarray:
    if isinstance(values, pd.DataFrame):
        values = values[position_columns(values.columns) or values.columns].iloc[:, :2]
        is_numeric = all(map(pd.api.types.is_numeric_dtype, values.dtypes))
        values = values.to_numpy(np.float64, na_value=np.nan) if is_numeric else values.astype(object)
    values = to_dense(values)
    if values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(f"{where} must have a column for x and one for y.")
    values = values[:, :2]
    if values.dtype.kind not in "biuf":
        texts = pd.Series(np.where(pd.isna(values), "", values).astype(str).ravel(), dtype=object).str.strip()
        numbers = pd.to_numeric(texts, errors="coerce")
        if len(others := texts[numbers.isna() & ~texts.isin(MISSING)].unique()):
            raise ValueError(
                f"{where} holds text, such as {listing(others[:2])}. Put each cell's x and y, as numbers, in its "
                "first two columns."
            )
        values = numbers.to_numpy().reshape(-1, 2)
    points = values.astype(np.float64)
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)
