"""Find probes that are dead, or whose pattern across types is not the reference's."""

import numpy as np
from scipy.special import softmax

from markermap.data import Scaler
from markermap.readout import States, gene_folds
from markermap.section._shift import closest_mixture
from markermap.section._thresholds import CHANCE, ENOUGH_CELLS, HANDFUL, SOME_CELLS, TRACE

# A probe is dead if it is seen in under this part of the cells that should show it.
_DEAD_PART = 0.01
# A pattern is judged if the other genes predict this share of the gene's variance.
_CLEAR_PATTERN = 0.08
_LEAST_AGREEMENT = 0.2
# And if one of them is at least this much as far up in the gene's own type. Types found by elimination are unreliable.
_SECOND_MARKER = 0.2


def find_dead(values: np.ndarray, x: np.ndarray | None, floor: np.ndarray, states: States) -> np.ndarray:
    """Mark the genes that are blank in nearly every cell, although the section holds types that have them.

    `x` is the standardised sample if it is on the reference's scale, and `floor` is a blank on that scale.
    """
    n_seen = (values > values.min(axis=0)).sum(axis=0)
    silent = n_seen <= _DEAD_PART * len(values)
    if not silent.any() or silent.all():
        return np.zeros(len(silent), bool)
    weights = states.weights if x is None else closest_mixture(x.mean(axis=0)[~silent], states.means[:, ~silent])
    # No law with this mean and variance is above its floor less often (Cauchy and Schwarz).
    height = np.maximum(states.means - floor, 0) ** 2
    detection = height / np.maximum(height + states.variances, 1e-9) * (height > 1e-4)
    expected = len(values) * weights @ detection
    # Shallow cells show every gene less often.
    if (due := expected >= ENOUGH_CELLS).any():
        expected *= min(n_seen[due].sum() / expected[due].sum(), 1)
    # A trace of a type in the closest mixture may be no more than its likeness to another.
    # Half a sighting is added, since a probe that is merely weak is often seen in none of a few dozen cells.
    return silent & (expected >= TRACE * len(values)) & (n_seen + 0.5 <= _DEAD_PART * expected)


def measure_agreement(x: np.ndarray, raw: np.ndarray, states: States, *, even: bool) -> tuple[np.ndarray, np.ndarray]:
    """Correlate each gene's pattern across types with the reference's, and say whether it clearly disagrees.

    `x` is on the reference's scale, and `raw` holds the logarithms as they were measured.
    Cells are typed without the gene, or it would agree with labels of its own making. The agreement is NaN where the
    section holds too little of the pattern to tell.
    """
    x, raw = x[:SOME_CELLS], Scaler.fit(raw[:SOME_CELLS])(raw[:SOME_CELLS])
    means, variances = (states.even_means, states.even_variances) if even else (states.means, states.variances)
    noise = 2 * (variances.mean(axis=0) + 0.2)
    folds = gene_folds(x.shape[1])
    scores = [x[:, f] @ (means[:, f] / noise[f]).T - (means[:, f] ** 2 / noise[f]).sum(axis=1) / 2 for f in folds]
    total = sum(scores)

    # Across types: the variances of what is seen and of what is expected, their covariance, and the gene's variance.
    seen, expected, shared, whole, in_raw, chance = np.zeros((6, x.shape[1]))
    seconded = np.zeros(x.shape[1], bool)
    for genes, own in zip(folds, scores, strict=True):
        others = np.delete(means, genes, axis=1).max(axis=1, initial=0)
        seconded[genes] = others[means[:, genes].argmax(axis=0)] >= _SECOND_MARKER * means[:, genes].max(axis=0)
        posterior = softmax(total - own, axis=1)
        groups = posterior @ states.members
        sizes = groups.sum(axis=0) + 1e-6
        shares = sizes / sizes.sum()
        a, b = (groups.T @ cells / sizes[:, None] for cells in (x[:, genes], posterior @ means[:, genes]))
        a, b = a - shares @ a, b - shares @ b
        seen[genes], expected[genes], shared[genes] = shares @ a**2, shares @ b**2, shares @ (a * b)
        whole[genes] = states.on(genes).moments(posterior.mean(axis=0), even=even)[1]
        in_raw[genes] = shares @ (groups.T @ raw[:, genes] / sizes[:, None]) ** 2
        chance[genes] = shares @ ((groups**2).sum(axis=0) / sizes**2) - 1 / len(x)

    # In a noisy section every pattern is fainter than expected, and fewer of them are clear enough to judge.
    strength = expected / np.maximum(whole, 0.05)
    stronger = strength >= np.median(strength)
    # The upper quartile keeps failed probes from hiding the whole check where they are most of the stronger genes.
    median, upper = np.quantile(shared[stronger] / (expected[stronger] + 1e-12), [0.5, 0.75])
    contrast = float(np.clip(max(median, upper / 2), 0, 1))
    strength *= contrast**2 * seconded
    # Dividing by totals makes a probe that sees only noise look high in small cells, so its raw values must differ too.
    correlation = shared / np.sqrt(expected * seen + 1e-12) * (in_raw > CHANCE * chance)
    agreement = np.where(strength * len(x) >= HANDFUL, correlation, np.nan)
    clear = strength >= np.maximum(_CLEAR_PATTERN, CHANCE * (chance + ENOUGH_CELLS / len(x)))
    return agreement, clear & (agreement < _LEAST_AGREEMENT)
