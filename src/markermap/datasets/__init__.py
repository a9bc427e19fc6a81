"""The paper's data sets, and a simulator with planted markers."""

from markermap.datasets._simulate import simulate

__all__ = ["simulate"]
