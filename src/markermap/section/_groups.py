"""Join the types that a section cannot tell apart, and name the groups."""

import os
import re

import numpy as np
import pandas as pd

from markermap.section._mixture import fineness
from markermap.section._thresholds import HANDFUL

# Two groups are joined while their cells give each other this much of the probability that they give their own.
_CONFUSED = 0.1
# But not if the cells of both give their own group this probability, on average.
_SURE = 0.75
# A group's name lists as many of its types as fit in about this many characters.
_NAME_LENGTH = 45


def join_confused(confusion: np.ndarray, parents: np.ndarray | None) -> np.ndarray:
    """Return each type's group, numbered from zero. Groups never span `parents`, which are each type's code.

    `confusion` sums the probabilities of each type (columns) in the cells that were given each label (rows).
    """
    confusion, groups = confusion.astype(np.float64), np.arange(len(confusion))
    may_join = ~np.eye(len(groups), dtype=bool) & (parents is None or parents[:, None] == parents)
    # Among broad types, a doubt that a label's cells have of most others is no likeness, and would join them all.
    usual = np.sort(np.c_[np.zeros(len(groups)), confusion])[:, (len(groups) - 1) // 2, None]
    totals, confusion = confusion.sum(axis=1), np.maximum(confusion - (1 - fineness(len(groups))) * usual, 0)
    while True:
        # A few more cells of its own keep a stray cell or two from deciding a type's group.
        own = np.diag(confusion) + HANDFUL
        # It must be mutual: a common type's many cells give a little to every absent one.
        overlap = np.sqrt(confusion * confusion.T / np.outer(own, own))
        unsure = np.diag(confusion) < _SURE * totals
        overlap *= may_join & (unsure[:, None] | unsure)
        kept, joined = np.unravel_index(overlap.argmax(), overlap.shape)
        if overlap[kept, joined] < _CONFUSED:
            return np.unique(groups, return_inverse=True)[1]
        confusion[kept] += confusion[joined]
        confusion[:, kept] += confusion[:, joined]
        confusion[joined] = confusion[:, joined] = 0
        totals[kept] += totals[joined]
        groups[groups == joined] = kept


def name_groups(groups: np.ndarray, types: pd.DataFrame) -> list[str]:
    """Return a distinct name for each group. `types` is indexed by name, and has `n_cells` and perhaps `parent`."""
    names, taken = [], set(types.index)
    for _, members in types.groupby(groups):
        if len(members) == 1:
            names.append(members.index[0])
            continue
        listed = members.sort_values("n_cells", ascending=False, kind="stable").index.tolist()
        stem, endings = _split_stem(listed)
        name = f"{stem}: {_list(endings)}" if stem else _list(listed)
        if "parent" in members:
            parent = members["parent"].iloc[0]
            whole = (types["parent"] == parent).sum() == len(members)
            name = parent if whole else name if stem == parent else f"{parent}: {_list(listed)}"
        while name in taken:
            name += " (group)"
        names.append(name)
        taken.add(name)
    return names


def _split_stem(names: list[str]) -> tuple[str, list[str]]:
    """Return the whole words that all the names start with, and what follows in each."""
    shared = os.path.commonprefix(names)  # noqa: RUF071 (these are not paths)
    # Where one name is the start of the others, nothing would be left of it.
    stem = "" if shared in names and not shared[-1:].isdigit() else re.sub(r"[^\s_]*$", "", shared)
    return stem.rstrip(" _:,-"), [name[len(stem) :] for name in names]


def _list(names: list[str]) -> str:
    shortened = (f"{' / '.join(names[:n])} and {len(names) - n} more" for n in range(len(names) - 1, 0, -1))
    *longer, shortest = " / ".join(names), *shortened
    return next((name for name in longer if len(name) <= _NAME_LENGTH), shortest)
