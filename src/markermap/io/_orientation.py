"""Tell from a table's names which way round it is."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

from markermap._messages import listing, option
from markermap._text import CELL_WORDS, GENE_ID_WORDS, SYMBOL_WORDS, keyword, share
from markermap.data import CONTROL_NAME

Orientation: TypeAlias = Literal["cells-by-genes", "genes-by-cells"]
# What MERSCOPE, CosMx and Proseg call a table whose rows are cells.
SECTION_TABLE = re.compile("cell_by_gene|exprmat|(expected|maxpost)-counts", re.IGNORECASE)

_GENE_ID = re.compile(r"(ENS[A-Z]*G\d{6}|FBgn\d|WBGene\d|AT[1-5MC]G\d{5}|gene[-_. ]?\d+$)", re.IGNORECASE)
_CELL_ID = re.compile(r".*[ACGT]{12}|[a-p]{8}-\d+$|X?\d{15,}$|(?i:cell)[-_. ]?\d+$")
# Large families and common genes, of which even a small panel tends to hold a few.
_SYMBOL = re.compile(
    r"(CD|RP[LS]|KRT|CXC[LR]|CC[LR]|IL|S100A|MMP|WNT|SOX|CDH|ZNF|ZFP|TMEM|FGF|IGF)\d+[A-Z]{0,2}\d?"
    r"|(SLC|COL|CYP|ALDH|MS4)\d*[A-Z]\d+|MT[-.](CO|ND|ATP)\d|HLA[-.][A-Z]+\d?"
    r"|ACT[AB]2?|GAPDH|MALAT1|B2M|PTPRC|EPCAM|PECAM1|VIM|LYZ2?|NKG7|GFAP|GAD[12]|SNAP25|MBP|AQP4|SST|PVALB",
    re.IGNORECASE,
)


def find_orientation(
    source: str, corner: str, rows: Sequence[str], columns: Sequence[str], usually_cells: bool = False
) -> Orientation:
    """Return the orientation that all the evidence agrees on. The table's shape is no evidence."""
    rows_are = kinds_of_names(rows) | {"genes" if kind == "cells" else "cells" for kind in kinds_of_names(columns)}
    if keyword(corner) in CELL_WORDS:
        rows_are.add("cells")
    if keyword(corner) in (*SYMBOL_WORDS, *GENE_ID_WORDS):
        rows_are.add("genes")
    if not rows_are and (usually_cells or SECTION_TABLE.search(source)):
        rows_are.add("cells")
    if len(rows_are) != 1:
        raise ValueError(
            f"It is not clear which way round {source} is. Set {option('orientation')} to 'cells-by-genes' if its "
            f"rows ({listing(rows, 3)}) are cells, or to 'genes-by-cells' if its columns ({listing(columns, 3)}) are."
        )
    return "cells-by-genes" if rows_are == {"cells"} else "genes-by-cells"


def kinds_of_names(names: Sequence[str]) -> set[str]:
    """Return what the names look like: "genes", "cells", both or neither."""
    names = names[:50_000]
    symbols = {name for name in names if _SYMBOL.fullmatch(name) or CONTROL_NAME.match(name)}
    found = {
        "genes": share(map(_GENE_ID.match, names)) > 0.5 or len(symbols) >= 3,
        "cells": share(map(_CELL_ID.match, names)) > 0.5,
    }
    return {kind for kind, holds in found.items() if holds}
