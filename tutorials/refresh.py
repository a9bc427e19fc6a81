"""Run notebooks in place, for the manual to show: `python tutorials/refresh.py tutorials/*.ipynb`."""

import re
import sys
import tempfile
from itertools import groupby

import nbclient
import nbformat

# Stored, a text bar is a line for each update, and a widget bar stays at 0%.
WIDGET = "application/vnd.jupyter.widget-view+json"
PROGRESS_BAR = re.compile(r"(\r[^\r\n]*)+\n?")


def refresh(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, store_widget_state=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(without_progress_bars(cell.outputs))
    nbformat.write(notebook, path)


def without_progress_bars(outputs):
    outputs = [output for output in outputs if WIDGET not in output.get("data", {})]
    for stream, group in groupby(outputs, lambda output: output.get("name")):
        if stream is None:
            yield from group
        elif text := PROGRESS_BAR.sub("", "".join(output.text for output in group)):
            yield nbformat.v4.new_output("stream", name=stream, text=text)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        refresh(path)
