"""The paper's two gene filters."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from markermap._messages import option, warn
from markermap.data import (
    Block,
    Data,
    ValueSummary,
    encode_labels,
    gene_list,
    get_matrix,
    map_blocks,
    match_genes,
    membership,
    obs_column,
    summarize_values,
    to_dense,
)
from markermap.pp._access import read_symbols, writable, write_flags

_GENERAL_PREFIXES = ("mt", "rps", "rpl", "hsp", "hla")


def flag_general_genes(
    data: Data,
    *,
    housekeeping: str | Iterable[str] = (),
    gene_symbols: str | None = None,
    modality: str | None = None,
    key_added: str = "general",
    copy: bool = False,
) -> Data | None:
    """Flag the genes that the paper drops from the Paul data.

    These are the housekeeping genes and all that start with `Mt`, `Rps`, `Rpl`, `Hsp` or `Hla`, in any letter case.
    The prefixes also catch unrelated genes such as `Mtor`; :func:`flag_gene_families` does not.

    Parameters
    ----------
    data
        Annotated data. Only its gene names are read.
    housekeeping
        Symbols of housekeeping genes. Those that the data lacks are skipped.
    gene_symbols
        Column of `var` that holds the symbols, if `var_names` does not. For Ensembl ids, one with a usual name such
        as `feature_name` is found by itself.
    modality
        Modality of a MuData to read and write.
    key_added
        Name of the column to write.
    copy
        Whether to change and return a copy.

    Returns
    -------
    The copy if `copy=True`, otherwise `None`. Writes `var[key_added]`, true for the genes to drop or exclude.
    """
    data, adata = writable(data, modality, copy)
    symbols, names = read_symbols(adata, gene_symbols), gene_list(housekeeping)
    distinct = symbols.unique()
    listed = distinct[match_genes(names, pd.DataFrame(index=distinct)).found]
    if names and listed.empty:
        warn(f"None of the `housekeeping` names, such as {names[0]!r}, is in the data. Pass a list of gene symbols.")
    write_flags(adata, key_added, symbols.str.lower().str.startswith(_GENERAL_PREFIXES) | symbols.isin(listed))
    return data if copy else None


def flag_by_detection(
    data: Data,
    labels_key: str,
    *,
    min_detection: float = 0.3,
    common_detection: float = 0.75,
    layer: str | None = None,
    modality: str | None = None,
    key_added: str = "uninformative",
    copy: bool = False,
) -> Data | None:
    """Flag the genes that the paper drops from the Mouse Brain data: those rare in every class or common in many.

    The matrix is read in blocks, so it may be backed or a Dask array.

    Parameters
    ----------
    data
        Annotated data whose values are zero where a gene was not detected: counts or their logarithms.
    labels_key
        Column of `obs` that holds the classes. Cells without a label are ignored.
    min_detection
        A gene is flagged unless it is detected in at least this share of the cells of some class.
    common_detection
        A gene is flagged if it is detected in at least this share of the cells in half the classes or more. One
        class is never enough, as that would flag the best markers of data with two classes.
    layer
        Layer to read instead of `X`.
    modality
        Modality of a MuData to read and write.
    key_added
        Name of the column to write.
    copy
        Whether to change and return a copy.

    Returns
    -------
    The copy if `copy=True`, otherwise `None`. Writes `var[key_added]`, true for the genes to drop or exclude.
    """
    for name, share in {"min_detection": min_detection, "common_detection": common_detection}.items():
        if not 0 <= share <= 1:
            raise ValueError(f"{option(name)} is a share of cells, so it must be from 0 to 1; got {share}.")
    data, adata = writable(data, modality, copy)
    codes, classes = encode_labels(obs_column(data, adata, labels_key))
    if not classes:
        raise ValueError(f"No cell has a label in {labels_key!r}. Pass a column of cell types or clusters.")
    members = membership(codes, len(classes)).tocsc()

    def count(block: Block, start: int) -> tuple[np.ndarray, ValueSummary]:
        return to_dense(members[:, start : start + block.shape[0]] @ (block > 0)), summarize_values(block, start)

    detected, values = np.zeros((len(classes), adata.n_vars)), ValueSummary()
    for block_detected, block_values in map_blocks(get_matrix(adata, layer), count):
        detected += block_detected
        values += block_values
    values.check_finite(adata.var_names)
    if values.scale == "scaled":
        raise ValueError(
            "The matrix holds negative values, so it does not show which genes were detected. "
            f"Pass the layer that holds counts as {option('layer')}."
        )
    shares = detected / members.getnnz(axis=1)[:, None]
    rare = shares.max(axis=0) < min_detection
    common = (shares >= common_detection).sum(axis=0) >= max(len(classes) / 2, 2)
    write_flags(adata, key_added, rare | common)
    return data if copy else None
