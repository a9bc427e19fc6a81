"""Internal: from measured cells to labels and genes. `_query_reader.py` is the place to start."""

from markermap.section._annotation import SectionResults, annotate_cells, check_section
from markermap.section._estimates import Estimates
from markermap.section._imputed import assemble, check_fits, gather, stream
from markermap.section._query import Query
from markermap.section._query_reader import QueryReader
from markermap.section._rules import Rescale

__all__ = [
    "Estimates",
    "Query",
    "QueryReader",
    "Rescale",
    "SectionResults",
    "annotate_cells",
    "assemble",
    "check_fits",
    "check_section",
    "gather",
    "stream",
]
