"""Write results for cells so that they join to the instrument's own files."""

import re
from pathlib import Path

import pandas as pd
from anndata import AnnData

from markermap._messages import listing, warn
from markermap._text import guard
from markermap.cli._console import one_line
from markermap.cli._options import BY_RUN, GROUP_FILES
from markermap.data import cell_ids, run_column


def identities(cells: AnnData, section_key: str | None) -> pd.DataFrame:
    """Return each cell's name, and whatever else it takes to find the cell among the instrument's."""
    obs, ids = cells.obs, cell_ids(cells, section_key)
    table = pd.DataFrame(index=cells.obs_names.rename("cell"))
    if section_key is not None:
        table["section"] = obs[section_key].array
    if not ids.is_unique and (key := run_column(cells, section_key)) not in (None, section_key):
        table["run"] = obs[key].array
    if ids.tolist() != cells.obs_names.tolist():
        table["cell_id"] = ids.array
    if {"fov", "cell_ID"} <= set(obs):  # CosMx's files are joined by these two
        table = table.assign(fov=obs["fov"].array, cell_ID=obs["cell_ID"].array)
    return table


def write_groups(cells: AnnData, key: str, section_key: str | None, folder: Path) -> None:
    """Write the labels for Xenium Explorer, which joins them to one run by its ids.

    Sections may be runs or the cores of one run, so there is a file for each, and one for all unless ids repeat.
    """
    ids, obs = cell_ids(cells, section_key), cells.obs
    labels = {name: obs[column] for slot, name in GROUP_FILES.items() if (column := f"{key}_{slot}") in obs}
    if f"{key}_group" in obs and obs[f"{key}_group"].astype(str).equals(obs[f"{key}_label"].astype(str)):
        del labels[GROUP_FILES["group"]]
    places = {"": slice(None)} if ids.is_unique else {}
    if (section_key or not places) and (run_key := run_column(cells, section_key)) is not None:
        runs = obs.groupby(obs[run_key].astype(str).to_numpy()).indices
        places |= {f"{BY_RUN}/{name}_": rows for name, rows in zip(_file_names(list(runs)), runs.values(), strict=True)}
    if labels and not places:
        warn(
            f"Cell ids repeat ({listing(ids[ids.duplicated()].unique(), 2)}), as in joined slides, so no file of cell "
            "groups is written for Xenium Explorer. Name the column of slides with --section-key."
        )
    for name, column in labels.items():
        groups = column.cat.rename_categories(str).map(_as_field, na_action="ignore")
        for start, rows in places.items():
            (path := folder / f"{start}{name}").parent.mkdir(exist_ok=True)
            pairs = pd.DataFrame({"cell_id": ids[rows].map(_as_field), "group": groups.iloc[rows].array})
            pairs.dropna().to_csv(path, index=False, lineterminator="\n")


def _as_field(text: str) -> str:
    return guard(one_line(text))


def _file_names(names: list[str]) -> list[str]:
    """Return names that every file system accepts and tells apart."""
    plain = [re.sub(r"[^\w.-]+", "_", name)[:50].lstrip(".") for name in names]
    is_distinct = len({name.casefold() for name in plain}) == len(plain)
    return plain if is_distinct else [f"{number}_{name}" for number, name in enumerate(plain, 1)]
