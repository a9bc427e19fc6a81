"""Check and read the arguments that the tools share."""

import sys
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from markermap._messages import option
from markermap.data import (
    Block,
    Data,
    ValueSummary,
    encode_labels,
    iter_blocks,
    obs_column,
    summarize_values,
)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Refuse anything but an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{option(name)} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def resolve_seed(seed: int | None, fallback: int) -> int:
    """Return `seed`, else `scvi.settings.seed`, else `fallback`."""
    if seed is None and "scvi" in sys.modules:  # Nobody can have set its seed without importing it.
        seed = sys.modules["scvi"].settings.seed
    if seed is not None and whole_number(seed, "seed", 0) >= 2**32:
        raise ValueError(f"{option('seed')} must be below 2**32, not {seed}.")
    return int(fallback if seed is None else seed)


def label_column(data: Data, adata: AnnData, labels_key: str, unlabeled_category: Any = None) -> pd.Categorical:
    """Return each cell's label, missing where it has none."""
    labels = encode_labels(obs_column(data, adata, labels_key), unlabeled_category)
    return pd.Categorical.from_codes(labels.codes, labels.classes)


def check_classes(labels: pd.Categorical, labels_key: str) -> None:
    """Refuse labels that leave nothing to tell apart."""
    if len(labels.categories) < 2:
        found = f"only one class, {labels.categories[0]!r}" if len(labels.categories) else "no labels"
        raise ValueError(f"Column {labels_key!r} has {found}. Pass a {option('labels_key')} with at least two classes.")


def summarize_matrix(matrix: Any, genes: pd.Index) -> ValueSummary:
    """Summarise a whole matrix, refusing NaN and infinite values."""
    summary = sum((summarize_values(block, start) for start, block in iter_blocks(matrix)), ValueSummary())
    summary.check_finite(genes.to_numpy())
    return summary


def copy_rows(matrix: Any, keep: np.ndarray) -> Block:
    """Copy the rows of a boolean mask into memory. Sparse rows stay sparse."""
    blocks = [block[keep[start : start + block.shape[0]]] for start, block in iter_blocks(matrix)]
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.vstack(blocks)


def standardize(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Centre and scale each gene by its values in `reference`, capped at 10 deviations."""
    mean, deviation = reference.mean(axis=0, dtype=np.float64), reference.std(axis=0, dtype=np.float64)
    scaled = values - mean.astype(np.float32)
    scaled /= np.where(deviation > 0, deviation, 1)
    return np.clip(scaled, -10, 10, out=scaled)
