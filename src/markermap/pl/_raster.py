"""Lay sections out in one picture, and find the cell under each pixel. The work grows with pixels, not with dots."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from scipy.spatial import KDTree

# The picture's width over its height that the layout aims at, and the length at which a strip is cut into pieces.
_SHAPE, _LONGEST_STRIP = 1.5, 8
_FEWEST_TO_CUT = 200
# As shares of the longest side: the radius of the largest disc, and of a chosen cell's if such cells are few.
_LARGEST_RADIUS, _CHOSEN_RADIUS = 0.008, 0.003
_SAMPLE, _NEIGHBOR = 20_000, 5


@dataclass(frozen=True)
class Layout:
    """Where each cell is drawn, in the sections' own unit, and the top left corner of each section."""

    points: np.ndarray
    corners: np.ndarray
    is_cut: bool
    n_columns: int = 1


def lay_out(points: np.ndarray, sections: np.ndarray, n_sections: int) -> Layout:
    """Put sections in a grid, all on one scale. A lone section keeps its coordinates, unless it is a long strip."""
    members = np.split(np.argsort(sections, kind="stable"), np.cumsum(np.bincount(sections))[:-1])
    tiles, were_cut = zip(*(_cut_strip(points[cells]) for cells in members), strict=True)
    if n_sections == 1 and not were_cut[0]:
        return Layout(points, points.min(axis=0, keepdims=True), False)
    size = np.max([tile.max(axis=0) for tile in tiles], axis=0)
    size = np.maximum(size, size.max() / _LONGEST_STRIP or 1)
    n_columns = min(ceil(sqrt(_SHAPE * n_sections * size[1] / size[0])), n_sections)
    n_rows = ceil(n_sections / n_columns)
    n_columns = ceil(n_sections / n_rows)
    # The gap above a row holds the sections' names.
    step = size + np.array([max(0.06, 0.025 * n_columns) * size[0], 0.05 * max(size * (n_columns, n_rows))])
    corners = np.column_stack(np.divmod(np.arange(n_sections), n_columns)[::-1]) * step
    placed = np.empty_like(points)
    for cells, tile, corner in zip(members, tiles, corners, strict=True):
        placed[cells] = tile + corner
    return Layout(placed, corners, any(were_cut), n_columns)


def _cut_strip(points: np.ndarray) -> tuple[np.ndarray, bool]:
    """Move a section to the origin. If it is too thin to see, wrap it as a line of text is wrapped."""
    points = points - points.min(axis=0)
    size = points.max(axis=0)
    along, across = size.argmax(), 1 - size.argmax()
    if len(points) < _FEWEST_TO_CUT or size[across] == 0 or size[along] <= _LONGEST_STRIP * size[across]:
        return points, False
    pitch = 1.15 * size[across]
    n_pieces = max(round(sqrt(size[along] / (_SHAPE * pitch))), 2)
    length = size[along] / n_pieces
    piece = np.minimum(points[:, along] // length, n_pieces - 1)
    points[:, along] -= piece * length
    points[:, across] += piece * pitch
    return points, True


class Raster:
    """A picture of up to `side` pixels a side, in which each cell is a disc that just meets its neighbours."""

    def __init__(self, points: np.ndarray, size: float, side: int) -> None:
        low, span = points.min(axis=0), np.ptp(points, axis=0)
        span = np.maximum(span, span.max() / side or 1)
        pixel = max(sqrt(2 * span.prod()), span.max()) / side
        meeting = min(0.6 * _spacing(points) / pixel, _LARGEST_RADIUS * side)
        self._radius, self._chosen_radius = min(size * max(meeting, 1.5), 50), _CHOSEN_RADIUS * side
        margin = ceil(max(self._radius, self._chosen_radius))
        columns, rows = (np.rint((points - low) / pixel).astype(np.int64) + margin).T
        self.shape = (int(rows.max()) + margin + 1, int(columns.max()) + margin + 1)
        self._pixels, self._n_pixels = rows * self.shape[1] + columns, self.shape[0] * self.shape[1]
        self._owners = self._grow(self._pixels, self._radius)
        self.is_empty = self._owners < 0
        left, top = low - (margin + 0.5) * pixel
        self.radius = min(size * meeting, 50) * pixel
        # As in a microscope's image, y runs downwards.
        self.extent = (left, left + self.shape[1] * pixel, top + self.shape[0] * pixel, top)

    def categories(self, codes: np.ndarray, are_chosen: bool) -> np.ma.MaskedArray:
        """Return a random cell's code for each pixel. If the cells with a code `are_chosen`, they lie over the rest."""
        order, owners = np.random.default_rng(0).permutation(len(codes)), self._owners
        if are_chosen:
            order = order[codes[order] >= 0]
            # Larger discs let a rare type be seen, as long as they cover little of the picture.
            radius = min(self._chosen_radius, sqrt(0.02 * self._n_pixels / max(len(order), 1)))
            owners = self._grow(self._pixels[order], max(radius, self._radius))
        centres = np.full(self._n_pixels + 1, -1)
        centres[self._pixels[order]] = codes[order]
        return np.ma.masked_array(centres[owners], self.is_empty & (owners < 0))

    def means(self, values: np.ndarray) -> np.ma.MaskedArray:
        """Return the mean of the cells under each pixel, or NaN where none of them has a value."""
        known = np.isfinite(values)
        sums, counts = (np.bincount(self._pixels[known], each, self._n_pixels) for each in (values[known], None))
        means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
        return np.ma.masked_array(means[self._owners], self.is_empty)

    def density(self, cells: np.ndarray) -> np.ndarray:
        """Return how many of these cells lie at each pixel, from 0 to 1 where they are densest."""
        counts = np.bincount(self._pixels[cells], minlength=self._n_pixels + 1)
        taken = np.flatnonzero(counts)
        # Discs that are larger than their cells let a rare type be seen, but would blur a common one.
        radius = min(max(self._radius, 2), sqrt(0.06 * self._n_pixels / len(taken)))
        return np.minimum(counts[self._grow(taken, radius)] / np.quantile(counts[taken], 0.9), 1)

    def _grow(self, pixels: np.ndarray, radius: float) -> np.ndarray:
        """Return for each pixel the nearest of `pixels` within `radius`, or -1."""
        taken, reach = np.flatnonzero(np.bincount(pixels)), int(radius)
        down, right = np.mgrid[-reach : reach + 1, -reach : reach + 1]
        distances, shifts = np.hypot(down, right).ravel(), (down * self.shape[1] + right).ravel()
        owners = np.full(self._n_pixels, -1)
        for offset in np.argsort(-distances, kind="stable"):
            if distances[offset] <= radius:
                owners[taken + shifts[offset]] = taken
        return owners.reshape(self.shape)


def _spacing(points: np.ndarray) -> float:
    """Return the typical distance between neighbouring cells, from their density in a sample."""
    if len(points) <= _NEIGHBOR:
        return np.inf
    sample = points[np.random.default_rng(0).choice(len(points), min(len(points), _SAMPLE), replace=False)]
    reach = np.median(KDTree(sample).query(sample, [_NEIGHBOR + 1])[0])
    return float(reach * sqrt(np.pi / _NEIGHBOR * len(sample) / len(points))) or np.inf
