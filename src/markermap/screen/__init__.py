"""Internal: the screen, which narrows all genes to a ranked shortlist. Arrays only."""

from markermap.screen._budget import Budget
from markermap.screen._constraints import Constraints, Limits, build_constraints
from markermap.screen._features import CAP, ClassMoments, Features, Scaler
from markermap.screen._screen import Screen, Shortlist
from markermap.screen._structure import N_COMPONENTS, Components, Structure, find_structure

__all__ = [
    "CAP",
    "N_COMPONENTS",
    "Budget",
    "ClassMoments",
    "Components",
    "Constraints",
    "Features",
    "Limits",
    "Scaler",
    "Screen",
    "Shortlist",
    "Structure",
    "build_constraints",
    "find_structure",
]
