"""Plots of panels, training, benchmarks and reconstructions.

Every plot takes `ax` and `show`, and returns its axes unless it is shown. Save one with `ax.figure.savefig(path)`.
No plot changes the data.
"""

from markermap.pl._confusion import confusion_matrix
from markermap.pl._curves import noise_curve, size_curve
from markermap.pl._embedding import embedding
from markermap.pl._expression import dotplot, heatmap
from markermap.pl._history import history
from markermap.pl._load import expression_load
from markermap.pl._ranks import ranks
from markermap.pl._reconstruction import gene_variances, reconstruction_pca

__all__ = [
    "confusion_matrix",
    "dotplot",
    "embedding",
    "expression_load",
    "gene_variances",
    "heatmap",
    "history",
    "noise_curve",
    "ranks",
    "reconstruction_pca",
    "size_curve",
]
