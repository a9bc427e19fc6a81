"""Turn what a user passes as a query into cells, batches and a reader."""

from contextlib import suppress

import numpy as np
from anndata import AnnData
from scvi import REGISTRY_KEYS

from markermap.data import Data, get_matrix, get_modality, obs_column
from markermap.model._base import PanelModel
from markermap.model._fields import codes_among
from markermap.section import Query, QueryReader, Rescale


class QueryingMixin(PanelModel):
    """What every method that takes a query shares."""

    def _cells(self, data: Data | None) -> AnnData:
        if data is None:
            return self._reference("A call without data")
        modality, present = self._modality(), list(getattr(data, "mod", ()))
        if len(present) > 1 and modality not in present:
            raise ValueError(f"Pass the modality that holds the panel, such as `mdata[{present[0]!r}]`.")
        return get_modality(data, modality if modality in present else None)

    def _layer(self, cells: AnnData, layer: str | None) -> str | None:
        registered = self.get_setup_arg("layer")
        return registered if layer is None and registered in cells.layers else layer

    def _query(self, cells: AnnData, layer: str | None) -> Query:
        return Query(get_matrix(cells, self._layer(cells, layer)), cells.var, self._trained())

    def _reader(
        self,
        data: Data | None,
        query: Query,
        rescale: Rescale,
        section_key: str | None,
        min_counts: float | None = None,
    ) -> QueryReader:
        container = self.adata if data is None else data
        sections = None if section_key is None else obs_column(container, self._cells(data), section_key)
        return QueryReader(
            query, self.module, self._trained(), rescale=rescale, sections=sections, min_counts=min_counts
        )

    def _batch_codes(self, data: Data | None) -> np.ndarray:
        cells, container = self._cells(data), self.adata if data is None else data
        for key in (self._registered_column(REGISTRY_KEYS.BATCH_KEY), self.get_setup_arg("batch_key")):
            if key is not None:
                with suppress(ValueError):  # the query has no such column
                    return codes_among(obs_column(container, cells, key), self._categories(REGISTRY_KEYS.BATCH_KEY))
        return np.full(cells.n_obs, -1)
