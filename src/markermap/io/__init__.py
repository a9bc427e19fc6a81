"""Read expression data, labels and gene lists, and write panels."""

from markermap.io._export import write_panel
from markermap.io._expression import read_expression
from markermap.io._genes import read_genes
from markermap.io._labels import read_labels

__all__ = ["read_expression", "read_genes", "read_labels", "write_panel"]
