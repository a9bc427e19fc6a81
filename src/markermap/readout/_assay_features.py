"""What the decoder's last layer should read for a cell from another platform."""

import math
from dataclasses import dataclass

import numpy as np

from markermap.data import ClassMoments, Scaler, log_at_depth, typical_total
from markermap.readout._missing import PanelCovariance

_RIDGE = 0.01


@dataclass(frozen=True)
class AssayFeatures:
    """The last layer's inputs for a cell of typical total: in each state, and as a line through the panel's factors.

    The network itself would be asked about denoised cells unlike any that it has seen, and answers those erratically.
    """

    by_state: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray

    @classmethod
    def fit(
        cls,
        features: np.ndarray,
        values: np.ndarray,
        states: np.ndarray,
        scaler: Scaler,
        covariance: PanelCovariance,
        base: float,
    ) -> "AssayFeatures":
        """Regress the training cells' `features` on their panel's logarithms, `values`; `states` are their codes."""
        amounts = np.expm1(np.minimum(values * math.log(base), 50))
        depth = typical_total(totals := amounts.sum(axis=1))
        factors = scaler(log_at_depth(amounts, depth) / math.log(base)) @ covariance.to_factors(
            np.ones(values.shape[1], bool)
        )
        excess = np.log((totals + 0.1 * depth) / (1.1 * depth))
        design = np.c_[factors, excess, np.ones_like(excess)]
        products = (design.T @ design).astype(np.float64) + _RIDGE * len(design) * np.eye(design.shape[1])
        centre = features.mean(axis=0)
        *slopes, by_depth, shift = np.linalg.solve(products, design.T @ (features - centre)).astype(np.float32)
        by_state = ClassMoments.of(features - np.outer(excess, by_depth), states).means
        return cls(by_state, centre + shift, np.array(slopes))
