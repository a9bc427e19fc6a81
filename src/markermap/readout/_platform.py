"""Bring another instrument's values onto the reference's scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

ROUNDS = 0


@dataclass(frozen=True)
class ClassProfile:
    """Each reference class's share of the cells, and the means and variances of the standardised panel in it."""

    shares: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def moments(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each gene's mean and deviation in a mixture of the classes."""
        mean = shares @ self.means
        return mean, np.sqrt(shares @ (self.variances + (self.means - mean) ** 2))


def match_platform(
    z: np.ndarray, profile: ClassProfile, classify: Callable[[np.ndarray], np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and deviation to give each gene of `z`, the query standardised on itself."""
    return profile.moments(profile.shares)
