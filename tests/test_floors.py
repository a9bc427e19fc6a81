import ast
from pathlib import Path

import markermap

FLOORS = [
    {"data"},
    {"metrics", "io", "pp", "datasets"},
    {"screen", "readout"},
    {"module"},
    {"train"},
    {"model"},
    {"tl"},
    {"pl"},
    {"cli"},
]


def test_imports_point_down():
    level = {name: index for index, floor in enumerate(FLOORS) for name in floor}
    root, upward = Path(markermap.__file__).parent, []
    for file in root.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("markermap"):
                imported = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [
                    (file, name) for name in imported if level.get(name, -1) > level[file.relative_to(root).parts[0]]
                ]
    assert upward == []
