"""Internal: the models that `tl.annotate` makes for a panel that was already measured."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scvi import REGISTRY_KEYS

from markermap.data import ValueSummary, ensembl_ids, gene_symbols, other_features
from markermap.fit import Fit
from markermap.model._fields import PARENT_KEY, codes_among
from markermap.model._markermap import MarkerMap
from markermap.readout import ClassProfile, PanelCovariance, States

# With fewer rows to each of its values, a column is refused as an identifier.
_ROWS_PER_TYPE = 5


def from_cells(
    reference: AnnData, genes: list[str], setup: dict[str, Any], settings: dict[str, Any], training: dict[str, Any]
) -> MarkerMap:
    """Return a model that has summarised the reference, and trains its network when something first needs it."""
    MarkerMap.setup_anndata(reference, **setup)
    model = MarkerMap(reference, len(genes), include=genes, **settings)
    model._for_sections = True
    model.train(**training)
    model._for_sections = False
    return model


def from_profiles(
    profiles: AnnData, ranked: np.ndarray, labels_key: str, parent_key: str | None, key_added: str
) -> MarkerMap:
    """Return a model without a network. `profiles` has a row for each type; `ranked` are its genes, best first."""
    var, panel = profiles.var, np.sort(ranked)
    # scvi-tools keeps the names of genes and types in a registry, which only data can fill.
    obs = pd.DataFrame(profiles.obs).iloc[np.repeat(np.arange(profiles.n_obs), _ROWS_PER_TYPE)]
    blank = sparse.csr_matrix((len(obs), len(var)), dtype=np.float32)
    names = AnnData(blank, obs=obs.set_axis(np.arange(len(obs)).astype(str)), var=var[[]])
    MarkerMap.setup_anndata(names, labels_key=labels_key, parent_key=parent_key)
    model = MarkerMap(names, len(panel), alpha=0, include=var.index[panel], key_added=key_added)
    model._adata = model._adata_manager = None

    classes = model._categories(REGISTRY_KEYS.LABELS_KEY)
    types = codes_among(profiles.obs[labels_key], classes)
    states, scaler = States.from_means(np.asarray(profiles.X)[np.argsort(types)][:, panel])
    model._fit = Fit(
        genes=var.index.astype(str).tolist(),
        gene_ids=ensembl_ids(var),
        gene_symbols=gene_symbols(var),
        proteins=np.flatnonzero(other_features(var)),
        panel=panel,
        ranking=np.searchsorted(panel, ranked),
        scale="counts",
        summary=ValueSummary(),
        scaler=scaler,
        covariance=PanelCovariance.between(states.means, states.variances),
        profile=ClassProfile(states.weights, states.means, states.variances),
        batch_shares=np.empty(0, np.float32),
        logit_offset=np.zeros(len(classes), np.float32),
        markers={"forced": [True] * len(panel)},
        states=states,
        parent_of=np.array(model._state(PARENT_KEY)["parent_of"], np.int64) if parent_key else None,
        from_profiles=True,
    )
    model.is_trained_ = True
    return model
