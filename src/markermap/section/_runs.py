"""Learn several sections together, as far as they were measured alike.

A core of a tissue array may be small or nearly all of one type, and then cannot tell its platform from its cells.
"""

from collections.abc import Callable

import numpy as np

from markermap.data import membership
from markermap.readout import as_shares
from markermap.section._rules import SectionRules
from markermap.section._shift import MOST_MISFIT
from markermap.section._thresholds import CHANCE, ENOUGH_CELLS, ONE_TYPE


def learn_runs(
    samples: dict[int, np.ndarray], wanted: list[int], learn: Callable[[list[int]], SectionRules]
) -> dict[int, SectionRules]:
    """Return rules for each `wanted` section. `samples` hold the well measured cells of all that may teach them.

    All share the rules of all, but for those whose cells differ from the same types' elsewhere: another run.
    """
    together = learn(list(samples))
    rules = dict.fromkeys(wanted, together)
    sections = np.array([index for index, sample in samples.items() if len(sample)])
    if len(sections) < 2 or len(together.sample) < ENOUGH_CELLS:
        return rules
    shifts, sizes, tallies = _shifts(together, [samples[index] for index in sections])

    def can_learn(members: np.ndarray) -> bool:
        """Tell whether these sections have enough cells, of enough types, to show their platform."""
        tally = tallies[members].sum(axis=0)
        return bool(tally.sum() >= ENOUGH_CELLS and as_shares(tally).max() < ONE_TYPE)

    left, runs = np.ones(len(sections), bool), []
    for first in np.argsort(-sizes, kind="stable"):
        # Those that are nearer to this section than to the average go with it.
        members = left & (shifts @ shifts[first] >= shifts[first] @ shifts[first] / 2)
        if left[first] and sizes[first] > MOST_MISFIT and can_learn(members):
            runs.append(members)
            left = left & ~members
    for members in [*runs, left] if runs and can_learn(left) else runs:
        if served := [index for index in sections[members].tolist() if index in rules]:
            rules |= dict.fromkeys(served, learn(sections[members].tolist()))
    return rules


def _shifts(rules: SectionRules, samples: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how far each section's cells lie from all cells of their type: by gene, and in all beyond chance.

    Also return how many of each type it has.
    """
    members, pooled = rules.states.labelled().members, rules.sample_cells
    types = membership((pooled.by_state @ members).argmax(axis=1), members.shape[1], np.float32)
    usual = types @ pooled.standardized / np.maximum(types.getnnz(axis=1), 1)[:, None]
    shifts, sizes, tallies = [], [], []
    for cells in map(rules, samples):
        labels = (cells.by_state @ members).argmax(axis=1)
        residuals = cells.standardized - usual[labels]
        shifts.append(residuals.mean(axis=0))
        sizes.append(np.mean(shifts[-1] ** 2) - CHANCE * np.mean(residuals**2) / len(labels))
        tallies.append(np.bincount(labels, minlength=members.shape[1]))
    return np.array(shifts), np.sqrt(np.maximum(sizes, 0)), np.array(tallies)
