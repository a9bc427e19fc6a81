"""The user's own function, held to the contract in the notes of `select_markers`."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from markermap._messages import listing
from markermap.data import gene_list
from markermap.tl._inputs import copy_rows, summarize_matrix
from markermap.tl._task import Panel, SelectionTask


def run_custom(function: Callable[..., Any], options: Mapping[str, Any], task: SelectionTask) -> Panel:
    """Call `function` on a copy of the data, and take the best genes of its answer."""
    summarize_matrix(task.matrix, task.var.index)
    adata = task.to_anndata(copy_rows(task.matrix, np.ones(len(task.obs), dtype=bool)))
    parameters = inspect.signature(function).parameters
    offered = {"labels_key": task.labels_key, "seed": task.seed}
    asked = {name: value for name, value in offered.items() if name in parameters and value is not None}
    answer = function(adata, task.n_markers, **asked, **options)

    if isinstance(answer, pd.Series) and pd.api.types.is_numeric_dtype(answer):
        scores = answer[answer] if pd.api.types.is_bool_dtype(answer) else answer.dropna()
        scores = scores.astype(float).sort_values(ascending=False, kind="stable")
        scores = scores[~scores.index.duplicated()]
    elif isinstance(answer, Iterable) and not isinstance(answer, set | Mapping | pd.DataFrame):
        genes = gene_list(answer)
        scores = pd.Series(np.arange(len(genes), 0.0, -1), index=genes)
    else:
        raise TypeError(
            "Your function must return gene names in rank order or a Series of scores indexed by gene, "
            f"not {type(answer).__name__}."
        )
    positions = task.var.index.get_indexer(scores.index)
    if (positions < 0).any():
        raise ValueError(
            f"Your function returned names that are not in `var_names`: {listing(scores.index[positions < 0])}."
        )
    if len(positions) < task.n_markers:
        raise ValueError(f"Your function returned {len(positions)} distinct genes, but {task.n_markers} are needed.")
    return Panel(positions[: task.n_markers], scores.to_numpy()[: task.n_markers])
