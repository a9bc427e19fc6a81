"""Score a gene list by how well it classifies held-out cells."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier

from markermap import metrics
from markermap._messages import listing, option
from markermap.data import (
    Data,
    GeneMatch,
    find_genes,
    gene_list,
    obs_column,
    read_dense,
    stratified_split,
    summarize_values,
)
from markermap.tl._inputs import label_column, open_data, resolve_seed, standardize

CLASSIFIERS = ("knn", "forest")
SCORES = (metrics.accuracy, metrics.macro_f1, metrics.weighted_f1, metrics.average_misclassification)


def classify(
    adata: Data,
    genes: Iterable[str],
    *,
    labels_key: str,
    test: float | str | ArrayLike = 0.2,
    layer: str | None = None,
    modality: str | None = None,
    unlabeled_category: Any = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Label held-out cells from a gene list, with 5 nearest neighbours and with a random forest of 100 trees.

    The classifiers see the listed genes only, as an assay would. Counts are taken as `log1p`, without dividing by
    a cell's total. Values that are not yet scaled are standardised by the training cells' means and deviations.

    Parameters
    ----------
    adata
        Cells by genes, as counts, log-transformed or scaled values. It is not changed.
    genes
        Gene names or Ensembl ids, or a boolean mask of genes. Those that are not in the data are named in a
        warning and left out.
    labels_key
        The column of `obs` with cell types. Cells without a label are neither trained on nor scored.
    test
        The held-out cells: a share of each class, or given as a boolean mask, row numbers, cell names or the name
        of a boolean column of `obs`. All other cells train the classifiers. If the genes were selected on these
        data, give cells that the selection did not see; otherwise the scores are too high.
    layer
        The layer to use instead of `X`.
    modality
        The modality of a MuData to use.
    unlabeled_category
        A label that stands for no label.
    seed
        Seeds the split and the forest. By default `scvi.settings.seed`, or 0 if that is not set, so that two
        lists are scored on the same cells.

    Returns
    -------
    A row for each labelled test cell, indexed by cell name, with its true `label` and the predictions `knn` and
    `forest`. `attrs["genes"]` lists the genes that were used and `attrs["absent"]` the names that were not found.

    Examples
    --------
    >>> cells = mm.tl.classify(adata, genes, labels_key="cell_type", test=adata.obs["donor"] == "B")
    >>> mm.metrics.class_scores(cells["label"], cells["forest"])
    >>> mm.metrics.confusion_matrix(cells["label"], cells["forest"])
    """
    source, matrix, var = open_data(adata, modality, layer)
    labels, seed = label_column(adata, source, labels_key, unlabeled_category), resolve_seed(seed, 0)
    names = gene_list(genes, var.index)
    match = GeneMatch(names, find_genes(names, var, "genes", "warn", aligned=True), {})
    if len(match.found) == 0:
        raise ValueError(
            f"{option('genes')} names no gene of the data, whose names look like {listing(var.index[:3])}."
        )

    if isinstance(test, Real):
        is_test = draw_test_cells(labels.codes, float(test), np.random.default_rng(seed))
    else:
        is_test = given_cells(adata, source, test) & labels.notna()
    is_train = ~is_test & labels.notna()
    if not is_test.any() or not is_train.any():
        raise ValueError(
            f"`test` leaves {is_train.sum()} labelled cells to train on and {is_test.sum()} to score. Both need some."
        )

    columns = np.sort(match.found)
    values = read_dense(matrix, columns)
    summarize_values(values).check_finite(list(var.index[columns]))
    codes = {"label": labels.codes[is_test]} | predict(values[is_train], labels.codes[is_train], values[is_test], seed)
    cells = as_calls(codes, labels.categories, source.obs_names[is_test], list(var.index[match.found]))
    cells.attrs["absent"] = match.absent
    return cells


