"""Give each type the number of markers that the user asks for, or say which types fall short."""

from dataclasses import replace

import numpy as np

from markermap._messages import for_caller, option
from markermap.screen._budget import Budget
from markermap.screen._constraints import Constraints
from markermap.screen._marks import Marks

_MOST_NAMED = 30


def add_quota(constraints: Constraints, wanted: np.ndarray, marks: Marks, types: list[str]) -> Constraints:
    """Return `constraints` with `wanted` markers for each type as a further rule, and a reserve that meets it."""
    held = marks.up[:, constraints.forced].sum(axis=1)
    usable = marks.up & constraints.allowed
    if ((possible := held + usable.sum(axis=1)) < wanted).any():
        by_type = for_caller(python="a mapping from types to numbers", shell="TYPE=N")
        raise ValueError(
            f"{option('min_per_type')} binds: too few of the allowed genes mark "
            f"{_shortfall(types, possible, wanted)}. Ask for fewer in those types with {by_type}, merge them with the "
            "types that they resemble, or allow more genes."
        )
    # A marker counts as a negative load, so that a quota is one more budget.
    constraints = replace(constraints, quota=Budget(-marks.up.astype(np.int8), (held - wanted).astype(float)))
    rules, n_free = constraints.rules, constraints.n_free
    assert rules is not None
    cover = _cover(usable, marks.clarity * np.exp(constraints.prior), wanted - held)
    fillers = constraints.reserve if constraints.budget is not None else np.flatnonzero(constraints.allowed)[:n_free]
    reserve = np.array(list(dict.fromkeys([*cover, *fillers]))[:n_free], np.int64)
    if rules.fits(reserve):
        return replace(constraints, reserve=reserve)
    closest = rules.lightest(np.union1d(np.flatnonzero(usable.any(axis=0)), fillers), n_free)
    if rules.fits(closest):
        return replace(constraints, reserve=closest)
    if constraints.budget is not None:
        reserve = constraints.budget.swap_towards(fillers, np.array(list(dict.fromkeys([*cover, *fillers]))))
    within = "" if constraints.budget is None else f" within {option('budget')}"
    raise ValueError(
        f"{option('min_per_type')} binds: {n_free} free places{within} leave too few markers for "
        f"{_shortfall(types, held + usable[:, reserve].sum(axis=1), wanted)}. About {len(cover)} would do. Raise "
        f"{option('n_markers')}{within.replace('within', 'or')}, or ask for fewer in each type."
    )


def _cover(usable: np.ndarray, merit: np.ndarray, missing: np.ndarray) -> list[int]:
    """Take the clearest markers of the types that lack the most, until none lacks any."""
    cover: list[int] = []
    left = usable.copy()
    while missing.max() > 0:
        neediest = missing == missing.max()
        gene = int(((merit[neediest] + 1e-30) * left[neediest]).sum(axis=0).argmax())
        cover.append(gene)
        missing, left[:, gene] = missing - usable[:, gene], False
    return cover


def _shortfall(types: list[str], found: np.ndarray, wanted: np.ndarray) -> str:
    short = [f"{types[code]!r} ({found[code]} of {wanted[code]})" for code in np.flatnonzero(found < wanted)]
    return ", ".join(short[:_MOST_NAMED]) + (
        f" and {len(short) - _MOST_NAMED} more" if len(short) > _MOST_NAMED else ""
    )
