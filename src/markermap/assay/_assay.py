"""The assay's parameters, and the counts that it gives: as an expectation, and as random cells."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Assay:
    """How a spatial assay departs from a single-cell reference.

    The defaults are those of an assay that is yet to be run. They were chosen on the benchmarks' pairs of reference and
    section. A caller that needs another value passes it.

    Attributes
    ----------
    brightness, compression
        A gene with `x` counts a cell in the reference gives `brightness * x**compression`. Among markers, a
        reference's brightness says little about a probe's.
    contrast
        A type's level of a gene, as a part of the highest type's, is raised to this power: a low level is less likely
        than a high one to be seen again.
    spill_over
        A cell gets this much of the tissue's mean expression from its neighbours.
    stray_counts
        It also gets this many counts of each gene from nowhere.
    overdispersion
        The variance of a log count beyond Poisson's, which is the inverse of a negative binomial's size.
    size_spread, efficiency_spread
        The deviations of a cell's log size and of a probe's log efficiency.
    dead_share
        The chance that a probe gives nothing.
    """

    brightness: float = 4
    compression: float = 0.25
    contrast: float = 1.2
    spill_over: float = 0.6
    stray_counts: float = 0.5
    overdispersion: float = 0.35
    size_spread: float = 0.4
    efficiency_spread: float = 0.5
    dead_share: float = 0.05

    def expect(self, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts that each type gives itself, and those with the background; `amounts` are types × genes."""
        highest = amounts.max(axis=0) + 1e-9
        own = self.brightness * highest**self.compression * (amounts / highest) ** self.contrast
        return own, self._with_background(own)

    def expect_cells(self, counts: np.ndarray) -> np.ndarray:
        """Return the counts to expect of these cells (cells × genes), from probes of even efficiency."""
        return self._with_background(self._compressed(counts))

    def draw(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return what one run of the assay might count in these cells (cells × genes), as float32.

        A gene's brightness does not depend on the other genes given. Pass counts at a common depth where the cells'
        totals are known.
        """
        expected = self.distort(self._compressed(counts), rng, n_runs=1)
        sizes = rng.lognormal(0, self.size_spread, (len(counts), 1))
        return rng.poisson((expected + self.stray_counts) * sizes).astype(np.float32)

    def distort(self, counts: np.ndarray, rng: np.random.Generator, *, n_runs: int) -> np.ndarray:
        """Return the counts with spill-over, dealt among runs that each have their own weak and dead probes."""
        n_cells, n_genes = counts.shape
        # Half of what spills in is from one neighbour, and half from all around.
        neighbours = counts[rng.permutation(n_cells)] * rng.random((n_cells, 1), np.float32)
        spilled = counts + self.spill_over * (neighbours + counts.sum(axis=0) / (2 * max(n_cells, 1)))
        efficiencies = rng.lognormal(0, self.efficiency_spread, (n_runs, n_genes)).astype(np.float32)
        efficiencies *= rng.random((n_runs, n_genes)) >= self.dead_share
        return spilled * efficiencies[rng.integers(n_runs, size=n_cells)]

    def _compressed(self, counts: np.ndarray) -> np.ndarray:
        counts = np.maximum(np.asarray(counts, np.float32), 0)
        # The mean weighted by the counts themselves is the gene's level in the cells that have it.
        level = np.maximum(np.einsum("ij,ij->j", counts, counts) / (counts.sum(axis=0) + 1e-9), 1)
        return counts * (self.brightness * level ** (self.compression - 1))

    def _with_background(self, own: np.ndarray) -> np.ndarray:
        return own + (self.spill_over * own.mean(axis=0) + self.stray_counts)
