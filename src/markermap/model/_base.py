"""What every part of the model shares: its settings, its fit, and access to the registered data."""

from typing import Any

import numpy as np
from anndata import AnnData
from scvi import REGISTRY_KEYS
from scvi.model.base import BaseModelClass

from markermap.data import Tree, get_matrix, get_modality, obs_column
from markermap.design import Hierarchy, Reference, Registered, Settings, read_reference
from markermap.fit import Fit
from markermap.model._fields import PARENT_KEY, TARGETS_KEY, codes_among, read_targets
from markermap.module import MarkerVAE


class PanelModel(BaseModelClass):
    """Methods, not properties: scvi-tools evaluates every property when it saves."""

    module: MarkerVAE
    _settings: Settings
    _fit: Fit | None = None

    def _trained(self) -> Fit:
        if self._fit is None:
            raise RuntimeError("The model is not trained yet. Call `train()` first.")
        return self._fit

    def _state(self, registry_key: str) -> dict[str, Any]:
        """Return what was registered under a key; nothing for an optional field that was not set up."""
        return self.get_state_registry(registry_key) if registry_key in self.registry_["field_registries"] else {}

    def _target_columns(self) -> dict[str, str]:
        return dict(self._state(TARGETS_KEY).get("columns", {}))

    def _categories(self, registry_key: str) -> list[Any]:
        return list(self._state(registry_key).get("categorical_mapping", []))

    def _registered_column(self, registry_key: str) -> str | None:
        return self._state(registry_key).get("original_key")

    def _modality(self) -> str | None:
        return self.registry_["field_registries"][REGISTRY_KEYS.X_KEY]["data_registry"].get("mod_key")

    def _reference(self, purpose: str) -> AnnData:
        if self.adata is None:
            raise ValueError(f"{purpose} needs the reference. Load the model with `adata=reference`.")
        return get_modality(self.adata, self._modality())

    def _source(self, purpose: str) -> Registered:
        adata = self._reference(purpose)
        genes = [str(gene) for gene in self.get_state_registry(REGISTRY_KEYS.X_KEY)["column_names"]]
        if adata.n_obs != self.summary_stats["n_cells"] or adata.var_names.astype(str).tolist() != genes:
            raise ValueError(
                "The data's cells or genes changed after it was set up. Set it up again, with a new model."
            )
        # From the columns themselves: another model may have rewritten the stored codes since.
        labels, batches, parents = (
            np.full(adata.n_obs, -1)
            if (column := self._registered_column(key)) is None
            else codes_among(obs_column(self.adata, adata, column), self._categories(key))
            for key in (REGISTRY_KEYS.LABELS_KEY, REGISTRY_KEYS.BATCH_KEY, PARENT_KEY)
        )
        classes, batch_names = self._categories(REGISTRY_KEYS.LABELS_KEY), self._categories(REGISTRY_KEYS.BATCH_KEY)
        hierarchy = None
        if state := self._state(PARENT_KEY):
            tree = Tree(classes, self._categories(PARENT_KEY), state["parent_of"])
            # Each code is filled in where the other implies it.
            labels, parent_of = tree.fill(labels, parents), np.array(tree.parent_of, np.int64)
            hierarchy = Hierarchy(tree.parents, parent_of, np.where(labels >= 0, parent_of[labels], parents))
        targets = read_targets(self.adata, adata, self._target_columns())
        matrix = get_matrix(adata, self.get_setup_arg("layer"))
        return Registered(matrix, genes, labels, batches, classes, batch_names, hierarchy, targets)

    def _reread(self, purpose: str) -> Reference:
        """Read the cells that training sampled once more."""
        fit, source = self._trained(), self._source(purpose)
        origin = fit.origin
        changed = ValueError(f"{purpose} needs the very cells that the model was trained on, in that order.")
        if max(origin.train.max(), origin.validation.max(initial=0)) >= len(source.labels):
            raise changed
        samples = [(origin.train, origin.train_weights), (origin.validation, origin.validation_weights)]
        reference = read_reference(source, samples, np.empty(0, np.int64), fit.scale, show_progress=True)
        if not np.allclose(reference.scaler.mean[fit.panel], fit.scaler.mean, atol=1e-4):
            raise changed
        return reference
