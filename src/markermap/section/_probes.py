"""Find probes that are dead, or whose pattern across types is not the reference's."""

import numpy as np
from scipy.special import softmax

from markermap.data import Scaler
from markermap.readout import PanelCovariance, States
from markermap.section._shift import closest_mixture

# A probe is dead if it is seen in under this part of the cells that should show it, and there are enough of those.
_DEAD_PART, _FEWEST_EXPECTED = 0.01, 20
# Rarer sightings in a state of the reference may be chance.
_CLEAR_DETECTION = 0.2
_MOST_CELLS, _FOLDS = 3000, 8
_TEMPERATURE = 2
# A pattern is judged if the other genes predict this share of the gene's variance, and this many cells' worth of it.
_CLEAR_PATTERN, _PATTERN_CELLS = 0.08, 75
# With less than this, the agreement is too noisy even to report.
_FEWEST_PATTERN_CELLS = 5
# A pattern this much fainter than expected counts as much as one of the wrong shape.
_FAINT = 0.25
_LEAST_AGREEMENT = 0.2
_WITNESS_CORRELATION = 0.25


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
    expected = len(values) * weights @ np.where(detection >= _CLEAR_DETECTION, detection, 0)
    # Shallow cells show every gene less often.
    if (due := expected >= _FEWEST_EXPECTED).any():
        expected *= min(n_seen[due].sum() / expected[due].sum(), 1)
    # A trace of a type in the closest mixture may be no more than its likeness to another.
    return silent & (expected >= max(_FEWEST_EXPECTED, 0.03 * len(values))) & (n_seen <= _DEAD_PART * expected)


def measure_agreement(
    x: np.ndarray, raw: np.ndarray, states: States, covariance: PanelCovariance, *, even: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Correlate each gene's pattern across types with the reference's, and say whether it clearly disagrees.

    `x` is on the reference's scale, and `raw` holds the logarithms as they were measured.
    Cells are typed without the gene, or it would agree with labels of its own making. The agreement is NaN where the
    section holds too little of the pattern to tell.
    """
    x, raw = x[:_MOST_CELLS], Scaler.fit(raw[:_MOST_CELLS])(raw[:_MOST_CELLS])
    means, variances = (states.even_means, states.even_variances) if even else (states.means, states.variances)
    noise = _TEMPERATURE * (variances.mean(axis=0) + 0.2)
    folds = [slice(fold, None, _FOLDS) for fold in range(min(_FOLDS, x.shape[1]))]
    scores = [x[:, f] @ (means[:, f] / noise[f]).T - (means[:, f] ** 2 / noise[f]).sum(axis=1) / 2 for f in folds]
    mix = closest_mixture(x.mean(axis=0), means)
    total = sum(scores) + np.log(mix + 0.01 / len(means)).astype(np.float32)

    # Across types: the variances of what is seen and of what is expected, their covariance, and the gene's variance.
    seen, expected, shared, whole, in_raw = np.zeros((5, x.shape[1]))
    for genes, own in zip(folds, scores, strict=True):
        posterior = softmax(total - own, axis=1)
        groups = posterior @ states.members
        sizes = groups.sum(axis=0) + 1e-6
        shares = sizes / sizes.sum()
        a, b = (groups.T @ cells / sizes[:, None] for cells in (x[:, genes], posterior @ means[:, genes]))
        a, b = a - shares @ a, b - shares @ b
        seen[genes], expected[genes], shared[genes] = shares @ a**2, shares @ b**2, shares @ (a * b)
        whole[genes] = states.moments(posterior.mean(axis=0), even=even)[1][genes]
        chance = shares @ ((groups**2).sum(axis=0) / sizes**2) - 1 / len(x)
        in_raw[genes] = np.maximum(shares @ (groups.T @ raw[:, genes] / sizes[:, None]) ** 2 - 2 * chance, 0)

    # In a noisy section every pattern is fainter than expected, and fewer of them are clear enough to judge.
    strength = expected / np.maximum(whole, 0.05)
    stronger = strength >= np.median(strength)
    # The upper quartile keeps failed probes from hiding the whole check where they are most of the stronger genes.
    median, upper = np.quantile(shared[stronger] / (expected[stronger] + 1e-12), [0.5, 0.75])
    contrast = float(np.clip(max(median, upper / 2), 0, 1))
    strength *= contrast**2
    # Dividing by totals makes a probe that sees only noise look high in small cells, so its raw values must differ too.
    amplitude = np.minimum(seen, in_raw * whole)
    correlation = shared / np.sqrt(expected * seen + 1e-12)
    correlation *= np.sqrt(amplitude / (amplitude + (_FAINT * contrast) ** 2 * expected + 1e-12))
    clear = (strength >= _CLEAR_PATTERN) & (strength * len(x) >= _PATTERN_CELLS)
    # Without its only marker a type cannot be found, so a low agreement stands only if a second test bears it out.
    doubtful = np.flatnonzero(correlation < _LEAST_AGREEMENT)
    witness, predicted = _witnesses(doubtful, means, variances, mix, covariance.loadings)
    together = [(v[:, doubtful] * v[:, witness]).mean(axis=0) for v in (raw, Scaler.fit(x)(x))]
    confirmed = (predicted >= _WITNESS_CORRELATION) & (np.minimum(*together) < contrast * predicted / 2)
    strength[doubtful[~confirmed]], clear[doubtful[~confirmed]] = 0, False
    return np.where(strength * len(x) >= _FEWEST_PATTERN_CELLS, correlation, np.nan), clear & (
        correlation < _LEAST_AGREEMENT
    )


def _witnesses(
    genes: np.ndarray, means: np.ndarray, variances: np.ndarray, mix: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the other gene that should rise most closely with each of `genes`, and the correlation to expect."""
    pattern = (means - mix @ means) * np.sqrt(mix)[:, None]
    pattern /= np.sqrt((pattern**2).sum(axis=0) + mix @ variances + 1e-6)
    # States that were cut from noise suggest correlations that the reference's cells do not have.
    correlations = np.minimum(pattern[:, genes].T @ pattern, loadings[genes] @ loadings.T)
    correlations[np.arange(len(genes)), genes] = -1
    return correlations.argmax(axis=1), correlations.max(axis=1)
