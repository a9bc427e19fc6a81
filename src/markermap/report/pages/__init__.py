"""Internal: each page's template, and the code that fills it in."""

from markermap.report.pages._figures import draw
from markermap.report.pages._findings import Design
from markermap.report.pages._overview import Overview
from markermap.report.pages._panel import write_design, write_lists
from markermap.report.pages._render import Run
from markermap.report.pages._section import write_section