def evaluate(
    adata: Data,
    genes: Iterable[str],
    *,
    labels_key: str,
    test: float | str | ArrayLike = 0.2,
    layer: str | None = None,
    modality: str | None = None,
    unlabeled_category: Any = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Score any gene list by how well it tells held-out cells' types.

    This sums up :func:`classify`, which gives each cell's predictions for per-class scores and confusion matrices.

    Parameters
    ----------
    adata, genes, labels_key, test, layer, modality, unlabeled_category, seed
        As in :func:`classify`. By default a fifth of each class is held out.

    Returns
    -------
    A row for each `classifier` (`"knn"`, `"forest"`) with its `accuracy`, `macro_f1`, `weighted_f1` and
    `average_misclassification`, and the counts `n_genes` (used), `n_absent` (not found) and `n_test` (cells).
    `attrs["genes"]` and `attrs["absent"]` list the names.

    Examples
    --------
    >>> mm.tl.evaluate(adata, ["CD3E", "MS4A1", "LYZ", "NKG7"], labels_key="cell_type")
    """
    cells = classify(
        adata,
        genes,
        labels_key=labels_key,
        test=test,
        layer=layer,
        modality=modality,
        unlabeled_category=unlabeled_category,
        seed=seed,
    )
    table = pd.DataFrame([{"classifier": name, **score(cells["label"], cells[name])} for name in CLASSIFIERS])
    table = table.assign(n_genes=len(cells.attrs["genes"]), n_absent=len(cells.attrs["absent"]), n_test=len(cells))
    table.attrs = cells.attrs
    return table


def draw_test_cells(codes: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Return a mask of test cells: `share` of each class, and no cell without a label."""
    is_test = np.zeros(len(codes), dtype=bool)
    is_test[stratified_split(codes.astype(np.int64), 1 - check_share(share), 0, rng).test] = True
    return is_test & (codes >= 0)


def check_share(share: float) -> float:
    """Refuse a share of the cells that is all or none of them."""
    if not 0 < share < 1:
        raise ValueError(f"As a share of the cells, `test` must lie between 0 and 1, not {share:g}.")
    return share


def predict(
    train: np.ndarray, codes: np.ndarray, test: np.ndarray, seed: int, scale: str = "auto"
) -> dict[str, np.ndarray]:
    """Return each classifier's labels for `test`. Everything that is learnt, the scale too, comes from `train`."""
    scale = summarize_values(train).scale if scale == "auto" else scale
    if scale == "counts":
        train, test = np.log1p(train), np.log1p(test.clip(min=0))
    if scale != "scaled":
        train, test = standardize(train, train), standardize(test, train)
    models = KNeighborsClassifier(min(5, len(train))), RandomForestClassifier(random_state=seed)
    return {name: model.fit(train, codes).predict(test) for name, model in zip(CLASSIFIERS, models, strict=True)}


def as_calls(codes: dict[str, np.ndarray], classes: Any, cells: pd.Index, genes: list[str]) -> pd.DataFrame:
    """Return the table of `classify`."""
    table = pd.DataFrame({name: pd.Categorical.from_codes(column, classes) for name, column in codes.items()}, cells)
    table.attrs["genes"] = genes
    return table


def score(labels: ArrayLike, predicted: ArrayLike) -> dict[str, float]:
    """Return the summary scores by name."""
    return {metric.__name__: metric(labels, predicted) for metric in SCORES}


def given_cells(data: Data, adata: AnnData, test: Any) -> np.ndarray:
    """Return a mask of the cells that `test` names, numbers or marks."""
    names = adata.obs_names
    cells = obs_column(data, adata, test) if isinstance(test, str) else test
    values = np.asarray(list(cells))
    if values.dtype == bool:
        if len(values) != len(names):
            raise ValueError(f"`test` is a mask of length {len(values)}, but there are {len(names)} cells.")
        by_name = isinstance(cells, pd.Series) and cells.index.is_unique and names.isin(cells.index).all()
        return np.asarray(cells.loc[names], dtype=bool) if by_name else values
    if isinstance(test, str):
        raise ValueError(f"Column {test!r} must be True or False for every cell. Or pass a mask as `test`.")
    if values.dtype.kind in "iu":
        names = pd.RangeIndex(len(names))
    elif not names.is_unique:
        raise ValueError("Cell names repeat, so `test` cannot name cells. Pass a mask or row numbers.")
    if len(unknown := values[~pd.Index(values).isin(names)]):
        raise ValueError(f"`test` has cells that are not in the data: {listing(unknown)}.")
    if len(set(values)) < len(values):
        raise ValueError("`test` lists a cell twice. If it is meant as a mask, convert it with `.astype(bool)`.")
    return names.isin(values)
