"""Read expression data, labels and gene lists, and write panels."""

from markermap.io._export import write_panel
from markermap.io._expression import read_expression
from markermap.io._gene_join import add_gene_table
from markermap.io._gene_table import read_gene_table
from markermap.io._genes import read_genes
from markermap.io._header import holds_expression, read_header, read_measured_genes  # not public: for the commands
from markermap.io._labels import read_labels
from markermap.io._profiles import read_profiles  # not public

__all__ = ["add_gene_table", "read_expression", "read_gene_table", "read_genes", "read_labels", "write_panel"]
