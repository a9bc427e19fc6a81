"""Keep the names that the data lacks. A message has room for a few, and a file for all."""

from pathlib import Path

import numpy as np
import pandas as pd

from markermap.cli._csv import write_csv
from markermap.cli._options import MISSING_GENES
from markermap.data import GeneMatch, ensembl_ids, find_genes, gene_symbols, match_genes, other_spellings


def find_in(genes: pd.DataFrame, var: pd.DataFrame) -> GeneMatch:
    """Look for one table's genes in another, by name, id or symbol."""
    return match_genes(genes.index, var, ids=ensembl_ids(genes), symbols=gene_symbols(genes))


class Missing:
    """The names that were looked for and not found."""

    def __init__(self) -> None:
        self._rows: list[tuple[str, str, str]] = []

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, names: list[str], var: pd.DataFrame, argument: str, on_absent: str, origin: str = "") -> np.ndarray:
        """Return what `find_genes` does, and note the absent names as coming from `origin`, or else the `argument`."""
        match = GeneMatch(names, find_genes(names, var, argument, on_absent, aligned=True), {})
        self.add(match.absent, var, origin or argument)
        return match.found

    def add(self, absent: list[str], var: pd.DataFrame, origin: str) -> None:
        """Note names that are known not to be among the genes `var`."""
        spellings = other_spellings(absent, var.index)
        self._rows += [(name, origin, ", ".join(spellings.get(name, ()))) for name in absent]

    def summary(self) -> list[str]:
        """Return a line that points to the file, if any name is missing."""
        n_names = len({name for name, *_ in self._rows})
        return [f"{MISSING_GENES} lists the names that the data lacks ({n_names:,})."] * bool(n_names)

    def write(self, path: Path) -> None:
        """Write the file, if any name is missing."""
        if self._rows:
            write_csv(pd.DataFrame(self._rows, columns=["gene", "listed_in", "data_has"]).set_index("gene"), path)
