"""From a measured panel to cell types and a latent space."""

import numpy as np
import pandas as pd
from scvi import REGISTRY_KEYS

from markermap._messages import for_caller, option, warn
from markermap.data import Data
from markermap.fit import encode
from markermap.model._querying import QueryingMixin
from markermap.section import Rescale


class InferenceMixin(QueryingMixin):
    """Methods that need only the panel's genes. They find them by name and never change the query."""

    def predict(
        self,
        adata: Data | None = None,
        *,
        soft: bool = False,
        rescale: Rescale = "auto",
        layer: str | None = None,
        section_key: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Label cells from the panel's genes alone. Every cell gets a label; :meth:`annotate` says which to trust.

        Parameters
        ----------
        adata
            Any data that has the panel's genes, in any order and among any others; the reference by default.
            Up to 30% of the panel may be missing. A probe that is missing, dead, or at odds with the reference is
            named in a warning and left out.
        soft
            Return calibrated class probabilities.
        rescale
            Whether to correct for another platform, which is learnt from the cells themselves and needs at least 20.
            `"auto"` does so if no mixture of the reference's types explains them, and logs it. `False` warns instead.
        layer
            The layer to read. By default the one that was registered if `adata` has it, else `X`.
        section_key
            An `obs` column of sections, slides or runs, each of which is checked and corrected on its own.

        Returns
        -------
        Each cell's label, or with `soft=True` a table of cells × classes. Its columns are the labels themselves, so
        to store one with integer labels in `obsm`, use `.rename(columns=str)`.
        """
        self._trained()
        cells, classes = self._cells(adata), self._categories(REGISTRY_KEYS.LABELS_KEY)
        if self.module.classifier is None:
            raise ValueError(
                f"The model has no classifier. Set it up with a {option('labels_key')} of at least two classes."
            )
        result = np.empty((cells.n_obs, len(classes)), np.float32) if soft else np.empty(cells.n_obs, np.int32)
        n_too_few, least = 0, 0.0
        for rows, _, read in self._reader(adata, self._query(cells, layer), rescale, section_key):
            result[rows] = read.probabilities if soft else read.probabilities.argmax(axis=1)
            n_too_few, least = n_too_few + int(read.too_few.sum()), max(least, read.rules.min_counts)
        if n_too_few:
            amount = "no counts" if least <= 1 else f"fewer than {least:g} counts"
            warn(
                f"{n_too_few:,} of the {cells.n_obs:,} cells have {amount} of the panel's genes, so their labels are "
                f"little more than guesses. `{for_caller(python='', shell='markermap ')}annotate` leaves such cells "
                "without a label."
            )
        if soft:
            return pd.DataFrame(result, index=cells.obs_names.copy(), columns=classes)
        name = self.get_setup_arg("labels_key")
        return pd.Series(pd.Categorical.from_codes(result, classes), index=cells.obs_names.copy(), name=name)

    def get_latent_representation(
        self,
        adata: Data | None = None,
        *,
        rescale: Rescale = "auto",
        layer: str | None = None,
        section_key: str | None = None,
    ) -> np.ndarray:
        """Embed cells from the panel's genes alone.

        Parameters
        ----------
        adata, rescale, layer, section_key
            As in :meth:`predict`.

        Returns
        -------
        The latent means, cells × `n_latent`.
        """
        cells = self._cells(adata)
        latent = np.empty((cells.n_obs, self._settings.n_latent), np.float32)
        for rows, _, read in self._reader(adata, self._query(cells, layer), rescale, section_key):
            latent[rows] = encode(self.module, read.x, "qz_mean")
        return latent
