"""Score panels on the same cells, beside a Wilcoxon and a random one that were chosen without those cells."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from markermap._messages import only_warnings_from, progress, warn
from markermap.data import (
    Block,
    Data,
    Labels,
    Split,
    cells_that_fit,
    encode_labels,
    get_matrix,
    obs_column,
    read_panel,
    read_sample,
    read_tree,
    sample_by_class,
    stratified_split,
    summarize_values,
    to_dense,
)
from markermap.tl._evaluate import as_calls, predict
from markermap.tl._select_markers import select_markers
from markermap.tl.comparison._assay import right_in_assay
from markermap.tl.comparison._scores import Comparison

MOST_TRAINING_CELLS, MOST_TEST_CELLS = 20_000, 10_000
_VALIDATION_SHARE = 0.1
_BASELINES = {"Wilcoxon": "wilcoxon", "Random": "random"}


@dataclass(frozen=True)
class Labelled:
    """A matrix in any storage, with its genes' names and its cells' types, and each type's parent if it has one."""

    matrix: Any
    genes: pd.Index
    labels: Labels
    parents: dict[Any, Any] | None = None

    @classmethod
    def of(
        cls, data: Data, adata: AnnData, layer: str | None, labels_key: str, parent_key: str | None, unlabeled: Any
    ) -> "Labelled":
        """Read the columns as a model does. `adata` is `data`, or a modality of it."""
        matrix, labels = get_matrix(adata, layer), obs_column(data, adata, labels_key)
        if parent_key is None:
            return cls(matrix, adata.var_names, encode_labels(labels, unlabeled))
        parents = obs_column(data, adata, parent_key)
        tree, codes = read_tree(labels, parents, unlabeled), []
        for column, names in ((labels, tree.classes), (parents, tree.parents)):
            own = encode_labels(column, unlabeled)
            places = pd.Index(map(str, names)).get_indexer([str(name) for name in own.classes])
            codes.append(np.r_[places, -1][own.codes])
        parent_of = {name: tree.parents[code] for name, code in zip(tree.classes, tree.parent_of, strict=True)}
        return cls(matrix, adata.var_names, Labels(tree.fill(*codes), tree.classes), parent_of)


@dataclass(frozen=True)
class Rules:
    """What the baselines must include and exclude, and what the values are."""

    include: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    scale: str = "auto"


def hold_out(cells: Labelled, share: float, seed: int) -> Split | None:
    """Set aside a share of each type, or return `None` if that is no cell."""
    codes, most = cells.labels.codes, min(MOST_TEST_CELLS, cells_that_fit(cells.matrix) / 2)
    kept = 1 - min(share, most / (codes >= 0).sum())
    rng = np.random.default_rng(seed)
    train, validation, test = stratified_split(codes, kept * (1 - _VALIDATION_SHARE), kept * _VALIDATION_SHARE, rng)
    # Cells without a label cannot be scored, but they can train.
    split = Split(np.union1d(train, test[codes[test] < 0]), validation, test[codes[test] >= 0])
    return split if len(split.test) else None


def compare(
    cells: Labelled, panels: Mapping[str, list[str]], test: np.ndarray, seed: int, baselines: Rules | None
) -> Comparison:
    """Label the rows `test` from each panel. Large data is sampled. Baselines have the size of the first panel."""
    (codes, classes), rng = cells.labels, np.random.default_rng(seed)
    seen, room = np.setdiff1d(np.flatnonzero(codes >= 0), test), cells_that_fit(cells.matrix)
    seen = seen[sample_by_class(codes[seen], max(min(MOST_TRAINING_CELLS, room), len(classes)), rng)]
    test = test[codes[test] >= 0]
    if len(test) > (most := min(2 * MOST_TEST_CELLS, room)):
        test = np.sort(rng.choice(test, most, replace=False))
    blocks, totals = read_sample(cells.matrix, list(cells.genes), [seen, test], codes, len(classes))

    def as_anndata(values: Block, rows: np.ndarray) -> AnnData:
        obs = pd.DataFrame({"label": pd.Categorical.from_codes(codes[rows], classes)}, index=rows.astype(str))
        return AnnData(values, obs=obs, var=pd.DataFrame(index=cells.genes))

    train, held_out = map(as_anndata, blocks, (seen, test))
    first = next(iter(panels.values()))
    added = {} if baselines is None else _choose_baselines(train, len(first), baselines, seed)
    twins = [name for name, genes in added.items() if set(genes) == set(first)]
    added = {name: genes for name, genes in added.items() if name not in twins}
    panels = {**panels, **added}

    positions = {name: cells.genes.get_indexer(genes) for name, genes in panels.items()}
    stated, predictions = (baselines or Rules()).scale, {}
    for name, columns in progress(positions.items(), "Scoring panels"):
        train_values, test_values = (to_dense(block[:, np.sort(columns)]) for block in blocks)
        called = predict(train_values, codes[seen], test_values, seed, stated)
        predictions[name] = as_calls({"label": codes[test], **called}, classes, held_out.obs_names, panels[name])
    loads = {name: totals.mean[:, genes].sum(axis=1) for name, genes in positions.items()}
    comparison = Comparison(
        predictions, held_out, len(seen), pd.DataFrame(loads, classes), list(added), twins, cells.parents
    )
    if (scale := summarize_values(blocks[0]).scale if stated == "auto" else stated) == "scaled":
        return comparison
    right = right_in_assay(blocks[0], codes[seen], blocks[1], codes[test], positions, scale == "log", rng)
    unstressed, assay = (each.set_axis(held_out.obs_names) for each in right)
    return replace(comparison, unstressed=unstressed, assay=assay)


def _choose_baselines(train: AnnData, n_genes: int, rules: Rules, seed: int) -> dict[str, list[str]]:
    panels, options = {}, asdict(rules)
    for title, method in progress(_BASELINES.items(), "Choosing baselines", total=len(_BASELINES)):
        try:
            with only_warnings_from("markermap"):
                select_markers(train, n_genes, method=method, labels_key="label", seed=seed, **options)
        except ValueError as error:
            warn(f"There is no {title} panel to compare with. {str(error).partition('. ')[0].rstrip('.')}.")
        else:
            panels[title] = read_panel(train)
    return panels
