"""Internal: the screen, which narrows all genes to a ranked shortlist. Arrays only."""

from markermap.screen._budget import Budget
from markermap.screen._constraints import Constraints, Limits, build_constraints
from markermap.screen._expression import Expression
from markermap.screen._features import Features
from markermap.screen._gradients import shapes_along
from markermap.screen._marks import find_marks
from markermap.screen._objective import Grouping, Objective
from markermap.screen._quota import add_quota
from markermap.screen._screen import Screen, Shortlist
from markermap.screen._structure import N_COMPONENTS, Components, Structure, find_components, find_structure

__all__ = [
    "N_COMPONENTS",
    "Budget",
    "Components",
    "Constraints",
    "Expression",
    "Features",
    "Grouping",
    "Limits",
    "Objective",
    "Screen",
    "Shortlist",
    "Structure",
    "add_quota",
    "build_constraints",
    "find_components",
    "find_marks",
    "find_structure",
    "shapes_along",
]
