"""Tests of forecasts over several days, whose neighbours share returns and so breach together.

Forecasts that lie a horizon apart do not overlap. Each of the `horizon` subsamples of such is
tested, and the least p-value is multiplied by their number (Diebold, Gunther and Tay, 1998). That
reads a p-value far in its tail, from few breaches, where the chi-square laws fail: the coverage
statistics are referred to simulated breaches instead (Dufour, 2006).
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.special import rel_entr

from .coverage import LAGS, Flags, Floats, Test

Rows = NDArray[np.intp]

_BATCH = 250
_ENOUGH = 50
_MOST_REPLICATES = 20_000


def subsamples(days: Rows, horizon: int) -> list[Rows]:
    """Split forecasts, numbered by their first days, into sets that do not overlap."""
    parts = (np.flatnonzero(days % horizon == first) for first in range(horizon))
    return [part for part in parts if len(part)]


def bonferroni(tests: Iterable[Test]) -> Test:
    """The test with the least p-value, corrected for the number of them."""
    found = list(tests)
    least = min(found, key=lambda test: test.pvalue)
    return Test(least.statistic, min(1.0, len(found) * least.pvalue))


def episodes(days: Rows, horizon: int) -> Rows:
    """Label the breaches on these days. Breaches whose returns overlap get the same label."""
    return np.cumsum(np.diff(days, prepend=days[:1]) >= horizon)


def _monte_carlo(
    statistics: Callable[[Flags], Floats], hits: Flags, alpha: float, rng: np.random.Generator
) -> Test:
    """Refer a statistic to independent breaches. It stops once the p-value is known well enough."""
    observed = float(statistics(hits[None])[0])
    extreme = 0
    done = 0
    while extreme < _ENOUGH and done < _MOST_REPLICATES:
        simulated = statistics(rng.random((_BATCH, len(hits))) < alpha)
        extreme += int(np.sum(simulated >= observed - 1e-7 * (1 + observed)))
        done += _BATCH
    return Test(max(observed, 0.0), (extreme + 1) / (done + 1))


def _count_ratio(count: Floats, days: int, alpha: float) -> Floats:
    return 2 * (rel_entr(count, days * alpha) + rel_entr(days - count, days * (1 - alpha)))


def _transition_ratio(hits: Flags) -> Floats:
    before = hits[:, :-1]
    after = hits[:, 1:]
    days = max(hits.shape[1] - 1, 1)
    both, first, second = (x.sum(axis=1) for x in (before & after, before, after))
    counts = np.array([[days - first - second + both, second - both], [first - both, both]])
    expected = counts.sum(axis=1, keepdims=True) * counts.sum(axis=0) / days
    return 2 * rel_entr(counts, expected).sum(axis=(0, 1))


def kupiec(hits: Flags, alpha: float) -> Test:
    """Kupiec's statistic, with its exact binomial p-value."""
    from scipy.stats import binom

    counts = np.arange(len(hits) + 1.0)
    ratios = _count_ratio(counts, len(hits), alpha)
    observed = ratios[hits.sum()]
    pvalue = binom.pmf(counts[ratios >= observed - 1e-9], len(hits), alpha).sum()
    return Test(max(float(observed), 0.0), min(float(pvalue), 1.0))


def independence(hits: Flags, rng: np.random.Generator) -> Test:
    """Christoffersen's statistic, against independent breaches at the rate that was seen."""
    return _monte_carlo(_transition_ratio, hits, float(hits.mean()), rng)


def conditional_coverage(hits: Flags, alpha: float, rng: np.random.Generator) -> Test:
    """Kupiec's plus Christoffersen's statistic, against independent breaches at the rate alpha."""

    def statistics(x: Flags) -> Floats:
        return _count_ratio(x.sum(axis=1, dtype=float), len(hits), alpha) + _transition_ratio(x)

    return _monte_carlo(statistics, hits, alpha, rng)


def dynamic_quantile(returns: Floats, var: Floats, alpha: float, rng: np.random.Generator) -> Test:
    """Engle and Manganelli's statistic. The VaR and the squared returns stay as they were seen."""
    fixed = np.column_stack([np.ones(len(var) - LAGS), var[LAGS:], returns[LAGS - 1 : -1] ** 2])
    fixed /= np.maximum(np.abs(fixed).max(axis=0), 1e-300)
    basis, sizes, _ = np.linalg.svd(fixed, full_matrices=False)
    basis = basis[:, sizes > 1e-10 * sizes[0]]

    def statistics(hits: Flags) -> Floats:
        # What the fixed regressors explain, and then what the lags explain of the rest.
        excess = np.stack([hits[:, LAGS - k : len(var) - k] for k in range(LAGS + 1)], 1) - alpha
        explained = excess @ basis
        rest = excess @ excess.mT - explained @ explained.mT
        lags = rest[:, 1:, 1:] + 1e-9 * np.eye(LAGS)
        cross = rest[:, 1:, :1]
        by_lags = (cross * np.linalg.solve(lags, cross)).sum(axis=(1, 2))
        return ((explained[:, 0] ** 2).sum(axis=1) + by_lags) / (alpha * (1 - alpha))

    return _monte_carlo(statistics, returns < var, alpha, rng)
