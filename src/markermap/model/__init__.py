"""scvi-tools models that choose a panel, and then work from it alone."""

from markermap.model._baselines import ConcreteVAE, GlobalGate
from markermap.model._markermap import MarkerMap

__all__ = ["ConcreteVAE", "GlobalGate", "MarkerMap"]
