"""What a gene adds to the genes already taken, in an assay."""

import numpy as np

from markermap.assay import Assay
from markermap.data import ClassMoments
from markermap.screen._criteria import Criterion
from markermap.screen._pool import nearest_classes

# The separation over which confusion falls by a factor of e. Real sections are noisier than the model of them.
_DECAY = 12
# A probe's worth is uncertain: gamma-distributed with this shape. No one gene then settles a pair of types.
_PROBE_SHAPE = 4
# The worth of a gene that a type lacks and its rival has, against that of one which it has.
_ABSENCE = 0.4
# A type's loss is this power of its confusion, so that a type which looks safe still gains from another marker.
_CAUTION = 0.5
# The separation at which a marker halves its type's want of markers.
_HALVING = 2
_MOST_RIVALRIES, _FEWEST_RIVALS = 2400, 8
# The share of the reference's variance beyond Poisson's that carries over.
_INHERITED = 0.8
# A difference between two types counts from this many squared standard errors.
_CHANCE = 5


def _separations(assay: Assay, logs: ClassMoments, rivals: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return how far each gene sets each type apart from each of its `rivals`: types × rivals × genes.

    `logs` are the moments of `log1p` of normalised counts, and `noise` is further variance on that scale. The result
    is a squared distance in deviations of a cell, negative where the rival has more of the gene.
    """
    sizes, means, variances = logs
    amounts = np.expm1(np.maximum(means, 0))
    own, counts = assay.expect(amounts)
    beyond_poisson = np.clip((variances * (1 + amounts) ** 2 - amounts) / (amounts**2 + 1e-9), 0, 10)
    spread = 1 / counts + assay.overdispersion + _INHERITED * beyond_poisson * (own / counts) ** 2 + noise
    # Between a type's own variance, which hides a rare type's sparse marker, and the pooled one, which flatters it.
    levels, errors = np.log(counts), _CHANCE * np.sqrt(variances * logs.pooled_variance) / sizes[:, None]
    gaps = levels[:, None] - levels[rivals]
    certainty = np.maximum(1 - (errors[:, None] + errors[rivals]) / ((means[:, None] - means[rivals]) ** 2 + 1e-12), 0)
    return 2 * gaps * np.abs(gaps) / (spread[:, None] + spread[rivals]) * certainty


class Rivalries:
    """Each type's `separations` from its rivals in an assay, and the `shares` of all other types that those stand for.

    The rivals are all other types or, among very many, the nearest few and a thinning sample of the rest.
    """

    def __init__(self, logs: ClassMoments, noise: np.ndarray) -> None:
        n_types = len(logs.sizes)
        n_rivals, places = max(_MOST_RIVALRIES // n_types, _FEWEST_RIVALS), np.arange(n_types - 1)
        if len(places) > n_rivals:
            places = np.unique(np.geomspace(1, n_types - 1, n_rivals).round().astype(int)) - 1
        self.shares = (np.diff(places, prepend=-1) / (n_types - 1)).astype(np.float32)
        self.separations = _separations(Assay(), logs, nearest_classes(logs.means)[:, places], noise).astype(np.float32)
        # How far a gene sets the type that has most of it apart from the rest; zero in the other types.
        self.own = (self.shares @ np.maximum(self.separations, 0)) * (logs.means == logs.means.max(axis=0))

    @property
    def noise(self) -> np.ndarray:
        """The variance that the assay adds to each standardised gene: the more, the less it marks any type."""
        return 1 / (self.own.max(axis=0) + 0.1)


class AssayConfusion(Criterion):
    """How often an assay would take each type for its rivals."""

    def __init__(self, rivalries: Rivalries, weights: np.ndarray) -> None:
        signed = rivalries.separations
        evidence = np.maximum(signed, -_ABSENCE * signed) * (2 / (1 + _ABSENCE))
        # The mean of `exp(-evidence / _DECAY)` over the probe's uncertain worth.
        self._factors = 1 / (1 + evidence / (_DECAY * _PROBE_SHAPE)) ** _PROBE_SHAPE
        self._losses = weights / weights.sum()
        # The share of each type's confusion that is left with each rival.
        self._left = np.tile(rivalries.shares, (len(weights), 1))

    def gains(self) -> np.ndarray:
        """Return the share of the loss that each gene would remove."""
        kept = (self._left[:, None] @ self._factors)[:, 0] ** _CAUTION
        return np.maximum(1 - (self._losses / max(self.loss, 1e-300)) @ kept, 0)

    @property
    def loss(self) -> float:
        """The weighted mean of the types' losses."""
        return float(self._losses.sum())

    def take(self, gene: int) -> None:
        """Add a gene to the panel."""
        left = self._left * self._factors[:, :, gene] + 1e-20
        kept = left.sum(axis=1)
        self._left, self._losses = left / kept[:, None], self._losses * kept**_CAUTION


class Unmarked(Criterion):
    """How much the types lack markers of their own: genes that no other type has more of."""

    def __init__(self, rivalries: Rivalries, weights: np.ndarray) -> None:
        self._relief = rivalries.own / (rivalries.own + _HALVING)
        self._losses = weights / weights.sum()

    def gains(self) -> np.ndarray:
        """Return the share of the loss that each gene would remove."""
        return (self._losses / max(self.loss, 1e-300)) @ self._relief

    @property
    def loss(self) -> float:
        """The weighted mean of the types' losses."""
        return float(self._losses.sum())

    def take(self, gene: int) -> None:
        """Add a gene to the panel."""
        self._losses = self._losses * (1 - self._relief[:, gene])
