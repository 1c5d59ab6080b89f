"""The long-run correlation of a DCC, taken from the standardised returns without its likelihood.

The target is their correlation under a static t law, which a few wild days cannot sway. Draws
scatter around it as widely as such an estimate does under a DCC. `z` runs over days and series,
with NaN at a gap.
"""

import numpy as np

from ..arrays import Floats

_NU = 6.0  # under any elliptical law the estimate is consistent, whatever this is
_MOST_ROUNDS = 100
_SETTLED = 1e-4
_MOST_KURTOSIS = 9.0  # Q's rescaling damps the wildest days, which the sample's kurtosis counts


def target_correlation(z: Floats) -> Floats:
    """Fit a t law with mean zero by expectation-maximisation, and give its correlation matrix."""
    z = z[~np.isnan(z).all(axis=1)]
    seen = ~np.isnan(z)
    known = np.nan_to_num(z)
    identity = np.eye(z.shape[1])
    patterns, pattern_of, repeats = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
    groups = [np.flatnonzero(pattern_of == k) for k in range(len(patterns))]
    both_seen = patterns[:, :, None] & patterns[:, None, :]
    scatter = identity
    solved = np.empty(z.shape)
    for _ in range(_MOST_ROUNDS):
        precisions = np.linalg.inv(np.where(both_seen, scatter, identity)) * both_seen
        for days, precision in zip(groups, precisions, strict=True):
            solved[days] = known[days] @ precision
        weights = (_NU + seen.sum(axis=1)) / (_NU + (solved * known).sum(axis=1))
        filled = solved @ scatter
        unexplained = len(z) * scatter - scatter @ np.tensordot(repeats, precisions, 1) @ scatter
        before = scatter
        # A little of the identity keeps the matrix positive definite.
        scatter = (filled.T * weights @ filled + unexplained + identity / 100) / weights.sum()
        scatter = (scatter + scatter.T) / 2
        if np.abs(scatter - before).max() < _SETTLED:
            break
    return _unit_diagonal(scatter)


def draw_correlations(
    target: Floats, z: Floats, a: Floats, b: Floats, rng: np.random.Generator
) -> Floats:
    """Draw a correlation matrix for each value of a and b, from a rescaled inverse Wishart law.

    A day's news returns through the correlations of later days, `echo` times over, so the days
    count for fewer. By Bartlett's decomposition each series is regressed on those with longer
    histories, and so has the uncertainty of its own number of days.
    """
    kurtosis = np.median(np.nanmean(z**4, axis=0) / np.nanmean(z**2, axis=0) ** 2)
    echo = a / (1 - a - b)
    inflation = 1 + 2 * echo + echo**2 * np.clip(kurtosis, 3, _MOST_KURTOSIS) / 3
    days = (~np.isnan(z)).sum(axis=0)
    order = np.argsort(-days, kind="stable")
    degrees = days[order] / inflation[:, None] + 2
    series = np.arange(len(target))
    bartlett = np.tril(rng.standard_normal((len(a), *target.shape)), -1)
    bartlett[:, series, series] = np.sqrt(rng.chisquare(degrees + series))
    bartlett /= np.sqrt(degrees)[:, :, None]
    roots = np.linalg.cholesky(target[np.ix_(order, order)]) @ np.linalg.inv(bartlett)
    roots = roots[:, np.argsort(order)]
    return _unit_diagonal(roots @ roots.swapaxes(1, 2))


def _unit_diagonal(matrices: Floats) -> Floats:
    scale = np.sqrt(np.einsum("...ii->...i", matrices))
    correlations = matrices / (scale[..., :, None] * scale[..., None, :])
    return np.where(np.eye(matrices.shape[-1]), 1.0, correlations)
