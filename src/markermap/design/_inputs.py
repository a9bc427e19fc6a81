"""What the gate and the refit read: the reference's cells, and versions of them as an assay might measure them."""

import numpy as np

from markermap.assay import Assay
from markermap.data import to_dense
from markermap.design._reference import Reference, ReferenceCells
from markermap.screen import Expression

# Cells are simulated anew until there are about this many values, within these numbers of versions.
_VALUES, _VERSIONS = 500_000, (1, 8)
_RUNS = 32
# The refit also serves the reference's own platform, so few of its cells are distorted, and mildly.
_DISTORTED_SHARE, _MILD = 0.25, Assay(spill_over=0.3, efficiency_spread=0.25)


def at_equal_depth(reference: Reference, cells: ReferenceCells, genes: np.ndarray) -> np.ndarray:
    """Return some genes as the screen sees them."""
    expression = reference.expression if cells is reference.train else reference.expression.of_others(cells.values)
    return reference.normalized[0].scaler[genes](expression.logs(genes))


def refit_inputs(reference: Reference, panel: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return versions × cells × genes for training and validation. Some cells get spill-over and bad probes."""
    train, validation = (reference.standardized(cells, panel) for cells in (reference.train, reference.validation))
    versions = np.repeat(train[None], 1 if reference.scale == "scaled" else _n_versions(train), axis=0)
    if reference.scale != "scaled":
        chosen = np.nonzero(rng.random(versions.shape[:2]) < _DISTORTED_SHARE)
        counts = Expression(reference.train.values[:, panel][chosen[1]], np.ones(len(chosen[1]), np.float32), 1)
        distorted = _MILD.distort(to_dense(counts.normalized()), rng, n_runs=_RUNS)
        versions[chosen] = reference.scaler[panel](np.log1p(distorted))
    return [versions, validation[None]]


def _n_versions(x: np.ndarray) -> int:
    return int(np.clip(_VALUES // x.size, *_VERSIONS))
