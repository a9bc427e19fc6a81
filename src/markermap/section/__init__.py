"""Internal: from measured cells to labels and genes. `_query_reader.py` is the place to start."""

from markermap.section._annotation import STATUSES, annotate_cells, check_section
from markermap.section._estimates import Estimates
from markermap.section._findings import announce
from markermap.section._imputed import assemble, check_fits, gather, stream
from markermap.section._query import Query
from markermap.section._query_reader import QueryReader, section_codes
from markermap.section._rules import Rescale
from markermap.section._thresholds import ENOUGH_CELLS
from markermap.section._types import VERDICTS
from markermap.section._units import StatedScale, check_scale

__all__ = [
    "ENOUGH_CELLS",
    "STATUSES",
    "VERDICTS",
    "Estimates",
    "Query",
    "QueryReader",
    "Rescale",
    "StatedScale",
    "annotate_cells",
    "announce",
    "assemble",
    "check_fits",
    "check_scale",
    "check_section",
    "gather",
    "section_codes",
    "stream",
]
