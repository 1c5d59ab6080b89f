"""The statistics of the backtests, each with its p-value. They need only NumPy and SciPy."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtri, rel_entr, stdtr

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]

LAGS = 4  # of the breaches, in the dynamic quantile test
_REPLICATES = 9999
_MOST_TO_BOOTSTRAP = 2000  # breaches; beyond them the t law serves as well


class Test(NamedTuple):
    """A statistic, and the chance of one as extreme under correct forecasts."""

    statistic: float
    pvalue: float


def _chi_square(statistic: float, degrees: int) -> Test:
    statistic = max(float(statistic), 0.0)
    return Test(statistic, float(chdtrc(degrees, statistic)))


def _likelihood_ratio(counts: Floats, expected: Floats) -> Test:
    """Twice the sum of n log(n / expected), in which an empty cell adds nothing."""
    return _chi_square(2 * rel_entr(counts, expected).sum(), 1)


def kupiec(hits: Flags, alpha: float) -> Test:
    """Whether the share of breaches is alpha (Kupiec, 1995)."""
    counts = np.bincount(hits, minlength=2).astype(float)
    return _likelihood_ratio(counts, len(hits) * np.array([1 - alpha, alpha]))


def independence(hits: Flags) -> Test:
    """Whether a breach is as likely after a breach as after none (Christoffersen, 1998)."""
    counts = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2).astype(float)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1)
    return _likelihood_ratio(counts, expected)


def conditional_coverage(hits: Flags, alpha: float) -> Test:
    """Test the share of breaches and their independence together (Christoffersen, 1998)."""
    return _chi_square(kupiec(hits, alpha).statistic + independence(hits).statistic, 2)


def dynamic_quantile(returns: Floats, var: Floats, alpha: float) -> Test:
    """Whether the past predicts a breach (Engle and Manganelli, 2004).

    A regressor that adds nothing, as a constant VaR, takes its degree of freedom with it.
    """
    excess = (returns < var) - alpha
    lagged = [excess[LAGS - lag : -lag] for lag in range(1, LAGS + 1)]
    target = excess[LAGS:]
    design = np.column_stack(
        [np.ones(len(target)), *lagged, var[LAGS:], returns[LAGS - 1 : -1] ** 2]
    )
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)  # so that the rank has no units
    slopes, _, rank, _ = np.linalg.lstsq(design, target, rcond=1e-10)
    return _chi_square(np.sum((design @ slopes) ** 2) / (alpha * (1 - alpha)), int(rank))


def _studentised(values: Floats, least_spread: float) -> Floats:
    spread = np.maximum(values.std(axis=-1, ddof=1), least_spread)
    return np.sqrt(values.shape[-1]) * values.mean(axis=-1) / spread


def _simulated(statistic: float, replicates: Floats) -> Test:
    below = np.sum(replicates <= statistic)
    return Test(float(statistic), float((1 + below) / (1 + len(replicates))))


def _two_sided(statistic: float, replicates: Floats) -> float:
    sides = (_simulated(sign * statistic, sign * replicates).pvalue for sign in (1, -1))
    return min(2 * min(sides), 1.0)


def mcneil_frey(residuals: Floats, rng: np.random.Generator, two_sided: bool = False) -> Test:
    """Whether (r - ES) / s has mean zero on breach days, and not less (McNeil and Frey, 2000).

    The two-sided p-value is twice that of the nearer side, since the residuals are skewed.
    """
    count = len(residuals)
    least = 1e-9 * max(np.abs(residuals).max(), 1e-3)
    statistic = float(_studentised(residuals, least))
    if count > _MOST_TO_BOOTSTRAP:
        below = stdtr(count - 1, -abs(statistic) if two_sided else statistic)
        return Test(statistic, float(below * (1 + two_sided)))
    centred = residuals - residuals.mean()
    batches = [rng.choice(centred, (_REPLICATES // 9, count)) for _ in range(9)]
    replicates = np.concatenate([_studentised(batch, least) for batch in batches])
    if two_sided:
        return Test(statistic, _two_sided(statistic, replicates))
    return _simulated(statistic, replicates)


def acerbi_szekely(
    returns: Floats, var: Floats, es: Floats, tails: Floats, alpha: float, rng: np.random.Generator
) -> Test:
    """Whether breaches are too many or too deep: Z2 of Acerbi and Székely (2014).

    `tails` holds returns simulated from each day's forecast given a breach. Under correct
    forecasts the number of breaches is binomial, and they fall on any of the days alike.
    """
    expected = len(returns) * alpha
    statistic = 1 - np.sum((returns / es)[returns < var]) / expected
    depths = (tails / es[:, None]).ravel()
    depths = depths / depths.mean()  # which is 1 but for the noise of the simulation
    counts = rng.binomial(len(returns), alpha, _REPLICATES)
    drawn = depths[rng.integers(len(depths), size=counts.sum())]
    sums = np.bincount(np.repeat(np.arange(_REPLICATES), counts), drawn, _REPLICATES)
    return _simulated(statistic, 1 - sums / expected)


def binomial(breaches: int, days: int, alpha: float) -> Test:
    """Whether days are breached at the rate alpha, by the exact law. The statistic is the count."""
    from scipy.stats import binomtest

    return Test(float(breaches), float(binomtest(breaches, days, alpha).pvalue))


def pooled_binomial(
    breaches: Floats, cases: Floats, alpha: float, rng: np.random.Generator
) -> Test:
    """Whether cases are breached at the rate alpha, where those of one date hang together.

    Both arrays are by date, and the statistic is the count. Whole dates are resampled, with those
    that have too many breaches reweighted until the rate is alpha. A short sample may lack the rare
    date on which all is breached, so the pool is given one, and one on which nothing is.
    """
    excess = breaches - alpha * cases
    pool = np.append(excess, cases.max() * np.array([1 - alpha, -alpha]))
    values, counts = np.unique(pool, return_counts=True)
    weights = counts.astype(float)
    above = values > 0
    weights[above] *= -(weights @ np.minimum(values, 0)) / (weights @ np.maximum(values, 0))
    replicates = rng.multinomial(len(excess), weights / weights.sum(), _REPLICATES) @ values
    # Rounded, so that a replicate with the same count is a tie.
    pvalue = _two_sided(round(float(excess.sum()), 8), replicates.round(8))
    return Test(float(breaches.sum()), pvalue)


def uniformity(transforms: Floats) -> Test:
    """Whether the probability transforms are uniform, by Kolmogorov and Smirnov."""
    from scipy.stats import kstest

    result = kstest(transforms, "uniform")
    return Test(float(result.statistic), float(result.pvalue))


def berkowitz(transforms: Floats) -> Test:
    """Whether the transforms' normal scores are standard, with no AR(1) term (Berkowitz, 2001)."""
    scores = ndtri(np.clip(transforms, 1e-15, 1 - 1e-15))
    design = np.column_stack([np.ones(len(scores) - 1), scores[:-1]])
    target = scores[1:]
    variance = np.mean((target - design @ np.linalg.lstsq(design, target)[0]) ** 2)
    return _chi_square(target @ target - len(target) * (1 + np.log(max(variance, 1e-300))), 3)
