"""Turn columns of text into `obs` or `var` columns that an .h5ad file can hold."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from markermap._text import MISSING, is_number
from markermap.data import positions_in


def as_annotations(columns: Sequence[tuple[str, Sequence[str]]], index: pd.Index) -> pd.DataFrame:
    """Return named columns of text as numbers or categoricals, under names that HDF5 accepts."""
    names = storable_names([name for name, _ in columns])
    return pd.DataFrame(dict(zip(names, (as_column(texts) for _, texts in columns), strict=True)), index=index)


def add_positions(adata: AnnData) -> bool:
    """Fill `obsm["spatial"]` from `obs` unless it is there, and say whether the cells now have positions."""
    if "spatial" not in adata.obsm and (points := positions_in(adata.obs)) is not None:
        adata.obsm["spatial"] = points
    return "spatial" in adata.obsm


def storable_names(names: Sequence[str]) -> pd.Index:
    """Return distinct names that HDF5 accepts."""
    return make_index_unique(
        pd.Index([{"_index": "index", ".": "_"}.get(name, name.replace("/", "_")) for name in names])
    )


def as_column(texts: Sequence[str]) -> Any:
    """Return text as an array of numbers, or as a categorical."""
    if numbers := _as_numbers(set(texts) - MISSING):
        values = [numbers.get(text) for text in texts]
        whole = all(isinstance(number, int) for number in numbers.values())
        return pd.Series(values, dtype=("Int64" if None in values else "int64") if whole else "float64").array
    return as_categories(texts)


def as_categories(texts: Sequence[str]) -> pd.Categorical:
    """Return text as a categorical, in which "type 2" comes before "type 10"."""
    distinct = sorted(set(texts) - MISSING, key=_natural)
    codes = {text: code for code, text in enumerate(distinct)}
    return pd.Categorical.from_codes([codes.get(text, -1) for text in texts], pd.Index(distinct, dtype=str))


def _as_numbers(distinct: set[str]) -> Mapping[str, float]:
    """Return each text's number, unless that would lose something: "007", a long id, or "1.1" beside "1.10"."""
    if not all(is_number(text) and not re.search(r",|^0\d|^\d{16}", text) for text in distinct):
        return {}
    numbers = {text: float(text) for text in distinct}
    if all(number.is_integer() and abs(number) < 2**53 for number in numbers.values()):
        return {text: int(number) for text, number in numbers.items()}
    return numbers if len(set(numbers.values())) == len(numbers) else {}


def _natural(text: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text), text
