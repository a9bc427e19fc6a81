"""Take the table from a SpatialData store or object. Neither needs the spatialdata package to be imported."""

import json
from contextlib import suppress
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from anndata import AnnData

from markermap._messages import logger, warn
from markermap.data import Shapes, choose_table
from markermap.io._annotations import storable_names
from markermap.io._source import parsing


def store_tables(store: Path) -> dict[str, Path]:
    """Return a Zarr store's tables by name. The first versions had one, under `table`."""
    paths = [*sorted(store.glob("tables/*")), store / "table" / "table"]
    return {path.name: path for path in paths if (path / "obs").is_dir()}


def copy_table(sdata: Any, name: str | None) -> AnnData:
    """Return a copy of a SpatialData object's table."""
    adata = choose_table(sdata.tables, name, "table").copy()
    _add_shapes(adata, Shapes.of(sdata))
    return adata


def add_stored_shapes(adata: AnnData, table: Path) -> None:
    """Give a table that was read from a store the columns of its shapes, and their centres if it has no positions."""
    folder = table.absolute().parents[1] / "shapes"
    read = partial(_read_shapes, folder, outlines="spatial" not in adata.obsm)
    _add_shapes(adata, Shapes(read, partial(_read_transforms, folder)))


def _add_shapes(adata: AnnData, shapes: Shapes) -> None:
    shapes = shapes._replace(table=cache(shapes.table))
    try:
        if "spatial" not in adata.obsm and (centres := shapes.centres(adata)) is not None:
            adata.obsm["spatial"] = centres
            logger.info("Took the cells' positions from the centres of their shapes.")
        columns = shapes.columns(adata).drop(columns=["radius", *adata.obs], errors="ignore")
    except ValueError as error:
        if "spatial" not in adata.obsm:
            warn(f"The cells have no positions, because their shapes could not be used. {error}")
        return
    for name, (_, column) in zip(storable_names(list(map(str, columns))), columns.items(), strict=True):
        if column.dtype != object or pd.api.types.infer_dtype(column) in ("string", "boolean"):
            adata.obs[name] = column.array


def _read_shapes(folder: Path, region: str, *, outlines: bool) -> pd.DataFrame | None:
    path = folder / Path(region).name / "shapes.parquet"
    if not path.is_file():
        return None
    with parsing(path, "shapes"):
        schema = pq.read_schema(path)
        table = pd.read_parquet(path, columns=[name for name in schema.names if name != "geometry"])
        if not outlines:
            return table
        geometry = _as_geometry(pq.read_table(path, columns=["geometry"])[0], schema)
        return table.assign(geometry=geometry)


def _as_geometry(column: pa.ChunkedArray, schema: pa.Schema) -> np.ndarray:
    """Decode WKB, or GeoArrow's lists of coordinates."""
    import shapely

    values, offsets = column.combine_chunks(), []
    values = getattr(values, "storage", values)
    if not pa.types.is_nested(values.type):
        return shapely.from_wkb(values.to_numpy(zero_copy_only=False))
    while not pa.types.is_struct(values.type):
        offsets.append(values.offsets.to_numpy())
        values = values.values
    points = np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in values.flatten()[:2]])
    kind = json.loads(schema.metadata[b"geo"])["columns"]["geometry"]["encoding"]
    return shapely.from_ragged_array(shapely.GeometryType[kind.upper()], points, offsets[::-1] or None)


def _read_transforms(folder: Path, region: str) -> dict[str, np.ndarray]:
    with suppress(OSError, LookupError, ValueError):
        stored: Any = zarr.open_group(folder / Path(region).name, mode="r").attrs["coordinateTransformations"]
        return {each["output"]["name"]: _as_matrix(each) for each in stored}
    return {}


def _as_matrix(transform: dict[str, Any]) -> np.ndarray:
    """Return what an NGFF transformation does to x and y."""
    if transform["type"] in ("identity", "sequence"):
        return reduce(lambda done, step: _as_matrix(step) @ done, transform.get("transformations", ()), np.eye(3))
    before, after = ([axis["name"] for axis in transform[end]["axes"]] for end in ("input", "output"))
    scale, shift = transform.get("scale", [1] * len(before)), transform.get("translation", [0] * len(before))
    full = np.array(transform["affine"]) if transform["type"] == "affine" else np.c_[np.diag(scale), shift]
    return np.vstack([full[np.ix_([*map(after.index, "xy")], [*map(before.index, "xy"), -1])], [0, 0, 1]])
