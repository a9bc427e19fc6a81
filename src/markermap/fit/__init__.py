"""Internal: what training leaves and a save holds, and the trained network run on arrays."""

from markermap.fit._fit import Fit, Origin, Targets, from_plain, to_plain
from markermap.fit._network import (
    batch_covariates,
    class_probabilities,
    encode,
    gene_features,
    in_panel_order,
    on_device,
)

__all__ = [
    "Fit",
    "Origin",
    "Targets",
    "batch_covariates",
    "class_probabilities",
    "encode",
    "from_plain",
    "gene_features",
    "in_panel_order",
    "on_device",
    "to_plain",
]
