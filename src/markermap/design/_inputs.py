"""What the gate and the refit read: the reference's cells, and versions of them as an assay might measure them."""

import numpy as np

from markermap.assay import Assay
from markermap.data import Scaler, to_dense
from markermap.design._reference import Reference, ReferenceCells
from markermap.screen import Expression

# Cells are simulated anew until there are about this many values, within these numbers of versions.
_VALUES, _VERSIONS = 500_000, (1, 8)
_RUNS = 32
# The refit also serves the reference's own platform, so few of its cells are distorted, and mildly.
_DISTORTED_SHARE, _MILD = 0.25, Assay(spill_over=0.3, efficiency_spread=0.25)


def at_equal_depth(reference: Reference, cells: ReferenceCells, genes: np.ndarray) -> np.ndarray:
    """Return some genes as the screen sees them."""
    return reference.normalized[0].scaler[genes](_expression(reference, cells).logs(genes))


def gate_inputs(
    reference: Reference, genes: np.ndarray, nonlinear: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return versions × cells × genes of simulated assay cells, for training and for validation.

    Scaled values have no counts to simulate from, and stay as they are. So do the genes that `nonlinear` marks: under
    the assay's noise a short training would not learn their patterns.
    """
    parts = [reference.train, reference.validation]
    if reference.scale == "scaled":
        return [at_equal_depth(reference, cells, genes)[None] for cells in parts]
    train, validation = (to_dense(_expression(reference, cells).normalized(genes)) for cells in parts)
    counts = np.vstack([*[train] * _n_versions(train), validation])
    logs, edge = np.log1p(Assay().draw(counts, rng, n_runs=_RUNS)), len(counts) - len(validation)
    scaler = Scaler.fit(logs[:edge])
    inputs = [scaler(logs[:edge]).reshape(-1, *train.shape), scaler(logs[edge:])[None]]
    if nonlinear.any():
        for versions, cells in zip(inputs, parts, strict=True):
            versions[:, :, nonlinear] = at_equal_depth(reference, cells, genes[nonlinear])
    return inputs


def refit_inputs(reference: Reference, panel: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the same for the refit: the cells as they are, some with spill-over and weak or dead probes."""
    train, validation = (reference.standardized(cells, panel) for cells in (reference.train, reference.validation))
    versions = np.repeat(train[None], 1 if reference.scale == "scaled" else _n_versions(train), axis=0)
    if reference.scale != "scaled":
        chosen = np.nonzero(rng.random(versions.shape[:2]) < _DISTORTED_SHARE)
        counts = Expression(reference.train.values[:, panel][chosen[1]], np.ones(len(chosen[1]), np.float32), 1)
        distorted = _MILD.distort(to_dense(counts.normalized()), rng, n_runs=_RUNS)
        versions[chosen] = reference.scaler[panel](np.log1p(distorted))
    return [versions, validation[None]]


def _expression(reference: Reference, cells: ReferenceCells) -> Expression:
    return reference.expression if cells is reference.train else reference.expression.of_others(cells.values)


def _n_versions(x: np.ndarray) -> int:
    return int(np.clip(_VALUES // x.size, *_VERSIONS))
