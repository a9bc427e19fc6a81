"""Read the outlines that Space Ranger draws around the cells of a Visium HD slide."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa

from markermap.io._columns import LIMIT
from markermap.io._cosmx import plain_id
from markermap.io._source import check_size, open_text, parsing

# An outline takes a kilobyte, and a slide can have a million.
_LIMIT = LIMIT._replace(kind="the cells' outlines", megabytes=2_000, lines=2**63, advice="Save fewer of them.")


def read_cells(path: Path, encoding: str | None) -> pa.Table:
    """Return each cell's barcode and the centre of its outline, in pixels of the full image."""
    from shapely.geometry import shape

    def as_row(entry: dict[str, Any]) -> Any:
        # Called for each object as it is parsed, so that the outlines are never all in memory.
        if "geometry" not in entry:
            return entry
        number = plain_id(str(entry["properties"]["cell_id"]))
        x, y = shape(entry["geometry"]).centroid.bounds[:2] if entry["geometry"] else (None, None)
        return {"cell_id": f"cellid_{number:0>9}-1" if number.isdecimal() else number, "x_centroid": x, "y_centroid": y}

    check_size(path, _LIMIT)
    with open_text(path, encoding) as stream, parsing(path, "Space Ranger's GeoJSON"):
        return pa.Table.from_pylist(json.load(stream, object_hook=as_row)["features"])
