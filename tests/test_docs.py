import inspect
import re
from pathlib import Path

import pytest

import markermap as mm

DOCS = Path(__file__).parents[1] / "docs"

pytestmark = pytest.mark.skipif(not DOCS.is_dir(), reason="the manual is not part of the source distribution")


def listed_in_reference():
    return set(re.findall(r"^   ~?(\w+\.[\w.]+)$", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE))


def test_the_reference_lists_exactly_the_public_names():
    public = {f"{namespace}.{name}" for namespace in mm.__all__ for name in getattr(mm, namespace).__all__}
    methods = {
        f"model.MarkerMap.{name}"
        for name, method in inspect.getmembers(mm.model.MarkerMap, inspect.isroutine)
        if not name.startswith("_") and method.__module__.startswith("markermap.")
    }
    assert listed_in_reference() == public | methods


@pytest.mark.parametrize("page", ["index.md", "designing.md", "measured.md"])
def test_the_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.MULTILINE | re.DOTALL)
    assert examples
    names = {}
    for number, example in enumerate(examples, 1):
        exec(compile(example, f"{page}, example {number}", "exec"), names)
    assert names["model"].is_trained
