"""Read expression data, labels and gene lists, and write panels."""

from markermap.io._export import write_panel
from markermap.io._expression import read_expression
from markermap.io._gene_join import add_gene_table
from markermap.io._gene_table import read_gene_table
from markermap.io._genes import read_genes

# Not public: the commands use these to look at a file before they read it.
from markermap.io._header import holds_expression as holds_expression
from markermap.io._header import read_header as read_header
from markermap.io._header import read_measured_genes as read_measured_genes
from markermap.io._labels import read_labels
from markermap.io._profiles import read_profiles as read_profiles

__all__ = ["add_gene_table", "read_expression", "read_gene_table", "read_genes", "read_labels", "write_panel"]
