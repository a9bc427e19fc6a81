"""Line up a SpatialData's shapes with the cells of one of its tables."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData


class Shapes(NamedTuple):
    """How to get a region's table of shapes, if it has one, and its affine matrix into each coordinate system."""

    table: Callable[[str], pd.DataFrame | None]
    transforms: Callable[[str], Mapping[str, np.ndarray]]

    @classmethod
    def of(cls, sdata: Any) -> "Shapes":
        """Take them from a SpatialData object."""
        shapes, axes = getattr(sdata, "shapes", {}), ("x", "y")

        def transforms(region: str) -> dict[str, np.ndarray]:
            stored = shapes[region].attrs.get("transform", {})
            return {name: each.to_affine_matrix(axes, axes) for name, each in stored.items()}

        return cls(lambda region: shapes[region] if region in shapes else None, transforms)  # noqa: SIM401

    def columns(self, adata: AnnData) -> pd.DataFrame:
        """Return what the shapes hold besides their geometry, with a row for each cell."""
        parts = [pd.DataFrame(part.drop(columns="geometry", errors="ignore")) for part in self._rows(adata).values()]
        return pd.concat(parts or [pd.DataFrame()]).reindex(range(adata.n_obs)).set_axis(adata.obs_names)

    def centres(self, adata: AnnData) -> np.ndarray | None:
        """Return the centres of the cells' shapes. Several regions are brought into a coordinate system they share."""
        import shapely

        parts, centres = self._rows(adata), np.full((adata.n_obs, 2), np.nan)
        transforms = {region: self.transforms(region) for region in parts if len(parts) > 1}
        names = ("global", *next(iter(transforms.values()), ()))
        system = next((name for name in names if all(name in each for each in transforms.values())), None)
        for region, part in parts.items():
            geometry = part["geometry"].dropna()
            points = shapely.bounds(shapely.centroid(np.asarray(geometry)))[:, :2]
            matrix = transforms[region][system] if transforms and system else np.eye(3)
            centres[geometry.index] = points @ matrix[:2, :2].T + matrix[:2, 2]
        return centres if np.isfinite(centres).any() else None

    def _rows(self, adata: AnnData) -> dict[str, pd.DataFrame]:
        """Return each region's shapes, indexed by their cells' row numbers."""
        region_key, instance_key = link_columns(adata)
        if region_key is None or instance_key is None:
            return {}
        instances, parts = adata.obs[instance_key].astype(str), {}
        for region, rows in instances.groupby(adata.obs[region_key].astype(str).to_numpy()).indices.items():
            if (table := self.table(region)) is not None:
                table = pd.DataFrame(table).set_axis(table.index.astype(str))
                parts[region] = table[~table.index.duplicated(keep=False)].reindex(instances.iloc[rows]).set_axis(rows)
        return parts


def link_columns(adata: AnnData) -> tuple[str | None, str | None]:
    """Name the columns in which a SpatialData's table keeps each cell's region, and its id in that region."""
    link = adata.uns.get("spatialdata_attrs", {})
    region, instance = (link.get(key) if link.get(key) in adata.obs else None for key in ("region_key", "instance_key"))
    return region, instance
