"""The pictures and the cells that a section's page draws its map from."""

import base64
import io
import zlib
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from PIL import Image

from markermap.pl.tissue import STRONG, Categories, Numbers, Tissue, holds_numbers

_PICTURE, _THUMBNAIL = 1100, 180
# A number is stored as one of these steps along its scale, after 0 for none.
_STEPS = 100
# A thumbnail's colours: no tissue, other cells, and the type's cells from sparse to dense.
_SHADES = bytes.fromhex("ffffff e2e4e7 9db4dc 6a8cc6 3a63ab 0b3c8c")


class TissueMap:
    """A section's cells with a layer for each of `names`, which are the short names of results in `obs`."""

    def __init__(self, tissue: Tissue, key: str, names: list[str]) -> None:
        self._points, self._raster = tissue.layout.points, tissue.raster(_PICTURE)
        self._small, self.is_cut = tissue.raster(_THUMBNAIL), tissue.layout.is_cut
        self.layers, self.first = dict[str, Categories | Numbers](), names[0]
        for name in names:
            title, values = tissue.read(f"{key}_{name}")
            self.first = "group" if tissue.prefers_groups(values) else self.first
            if holds_numbers(values):
                top = None if name.endswith("confidence") or values.isna().all() else values.max()
                self.layers[name] = tissue.numbers(title, values, "viridis", vmax=top)
            else:
                self.layers[name] = tissue.categories("Type" if name == "label" else title, values)
        self.picture = _as_url(Image.fromarray(self.layers[self.first].paint(self._raster)))
        left, right, bottom, top = self._raster.extent
        self._corner, self._size = np.array([left, top]), np.array([right - left, bottom - top])
        self.aspect, self.radius, self.strong = (
            self._size[0] / self._size[1],
            self._raster.radius / self._size[0],
            STRONG,
        )
        corners = (tissue.layout.corners - (0, self._raster.radius) - self._corner) / self._size
        self.sections = list(zip(tissue.sections, corners.tolist(), strict=False))
        self.n_cells, self.pitch = len(self._points), 0.95 / tissue.layout.n_columns

    def code(self, layer: str, name: object) -> int | None:
        """Return the number under which the page stores a category, if it has cells on the map."""
        found = self.layers.get(layer)
        if not isinstance(found, Categories) or str(name) not in found.names[:-1]:
            return None
        return code + 1 if found.counts[code := found.names.index(str(name))] else None

    def thumbnail(self, name: object) -> str | None:
        """Return a small picture of where a type's cells lie."""
        if (code := self.code("label", name)) is None or not isinstance(labels := self.layers["label"], Categories):
            return None
        density = self._small.density(labels.members[code - 1])
        image = Image.fromarray(np.where(density > 0, 1 + np.ceil(4 * density), ~self._small.is_empty).astype(np.uint8))
        image.putpalette(_SHADES)
        return _as_url(image)

    def keys(self) -> dict[str, dict[str, Any]]:
        """Return what the key of each layer shows: its entries, largest first, or its scale."""
        keys, key = {}, dict[str, Any]()
        for name, layer in self.layers.items():
            if isinstance(layer, Numbers):
                ends = (layer.scale.norm.vmin, layer.scale.norm.vmax)
                key = {"ends": ends, "colors": [*map(to_hex, layer.scale.cmap(np.linspace(0, 1, _STEPS + 1)))]}
            else:
                codes = [*layer.largest(), *[-1] * bool(layer.counts[-1])]
                key = {"entries": [(i + 1, layer.names[i], layer.colors[i], layer.counts[i]) for i in codes]}
            keys[name] = key | {"title": layer.title, "bytes": _width(layer)}
        return keys

    def pack(self, n_cells: int) -> str:
        """Return x, y and each layer of a random `n_cells` as compressed bytes in base 64. No name is among them.

        They are in order of y, which then takes almost no room.
        """
        cells = np.random.default_rng(0).permutation(self.n_cells)[:n_cells]
        x, y = np.rint((self._points[cells] - self._corner) / self._size * 65535).astype("<u2").T
        order = np.argsort(y, kind="stable")
        columns = [x[order], y[order]]
        for layer in self.layers.values():
            if isinstance(layer, Numbers):
                steps = np.rint(_STEPS * np.asarray(layer.scale.norm(layer.values)).clip(0, 1))
                codes = np.where(np.isfinite(layer.values), steps, -1)
            else:
                codes = layer.codes
            columns.append((codes[cells[order]] + 1).astype(f"<u{_width(layer)}"))
        return base64.b64encode(zlib.compress(b"".join(map(np.ndarray.tobytes, columns)), 4)).decode()


def _width(layer: Categories | Numbers) -> int:
    return 2 if isinstance(layer, Categories) and len(layer.names) > 256 else 1


def _as_url(image: Image.Image) -> str:
    image.save(png := io.BytesIO(), "png")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
