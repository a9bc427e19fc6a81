"""Standardised genes, without giving up sparsity."""

import numpy as np
from scipy import sparse
from sklearn.utils.sparsefuncs import inplace_column_scale

from markermap.data import CAP, Block, ClassMoments, Scaler, to_dense


class Features:
    """Cells × standardised genes. A sparse matrix is stored uncentred, and centred as it is used."""

    def __init__(self, values: Block, scaler: Scaler) -> None:
        self.shape, self.scaler = values.shape, scaler
        self._values: Block
        if isinstance(values, sparse.csr_matrix):
            self._shift = scaler.mean * scaler.gain
            self._values = sparse.csr_matrix((values.data.copy(), values.indices, values.indptr), shape=values.shape)
            inplace_column_scale(self._values, scaler.gain)
            np.minimum(self._values.data, (self._shift + CAP)[values.indices], out=self._values.data)
        else:
            self._shift = np.zeros_like(scaler.mean)
            self._values = scaler(values)

    def columns(self, genes: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """Return some genes in some cells, or in all."""
        values = self._values if cells is None else self._values[cells]
        taken = to_dense(values[:, genes]) if sparse.issparse(values) else values.take(genes, axis=1)
        taken -= self._shift[genes]
        return np.maximum(taken, -CAP, out=taken)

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
