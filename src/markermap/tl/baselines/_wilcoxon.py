"""scanpy's Wilcoxon test of each class against the rest."""

import warnings

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

from markermap.tl.baselines._classical import Candidates, Ranking


def select_wilcoxon(candidates: Candidates, n_markers: int) -> Ranking:
    """Take each class's next best gene in turn, largest class first, scored by its z statistic."""
    codes = candidates.codes
    sizes = np.bincount(codes)
    # scanpy cannot test a class of one cell, which still counts among the rest.
    groups = [str(code) for code in np.argsort(-sizes, kind="stable") if sizes[code] > 1]
    if not groups:
        raise ValueError("Method 'wilcoxon' needs a class of at least two cells. Pass coarser labels.")
    adata = AnnData(candidates.values)
    adata.obs["class"] = pd.Categorical(codes.astype(str))
    # Fold changes are not used, and are not defined for scaled values.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        sc.tl.rank_genes_groups(adata, "class", groups=groups, method="wilcoxon", n_genes=n_markers)
    result = adata.uns["rank_genes_groups"]

    queues = [zip(result["names"][group], result["scores"][group], strict=True) for group in groups]
    chosen: dict[str, float] = {}
    for turn in range(n_markers):
        gene, score = next(entry for entry in queues[turn % len(queues)] if entry[0] not in chosen)
        chosen[gene] = score
    return adata.var_names.get_indexer(list(chosen)), np.array(list(chosen.values()))
