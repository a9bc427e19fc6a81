import ast
from pathlib import Path

import markermap

FLOORS = [
    {"data"},
    {"metrics", "io", "pp", "datasets"},
    {"assay"},
    {"screen", "readout"},
    {"module"},
    {"train", "fit"},
    {"design", "section"},
    {"model"},
    {"tl"},
    {"pl"},
    {"report"},
    {"cli"},
]
LEVEL = {name: index for index, floor in enumerate(FLOORS) for name in floor}
ROOT = Path(markermap.__file__).parent


def imports_across_floors():
    """Yield each importing file, its package, and the parts of the name that it takes from another package."""
    for file in ROOT.glob("*/**/*.py"):
        package = file.relative_to(ROOT).parts[0]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("markermap"):
                for alias in node.names:
                    parts = [*node.module.split(".")[1:], alias.name]
                    if parts[0] in LEVEL and parts[0] != package:
                        yield file, package, parts


def test_imports_point_down():
    assert [(file, parts) for file, own, parts in imports_across_floors() if LEVEL[parts[0]] > LEVEL[own]] == []


def test_no_private_name_crosses_floors():
    is_private = [(file, parts) for file, _, parts in imports_across_floors() if any(p.startswith("_") for p in parts)]
    assert is_private == []
