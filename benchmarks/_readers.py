"""Ways to read a section from a reference: ours, and three peers with their documented settings."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scvi
from _pairs import LABEL, Pair, log_normalized
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale

import markermap as mm

_COMPONENTS, _NEIGHBOURS = 30, 15


@dataclass
class Reading:
    """Each cell's label, how badly the reference explains it, the label's probability, and the hidden genes' counts."""

    labels: np.ndarray
    novelty: np.ndarray
    confidence: np.ndarray | None = None
    imputed: np.ndarray | None = None
    status: np.ndarray | None = None


def trained(reference, n_markers: int, **options):
    """Return a model with the default settings but for `options`."""
    scvi.settings.seed, reference = 0, reference.copy()
    mm.model.MarkerMap.setup_anndata(reference, labels_key=LABEL)
    model = mm.model.MarkerMap(reference, n_markers, **options)
    model.train(enable_progress_bar=False)
    return model


def annotated(model, section) -> Reading:
    """Read a section with a trained model."""
    model.annotate(cells := section.copy())
    return reading_of(cells)


def reading_of(cells) -> Reading:
    """Collect what `annotate` wrote. A cell with too few counts has no label, which scores as a wrong one."""
    novelty, confidence = (cells.obs[f"markermap_{name}"].fillna(0).to_numpy() for name in ("novelty", "confidence"))
    labels, status = (cells.obs[f"markermap_{name}"].astype(object).to_numpy() for name in ("label", "status"))
    return Reading(labels, novelty, confidence, status=status)


def by_markermap(pair: Pair, hidden=()) -> Reading:
    scvi.settings.seed, cells = 0, pair.section.copy()
    model = mm.tl.annotate(cells, pair.reference, labels_key=LABEL, enable_progress_bar=False)
    reading = reading_of(cells)
    if len(hidden):
        reading.imputed = model.impute(pair.section, genes=list(hidden)).to_df()[list(hidden)].to_numpy()
    return reading


def by_harmony(pair: Pair, hidden=()) -> Reading:
    """Integrate principal components with Harmony, then ask each cell's nearest reference cells."""
    import harmonypy

    sides = pair.reference[:, pair.section.var_names], pair.section
    values = np.vstack([scale(log_normalized(side).X.toarray().astype(float)).clip(-10, 10) for side in sides])
    components = PCA(min(_COMPONENTS, values.shape[1] - 1), random_state=0).fit_transform(values)
    origin = pd.DataFrame({"side": np.repeat(["reference", "section"], [len(side) for side in sides])})
    corrected = harmonypy.run_harmony(components, origin, "side", verbose=False, ncores=1).Z_corr
    known, measured = np.split(corrected, [pair.reference.n_obs])
    voter = KNeighborsClassifier(_NEIGHBOURS).fit(known, pair.reference.obs[LABEL])
    distances, nearest = voter.kneighbors(measured)
    votes = pd.get_dummies(pair.reference.obs[LABEL])
    shares = votes.to_numpy()[nearest].mean(axis=1)
    reading = Reading(votes.columns.to_numpy()[shares.argmax(axis=1)], distances.mean(axis=1), shares.max(axis=1))
    if len(hidden):
        logs = log_normalized(pair.reference)[:, list(hidden)].X.toarray()
        reading.imputed = np.expm1(logs[nearest].mean(axis=1))
    return reading


def by_singler(pair: Pair) -> Reading:
    """Use what SingleR advises for a single-cell reference: markers by AUC, and pseudo-bulks from 1,000 cells."""
    import singler

    genes = pair.section.var_names.tolist()
    annotate = partial(
        singler.annotate_single,
        test_data=pair.section.X.toarray().T,
        test_features=genes,
        ref_data=log_normalized(pair.reference)[:, genes].X.toarray().T,
        ref_features=genes,
        ref_labels=pair.reference.obs[LABEL].tolist(),
    )
    try:
        result = annotate(train_args={"marker_method": "auc", "aggregate": pair.reference.n_obs >= 1000})
    except RuntimeError:  # it cannot make pseudo-bulks of a type with very few counts
        result = annotate(train_args={"marker_method": "auc"})
    best_score = result["scores"].to_pandas().max(axis=1).fillna(0).to_numpy()
    return Reading(np.array(result["best"], dtype=object), -best_score)


def by_tacco(pair: Pair) -> Reading:
    """Use TACCO's default, optimal transport with platform normalisation. It leaves out cells without counts."""
    import tacco

    section = pair.section.copy()
    shares = tacco.tl.annotate(section, pair.reference.copy(), LABEL, verbose=0).reindex(section.obs_names).fillna(0)
    confidence = shares.max(axis=1).to_numpy()
    return Reading(np.where(confidence > 0, shares.idxmax(axis=1).astype(object), None), 1 - confidence, confidence)
