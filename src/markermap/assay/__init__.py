"""Internal: what an instrument does to a cell's counts. Designing, comparing panels and reading sections all use it."""

from markermap.assay._assay import Assay
from markermap.assay._likelihood import Likelihood, with_background

__all__ = ["Assay", "Likelihood", "with_background"]
