"""Standardised genes, without giving up sparsity."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.sparsefuncs import inplace_column_scale, mean_variance_axis

from markermap.data import Block, iter_blocks, membership, to_dense

CAP = 10


@dataclass(frozen=True)
class Scaler:
    """Each gene's mean and standard deviation; the deviation of a constant gene is zero."""

    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def fit(cls, values: Block) -> "Scaler":
        """Take the moments of `values`."""
        if sparse.issparse(values):
            mean, variance = mean_variance_axis(values, axis=0)
        else:
            mean = values.mean(axis=0, dtype=np.float64).astype(np.float32)
            deviations = (block - mean for _, block in iter_blocks(values, show_progress=False))
            variance = sum(np.einsum("ij,ij->j", block, block) for block in deviations) / len(values)
        sd = np.sqrt(variance, dtype=np.float32)
        return cls(mean, np.where(sd > 1e-5 * np.abs(mean), sd, np.float32(0)))

    def __getitem__(self, genes: np.ndarray) -> "Scaler":
        return Scaler(self.mean[genes], self.sd[genes])

    @property
    def gain(self) -> np.ndarray:
        """The inverse deviation, or zero for a constant gene."""
        return np.divide(1, self.sd, out=np.zeros_like(self.sd), where=self.sd > 0)

    def __call__(self, values: Block) -> np.ndarray:
        """Return `values` standardised and capped, as a new array."""
        scaled = to_dense(values) - self.mean
        scaled *= self.gain
        return np.clip(scaled, -CAP, CAP, out=scaled)


class ClassMoments(NamedTuple):
    """Each class's number of cells, and each gene's mean and variance in it."""

    sizes: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, values: Block, codes: np.ndarray, n_classes: int | None = None) -> "ClassMoments":
        """Take the moments of the classes that `codes` numbers from zero; cells of class -1 are left out."""
        members = membership(codes, n_classes or codes.max() + 1, np.float32)
        sizes = members.getnnz(axis=1).astype(np.float32)
        weights = sparse.diags(1 / np.maximum(sizes, 1)) @ members
        means = to_dense(weights @ values)
        squares = to_dense(weights @ (values.power(2) if isinstance(values, sparse.csr_matrix) else values**2))
        return cls(sizes, means, np.maximum(squares - means**2, 0))

    @property
    def pooled_variance(self) -> np.ndarray:
        """Each gene's variance within classes."""
        return self.sizes @ self.variances / self.sizes.sum()


class Features:
    """Cells × standardised genes. A sparse matrix is stored uncentred, and centred as it is used."""

    def __init__(self, values: Block, scaler: Scaler) -> None:
        self.shape = values.shape
        self._values: Block
        if isinstance(values, sparse.csr_matrix):
            self._shift = scaler.mean * scaler.gain
            self._values = sparse.csr_matrix((values.data.copy(), values.indices, values.indptr), shape=values.shape)
            inplace_column_scale(self._values, scaler.gain)
            np.minimum(self._values.data, (self._shift + CAP)[values.indices], out=self._values.data)
        else:
            self._shift = np.zeros_like(scaler.mean)
            self._values = scaler(values)

    def columns(self, genes: np.ndarray) -> np.ndarray:
        """Return some genes in every cell."""
        taken = to_dense(self._values[:, genes]) if sparse.issparse(self._values) else self._values.take(genes, axis=1)
        taken -= self._shift[genes]
        return np.maximum(taken, -CAP, out=taken)

    def rows(self, cells: np.ndarray) -> np.ndarray:
        """Return every gene in some cells."""
        return np.maximum(to_dense(self._values[cells]) - self._shift, -CAP)

    def times(self, loadings: np.ndarray) -> np.ndarray:
        """Multiply by a genes × r matrix."""
        return self._values @ loadings - self._shift @ loadings

    def transposed_times(self, scores: np.ndarray) -> np.ndarray:
        """Multiply the transpose by a cells × r matrix."""
        return self._values.T @ scores - np.outer(self._shift, scores.sum(axis=0))

    def class_moments(self, codes: np.ndarray) -> ClassMoments:
        """Return every gene's moments in each class."""
        moments = ClassMoments.of(self._values, codes)
        return moments._replace(means=moments.means - self._shift)
