"""Score several gene lists against each other."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from markermap._messages import listing
from markermap.data import Data, find_genes, gene_list
from markermap.tl._evaluate import check_share, given_cells
from markermap.tl._inputs import label_column, open_data, resolve_seed
from markermap.tl.comparison import Labelled, Rules, compare, hold_out


def compare_panels(
    adata: Data,
    panels: Mapping[str, Iterable[str]],
    *,
    labels_key: str,
    test: float | str | ArrayLike = 0.2,
    parent_key: str | None = None,
    by_type: bool = False,
    baselines: bool = False,
    layer: str | None = None,
    modality: str | None = None,
    unlabeled_category: Any = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Score several gene lists on the same held-out cells, as they were sequenced and under a simulated assay.

    As sequenced, the random forest of :func:`classify` labels the cells. For the simulated assay, each probe gets a
    random efficiency and a few are dead, and each cell gets a random size, stray counts and some of other cells'
    counts. A linear classifier learns from such cells and labels the held-out ones, in each of 5 to 20 runs.

    The simulated score shows how a panel stands up to those faults, and gives no credit for sequencing depth. It is no
    forecast for tissue: on real sections it ranked panels less well than `balanced_accuracy` did (see
    :doc:`/benchmarks`). It also favours MarkerMap's panels, which are chosen with the same simulation in mind.

    Classifiers learn from at most 20,000 cells and label at most as many, so backed data can be of any size.

    Parameters
    ----------
    adata
        Cells by genes; raw counts are best. It is not changed.
    panels
        Each panel's name, and its genes as in :func:`classify`. Differences are taken from the first.
    parent_key
        A column of `obs` with coarser types, one above each label, to score as well.
    by_type
        Return a row for each panel and type.
    baselines
        Add the panels `"Wilcoxon"` and `"Random"`, chosen without the held-out cells, of the first panel's size. One
        that has the same genes as the first panel is left out.
    labels_key, test, layer, modality, unlabeled_category, seed
        As in :func:`classify`. A panel that was chosen on the held-out cells scores too high.

    Returns
    -------
    A table indexed by `panel`. Each accuracy, and the difference, has its 95% interval in the columns that end in
    `_low` and `_high`. The intervals cover the chance of which cells were held out, not of other data or another assay.

    `n_genes`, `n_absent`
        How many of its genes were found in the data, and how many were not.
    `accuracy`, `balanced_accuracy`
        The share of cells that were labelled correctly, and the mean of that share over types.
    `assay_accuracy`, `assay_balanced_accuracy`
        The same under the simulated assay; NaN for scaled values. They are a linear classifier's, not the forest's.
    `unstressed_accuracy`, `unstressed_balanced_accuracy`, `assay_loss`
        That classifier's scores on the cells as sequenced, and the balanced accuracy that the assay takes from it.
    `parent_accuracy`
        With `parent_key`, the share of cells that were given a type under their true parent, as sequenced.
    `difference`
        Its `accuracy` less that of the first panel. If the interval holds zero, the two cannot be told apart.
    `macro_f1`, `knn_accuracy`
        The forest's macro F1, and the accuracy of five nearest neighbours.
    `load`, `load_type`
        Its highest summed mean expression in a type, in the matrix's units, and that type.
    `shared_with_<name>`
        How many genes it shares with each panel.

    With `by_type`, it is indexed by `panel` and `type`, and has the type's `n_cells` held out, its `accuracy`,
    `unstressed_accuracy` and `assay_accuracy` with their intervals, the `load` in it, and with `parent_key` its
    `parent` and `parent_accuracy`.

    Examples
    --------
    >>> panels = {"ours": model.get_markers().index, "vendor": mm.io.read_genes("vendor.csv")}
    >>> mm.tl.compare_panels(adata, panels, labels_key="cell_type", test=adata.obs["donor"] == "B")
    >>> mm.tl.compare_panels(adata, panels, labels_key="cell_type", by_type=True)["accuracy"].unstack("panel")
    """
    if not isinstance(panels, Mapping) or not panels:
        raise ValueError("`panels` must give each gene list a name, as in `{'ours': genes, 'vendor': others}`.")
    if baselines and (taken := [name for name in ("Wilcoxon", "Random") if name in panels]):
        raise ValueError(f"`baselines` adds a panel named {taken[0]!r}. Give yours another name.")
    (source, _, var), seed = open_data(adata, modality, layer), resolve_seed(seed, 0)
    label_column(adata, source, labels_key, unlabeled_category)
    found, n_absent = {}, {}
    for name, genes in panels.items():
        positions = find_genes(gene_list(genes, var.index), var, f"panels[{name!r}]", "warn", aligned=True)
        found[name], n_absent[name] = var.index[pd.unique(positions[positions >= 0])].tolist(), (positions < 0).sum()
        if not found[name]:
            raise ValueError(f"Panel {name!r} has no gene of the data, whose names look like {listing(var.index[:3])}.")

    cells = Labelled.of(adata, source, layer, labels_key, parent_key, unlabeled_category)
    codes = cells.labels.codes
    if isinstance(test, Real):
        split = hold_out(cells, check_share(float(test)), seed)
        rows = np.arange(0) if split is None else split.test
    else:
        rows = np.flatnonzero(given_cells(adata, source, test) & (codes >= 0))
    if not 0 < len(rows) < (n_labelled := (codes >= 0).sum()):
        raise ValueError(f"`test` holds out {len(rows)} of the {n_labelled} labelled cells. It must be some, not all.")

    comparison = compare(cells, found, rows, seed, Rules() if baselines else None)
    if by_type:
        return comparison.type_scores
    table = comparison.scores
    table.insert(1, "n_absent", [n_absent.get(name, 0) for name in table.index])
    return table
