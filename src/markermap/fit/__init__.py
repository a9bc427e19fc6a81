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
