"""Leave only features that can go on a panel, each under a name of its own."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from markermap._messages import listing, logger
from markermap._text import keyword

# The names that MERSCOPE, Xenium and CosMx give to barcodes and probes that measure no gene.
CONTROL_NAME = re.compile(
    r"(blank|negprb|negative|falsecode|systemcontrol)[-_. ]?\d+$"
    r"|(negcontrol(probe|codeword)|(unassigned|deprecated)codeword|intergenic[-_]region)[-_.]|antisense_",
    re.IGNORECASE,
)
# CosMx names a probe that cannot tell paralogues apart after all of them: HBA1/2, Tuba1a/b/c, CCL3/L1/L3.
PARALOGUE_PROBE = re.compile(r"[A-Za-z][\w-]+(/(?=\w)[A-Za-z]?\d{0,2}[A-Za-z]?)+")
_CONTROL_TYPE = re.compile(r"control|codeword", re.IGNORECASE)
# The kinds of feature that 10x, muon and Seurat list beside genes. Not "protein_coding", which is a kind of gene.
_OTHER_TYPE = re.compile(r"(antibody|antigen|crispr|multiplexing).*|(prot|proteins?|adt|peaks?)(expression)?")


def feature_types(var: pd.DataFrame) -> pd.Series:
    """Return each feature's kind as the data names it, or "" where it does not."""
    names = [name for word in ("featuretypes", "featuretype", "modality") for name in var if keyword(str(name)) == word]
    return var[names[0]].astype(object).fillna("").astype(str) if names else pd.Series("", var.index, object)


def other_features(var: pd.DataFrame) -> np.ndarray:
    """Mark the features that are typed as something else than a gene, such as a protein."""
    kinds = feature_types(var)
    return kinds.isin([kind for kind in kinds.unique() if _OTHER_TYPE.fullmatch(keyword(kind))]).to_numpy()


def is_gene(var: pd.DataFrame) -> np.ndarray:
    """Mark the features to work on: the genes, or all of them in data that has no genes, such as a protein modality."""
    others = other_features(var)
    return ~others | others.all()


def find_controls(var: pd.DataFrame) -> np.ndarray:
    """Mark control probes and blanks, by name or by 10x feature type."""
    pairs = zip(var.index, feature_types(var), strict=True)
    return np.array([bool(CONTROL_NAME.match(str(name)) or _CONTROL_TYPE.search(kind)) for name, kind in pairs])


def drop_controls(adata: AnnData, source: str) -> AnnData:
    """Return `adata` without its control probes and blanks."""
    controls = find_controls(adata.var)
    if not controls.any():
        return adata
    logger.info(
        f"Dropped {controls.sum()} control probes and blanks from {source}: {listing(adata.var_names[controls], 3)}."
    )
    return adata[:, ~controls].copy()


def flag_paralogue_probes(adata: AnnData, source: str) -> None:
    """Report the probes that measure several genes at once, and mark them in `var["paralogues"]`."""
    shared = np.array([bool(PARALOGUE_PROBE.fullmatch(str(name))) for name in adata.var_names])
    if shared.any() and "paralogues" not in adata.var:
        adata.var["paralogues"] = shared
        logger.info(
            f"Probes of {source} that each count several paralogues, and so match no single gene ({shared.sum()}): "
            f"{listing(adata.var_names[shared], 5)}."
        )


def number_repeats(adata: AnnData, source: str) -> bool:
    """Give repeated gene names scanpy's suffixes, keep the originals in `var`, and say whether there were any."""
    names = adata.var_names
    if names.is_unique:
        return False
    if "gene_symbols" not in adata.var:
        adata.var["gene_symbols"] = names
    # A gene keeps the name that it shares with a protein.
    order = np.argsort(~is_gene(adata.var), kind="stable")
    # An index cannot be written under the name of a column that differs from it.
    adata.var_names = make_index_unique(names.astype(str)[order])[np.argsort(order)].rename(None)
    logger.info(
        f"Gene names repeat in {source}, so the later ones end in -1, -2 and so on: "
        f"{listing(adata.var_names[adata.var_names != names], 5)}."
    )
    return True
