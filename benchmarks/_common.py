"""What the benchmark scripts share: their work folder, and the page that they write."""

import logging
import re
import sys
from pathlib import Path

import pandas as pd

WORK = Path(__file__).parent / ".work"
DOCS = Path(__file__).parents[1] / "docs"


def publish(section: str, table: pd.DataFrame) -> None:
    """Print a table, and put it between the section's two comments on the benchmarks page."""
    rows = [[table.index.name or "", *table.columns], ["---"] * (1 + table.shape[1]), *table.fillna("").itertuples()]
    text = "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
    print(f"\n{section}\n{text}", flush=True)
    page = DOCS / "benchmarks.md"
    slot = re.compile(rf"(<!-- {section} -->\n).*?(<!-- /{section} -->)", re.DOTALL)
    content, found = slot.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page.read_text(encoding="utf-8"))
    if not found:
        sys.exit(f"{page} has no section {section!r}")
    page.write_text(content, encoding="utf-8")


def run_sections(*sections) -> None:
    """Run the sections named on the command line, or all of them."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"unknown: {sorted(unknown)}; choose from {list(by_name)}")
    WORK.mkdir(exist_ok=True)
    logging.getLogger("lightning.fabric.utilities.seed").disabled = True
    for name in sys.argv[1:] or by_name:
        by_name[name]()
