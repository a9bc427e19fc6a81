"""Read what a command was given. Nothing here needs torch, so mistakes in it are found before that is imported."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import click
import pandas as pd
from anndata import AnnData

from markermap import io
from markermap._messages import known_as, listing, option, warn
from markermap.cli._console import silenced
from markermap.cli._hints import point_to_counts, point_to_unlabeled
from markermap.cli._options import GeneList, Options
from markermap.data import (
    SYNONYMS,
    Data,
    drop_controls,
    encode_labels,
    ensembl_ids,
    gene_list,
    get_matrix,
    get_modality,
    match_genes,
    number_repeats,
    obs_column,
    read_tree,
    readable_names,
)

_READER_OPTIONS = ("orientation", "backed", "genome", "feature_type", "sheet", "encoding", "table")


def read_query(options: Options) -> AnnData:
    """Return the cells to label."""
    adata = _read_cells(options.query, options)[1]
    _add_gene_tables(adata, options)
    return adata


def load_reference(options: Options) -> AnnData:
    """Return the chosen modality, with the labels and the other named columns in its own `obs`."""
    keys = [getattr(options, name, None) for name in ("labels_key", "batch_key", "parent_key")]
    keys += getattr(options, "target_keys", ())
    # With a table of labels, any of the columns may be in that.
    check_header(options.data, keys if options.labels_file is None else [], options.layer)
    data, adata = _read_cells(options.data, options)
    if (key := getattr(options, "gene_symbols", None)) is not None:
        _name_by_symbol(adata, key)
    _add_gene_tables(adata, options)
    if not options.raw and options.layer is None and getattr(options, "scale", "auto") == "auto":
        point_to_counts(adata)
    if (key := options.labels_key) is not None:
        adata.obs[key] = _column(data, adata, key, "labels_key", options, in_table=options.labels_file is not None)
        classes = encode_labels(adata.obs[key], options.unlabeled_category).classes
        if len(classes) < 2:
            found = f"only one type, {classes[0]!r}" if classes else "no labels"
            raise ValueError(f"Column {key!r} has {found}. Give --labels a column with at least two cell types.")
        if options.unlabeled_category is None:
            point_to_unlabeled(key, classes)
        elif classes == encode_labels(adata.obs[key]).classes:
            warn(f"--unlabeled {options.unlabeled_category!r} is no cell's label. The types are {listing(classes)}.")

    def is_in_table(key: str) -> bool:
        return options.labels_file is not None and key not in adata.obs and key not in data.obs

    if (key := options.parent_key) is not None:
        adata.obs[key] = _column(data, adata, key, "parent_key", options, in_table=is_in_table(key))
        read_tree(adata.obs[options.labels_key], adata.obs[key], options.unlabeled_category)
    for key in getattr(options, "target_keys", ()):
        adata.obs[key] = _as_numbers(_column(data, adata, key, "target_keys", options, in_table=is_in_table(key)), key)
    if (key := getattr(options, "batch_key", None)) is not None:
        in_table = is_in_table(key)
        batches = _column(data, adata, key, "batch_key", options, in_table=in_table)
        if in_table and batches.isna().any():
            # Such tables often list only the cells that passed quality control.
            warn(f"The {batches.isna().sum():,} cells that have no {key!r} in the table count as a batch of their own.")
            batches = batches.astype("string").fillna("(none)").astype(object)
        adata.obs[key] = batches
    return adata


def check_header(path: Path, columns: Iterable[str | None], layer: str | None) -> None:
    """Refuse a column or layer that an .h5ad file lacks, before its matrix is read."""
    if not path.is_file() or (header := io.read_header(path)) is None:
        return
    obs = pd.DataFrame(columns=header.obs_columns, index=pd.Index([], dtype=str))
    empty = AnnData(obs=obs, layers=dict.fromkeys(header.layers, obs[[]].to_numpy()))
    for column in filter(None, columns if header.obs_columns else ()):
        obs_column(empty, empty, column)
    if layer is not None:
        get_matrix(empty, layer)


def read_gene_list(given: GeneList, encoding: str | None) -> list[str]:
    """Return the distinct names of all the files and arguments, in order. Expression data gives its genes."""
    names: list[str] = []
    for entry in given.entries:
        if isinstance(entry, Path) and io.holds_expression(entry):
            names += readable_names(io.read_measured_genes(entry, encoding))
        elif isinstance(entry, Path):
            with known_as(column=f"{given.name}_column", sheet=f"{given.name}_sheet"):
                names += io.read_genes(entry, column=given.column, sheet=given.sheet, encoding=encoding)
        else:
            names += filter(None, map(str.strip, entry.split(",")))
    return gene_list(names)


def take_folders(options: Options, name: str, var: pd.DataFrame) -> None:
    """Turn the bare names of sections' folders among the option's values into paths. A gene or column comes first."""

    def as_meant(entry: Path | str) -> Path | str:
        if isinstance(entry, str) and os.path.isdir(entry) and entry not in var and match_genes([entry], var).absent:
            with suppress(ValueError), silenced():
                io.read_measured_genes(Path(entry), options.encoding)
                return Path(entry)
        return entry

    setattr(options, name, tuple(map(as_meant, getattr(options, name))))


def add_listed_ids(adata: AnnData, given: GeneList, encoding: str | None) -> None:
    """Use the Ensembl ids that a list's files have beside the symbols: to find its genes, and for the exports."""
    for path in (entry for entry in given.entries if isinstance(entry, Path)):
        # Most lists have none, and `read_gene_list` reports what is wrong with a file.
        with suppress(ValueError), silenced():
            if not io.holds_expression(path):
                table = io.read_gene_table(path, sheet=given.sheet, encoding=encoding)
            else:
                var = io.read_measured_genes(path, encoding)
                table = pd.DataFrame({"ensembl_id": ensembl_ids(var) or ""}, index=readable_names(var))
            if (table["ensembl_id"] != "").any():
                io.add_gene_table(adata, table.assign(**{SYNONYMS: ""}))


