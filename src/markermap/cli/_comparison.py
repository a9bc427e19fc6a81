"""Score a panel beside a Wilcoxon and a random one, on cells that none of them was chosen on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.stats import binomtest

from markermap import metrics, tl
from markermap._messages import warn
from markermap.cli._console import one_line, silenced
from markermap.cli._options import Options
from markermap.data import (
    Split,
    cells_that_fit,
    encode_labels,
    get_matrix,
    read_panel,
    read_sample,
    sample_by_class,
    stratified_split,
)

MOST_TRAINING_CELLS, MOST_TEST_CELLS = 20_000, 10_000
_VALIDATION_SHARE = 0.1
_BASELINES = {"Wilcoxon": "wilcoxon", "Random": "random"}


@dataclass(frozen=True)
class Comparison:
    """Each panel's table from `tl.classify`, ours first; the held-out cells; and how many others were learnt from."""

    predictions: dict[str, pd.DataFrame]
    test: AnnData
    n_train: int

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each panel. `low` and `high` bound the forest's accuracy with 95% confidence."""
        rows = {}
        for name, cells in self.predictions.items():
            n_right = int((cells["label"] == cells["forest"]).sum())
            low, high = binomtest(n_right, len(cells)).proportion_ci(method="wilson")
            rows[name] = {
                "accuracy": n_right / len(cells),
                "low": low,
                "high": high,
                "macro_f1": metrics.macro_f1(cells["label"], cells["forest"]),
                "knn_accuracy": metrics.accuracy(cells["label"], cells["knn"]),
            }
        return pd.DataFrame(rows).T

    @cached_property
    def sizes(self) -> pd.Series:
        """The number of held-out cells of each type."""
        return self.test.obs["label"].value_counts(sort=False)

    @cached_property
    def by_type(self) -> pd.DataFrame:
        """The share of each type's cells that each panel's forest labels correctly; NaN if none was held out."""
        return pd.DataFrame(
            {
                name: (cells["label"] == cells["forest"]).groupby(cells["label"], observed=False).mean()
                for name, cells in self.predictions.items()
            }
        )

    def tidy(self) -> pd.DataFrame:
        """Return the forest's accuracy in a row for each type, and last for all cells."""
        table = self.by_type.assign(n_cells=self.sizes).set_axis(self.by_type.index.astype(object))
        overall = self.scores[["accuracy"]].T.assign(n_cells=self.test.n_obs).set_axis(["(all cells)"])
        table = pd.concat([table, overall]).rename_axis("type")
        return table.rename(columns=lambda name: name.lower().replace(" ", "_"))

    def summary(self, *, by_type: bool = False) -> str:
        """Return the scores as a table of text."""
        rows = [("", list(self.predictions))]
        for title, column, spec in (
            ("Accuracy, random forest", "accuracy", ".1%"),
            ("Accuracy, nearest neighbours", "knn_accuracy", ".1%"),
            ("Macro F1, random forest", "macro_f1", ".3f"),
        ):
            rows.append((title, [format(score, spec) for score in self.scores[column]]))
        if by_type:
            rows.append(("By type (cells), random forest", []))
            for (name, shares), size in zip(self.by_type.iterrows(), self.sizes, strict=True):
                rows.append((f"  {one_line(name)} ({size:,})", [f"{share:.1%}" if size else "-" for share in shares]))
        width = max(len(title) for title, _ in rows)
        lines = [f"  {title:{width}}" + "".join(f"{value:>13}" for value in values) for title, values in rows]
        return "\n".join([f"On {self.test.n_obs:,} held-out cells:", *map(str.rstrip, lines)])


def hold_out(adata: AnnData, options: Options) -> Split | None:
    """Set aside a share of each type, or return `None` if that is no cell. Both commands get the same cells."""
    if options.labels_key is None or options.test_size == 0:
        return None
    codes = encode_labels(adata.obs[options.labels_key], options.unlabeled_category).codes
    most = min(MOST_TEST_CELLS, cells_that_fit(get_matrix(adata, options.layer)) / 2)
    kept = 1 - min(options.test_size, most / (codes >= 0).sum())
    rng = np.random.default_rng(options.seed)
    train, validation, test = stratified_split(codes, kept * (1 - _VALIDATION_SHARE), kept * _VALIDATION_SHARE, rng)
    # Cells without a label cannot be scored, but they can train.
    split = Split(np.union1d(train, test[codes[test] < 0]), validation, test[codes[test] >= 0])
    return split if len(split.test) else None


def compare(
    adata: AnnData,
    name: str,
    genes: list[str],
    split: Split,
    options: Options,
    *,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
) -> Comparison:
    """Choose the baselines without `split.test`, and label those cells from each panel. Large data is sampled."""
    matrix = get_matrix(adata, options.layer)
    codes, classes = encode_labels(adata.obs[options.labels_key], options.unlabeled_category)
    seen = np.setdiff1d(np.flatnonzero(codes >= 0), split.test)
    most = max(min(MOST_TRAINING_CELLS, cells_that_fit(matrix)), len(classes))
    seen = seen[sample_by_class(codes[seen], most, np.random.default_rng(options.seed))]
    blocks, _ = read_sample(matrix, list(adata.var_names), [seen, split.test], np.full(adata.n_obs, -1), 1)

    def as_anndata(values: np.ndarray | sparse.csr_matrix, rows: np.ndarray, genes: pd.Index) -> AnnData:
        obs = pd.DataFrame({"label": pd.Categorical.from_codes(codes[rows], classes)}, index=rows.astype(str))
        return AnnData(values, obs=obs, var=pd.DataFrame(index=genes))

    train, test = (as_anndata(*part, adata.var_names) for part in zip(blocks, (seen, split.test), strict=True))
    panels, scale = {name: genes}, getattr(options, "scale", "auto")
    for title, method in _BASELINES.items():
        try:
            with silenced():
                shared = {"include": list(include), "exclude": list(exclude), "scale": scale, "seed": options.seed}
                tl.select_markers(train, len(genes), method=method, labels_key="label", **shared)
        except ValueError as error:
            warn(f"There is no {title} panel to compare with. {str(error).partition('. ')[0].rstrip('.')}.")
        else:
            panels[title] = read_panel(train)

    columns = np.flatnonzero(adata.var_names.isin([gene for panel in panels.values() for gene in panel]))
    stack = sparse.vstack if sparse.issparse(blocks[0]) else np.vstack
    cells = as_anndata(
        stack([block[:, columns] for block in blocks]), np.r_[seen, split.test], adata.var_names[columns]
    )
    is_test = np.arange(cells.n_obs) >= len(seen)
    predictions = {
        title: tl.classify(cells, panel, labels_key="label", test=is_test, seed=options.seed)
        for title, panel in panels.items()
    }
    return Comparison(predictions, test, len(seen))
