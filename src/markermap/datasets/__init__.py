"""The paper's data sets, and a simulator with planted markers."""

from markermap.datasets._published import citeseq, mouse_brain, paul, zeisel
from markermap.datasets._simulate import simulate

__all__ = ["citeseq", "mouse_brain", "paul", "simulate", "zeisel"]