def _read_cells(path: Path, options: Options) -> tuple[Data, AnnData]:
    data = io.read_expression(path, **{name: getattr(options, name) for name in _READER_OPTIONS})
    if data.isbacked:
        click.get_current_context().call_on_close(data.file.close)
    adata = get_modality(data, options.modality)
    if options.raw:
        if adata.raw is None:
            raise ValueError(f"{path.name!r} has no .raw. Leave {option('raw')} out.")
        adata = AnnData(adata.raw.X, obs=adata.obs, var=_raw_genes(adata), obsm=dict(adata.obsm), uns=dict(adata.uns))
        # The reader tidies `X` and the layers only.
        adata = drop_controls(adata, ".raw")
        number_repeats(adata, ".raw")
    # A query without `X` may still have the layer that its model was trained on.
    if "query" not in vars(options) or options.layer is not None:
        get_matrix(adata, options.layer)
    return data, adata


def _raw_genes(adata: AnnData) -> pd.DataFrame:
    """Return the genes of `.raw`, with the names, symbols and ids that only those of `X` may have."""
    raw, var = adata.raw.var, adata.var
    if raw.index.astype(str).equals(pd.RangeIndex(len(raw)).astype(str)) and not var.index.isin(raw.index).any():
        if len(raw) != len(var):
            raise ValueError(
                f"The {len(raw):,} genes of .raw are only numbered, and X names {len(var):,} genes, so a panel would "
                f"list row numbers. Leave {option('raw')} out, or export the file again with the names."
            )
        warn("The genes of .raw are only numbered, so they are taken to be those of X, in the same order.")
        raw = raw.set_axis(var.index)
    return raw.join(var.drop(columns=raw.columns, errors="ignore").select_dtypes(exclude=["number", "bool"]))


def _add_gene_tables(adata: AnnData, options: Options) -> None:
    for path in options.gene_table:
        with known_as(sheet="gene_table_sheet"):
            table = io.read_gene_table(path, sheet=options.gene_table_sheet, encoding=options.encoding)
        io.add_gene_table(adata, table)


def _name_by_symbol(adata: AnnData, key: str) -> None:
    """Rename the genes, so that the panel can be read and ordered. The ids stay in `var`, where matching finds them."""
    columns = [name for name, column in adata.var.items() if not pd.api.types.is_numeric_dtype(column.dtype)]
    if key not in columns:
        choices = f"Use one of {listing(columns, 40)}" if columns else "They have none, so leave it out"
        raise ValueError(f"--gene-symbols: the genes have no column of text {key!r}. {choices}.")
    ids, symbols = adata.var_names.tolist(), adata.var[key].astype("string").fillna("").str.strip()
    adata.var["original_names"] = ids
    adata.var_names = [symbol or gene for symbol, gene in zip(symbols, ids, strict=True)]
    number_repeats(adata, f"column {key!r}")


def _as_numbers(column: pd.Series, key: str) -> pd.Series:
    """Return a target's values. A table's are text, with either decimal mark."""
    if not pd.api.types.is_numeric_dtype(column.dtype):
        text = column.astype(object).map(lambda value: str(value).replace(",", "."), na_action="ignore")
        numbers = pd.to_numeric(text, errors="coerce")
        if len(others := column[column.notna() & numbers.isna()].unique()):
            raise ValueError(
                f"--target {key!r} must hold numbers, but it has {listing(others, 3)}. Correct or blank them."
            )
        column = numbers
    if column.nunique() < 2:
        raise ValueError(f"--target {key!r} does not vary, so there is nothing to estimate. Leave it out.")
    return column


def _column(data: Data, adata: AnnData, key: str, name: str, options: Options, *, in_table: bool) -> pd.Series:
    if in_table:
        with known_as(columns=name, sheet="labels_sheet"):
            settings = {"cell_column": options.cell_column, "sheet": options.labels_sheet, "encoding": options.encoding}
            return io.read_labels(options.labels_file, adata, columns=key, **settings).iloc[:, 0]
    if adata.obs.columns.empty and data is adata:
        raise ValueError(f"The data has no columns, so none is {key!r}. Give a table that has it as --labels-file.")
    return obs_column(data, adata, key)
