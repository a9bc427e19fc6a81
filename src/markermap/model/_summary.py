"""What is said after training."""

from typing import Any

import numpy as np

from markermap._messages import for_caller, option
from markermap.data import SCALES, UBIQUITOUS, match_family
from markermap.fit import Fit

_MOST_NAMED = 5


def summary_lines(fit: Fit, classes: list[Any]) -> list[str]:
    """Return the scores, then a line for the types that fail and one for genes that an assay could do without."""
    scores = ", ".join(f"{name} {value:.3f}" for name, value in fit.performance.items())
    verb = "Trained on" if all(fit.markers["forced"]) else "Chose"
    lines = [f"{verb} {len(fit.panel)} of {len(fit.genes):,} genes from {SCALES[fit.scale]}. Validation: {scores}."]
    if (types := fit.types) is not None and any(types["fails"]):
        failing = sorted((code for code, fails in enumerate(types["fails"]) if fails), key=types["recall"].__getitem__)
        named = [f"{str(classes[code])!r} (confused with {types['confused_with'][code]!r})" for code in failing]
        rest = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
        lines.append(
            f"The panel fails {len(named)} of {len(classes)} types: {', '.join(named[:_MOST_NAMED])}{rest}."
            + for_caller(python=" See `get_type_performance()`.", shell="")
        )
    symbols = [(fit.gene_symbols and fit.gene_symbols[gene]) or fit.genes[gene] for gene in fit.panel]
    unwelcome = np.any([match_family(family, symbols) for family in UBIQUITOUS], axis=0) | fit.markers["flat"]
    rows = zip(fit.panel_genes, unwelcome, fit.markers["forced"], strict=True)
    if genes := [gene for gene, flagged, forced in rows if flagged and not forced]:
        lines.append(
            "The panel has genes that most cells have plenty of, which may crowd an assay. To leave them "
            f"out, pass {option('exclude', genes)}."
        )
    return lines
