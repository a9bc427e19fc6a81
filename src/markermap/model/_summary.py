"""What is said after training."""

from typing import Any

from markermap.data import SCALES
from markermap.design import advise
from markermap.fit import Fit


def summary_lines(fit: Fit, classes: list[Any]) -> list[str]:
    """Return the scores, then the advice."""
    scores = ", ".join(f"{name} {value:.3f}" for name, value in fit.performance.items())
    verb = "Trained on" if all(fit.markers["forced"]) else "Chose"
    lines = [f"{verb} {len(fit.panel)} of {len(fit.genes):,} genes from {SCALES[fit.scale]}. Validation: {scores}."]
    return lines + list(advise(fit, classes).values())
