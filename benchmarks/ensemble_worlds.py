"""Simulated returns whose true VaR is known, from loops that share no code with the models."""

from functools import cache

import numpy as np
from scipy import stats

DAYS = 2000
BURN = 1000
ALPHA = 0.01

# Each law of the errors is a quantile function, at any location and scale.


def skewt(p, nu=6, skew=0.85):
    """Fernández and Steel's skewed t."""
    below = 1 / (1 + skew**2)
    left = stats.t.ppf(np.minimum(p / below, 1) / 2, nu) / skew
    right = -stats.t.ppf(np.minimum((1 - p) / (1 - below), 1) / 2, nu) * skew
    return np.where(p < below, left, right)


def inverted(cdf, p):
    grid = np.linspace(-40, 7, 20_000)
    return np.interp(p, cdf(grid), grid)


def crashes(p):
    """A standard normal law, but on 3% of the days one with mean -2.5 and standard deviation 2."""
    return inverted(lambda x: 0.97 * stats.norm.cdf(x) + 0.03 * stats.norm.cdf(x, -2.5, 2), p)


def jumps(p):
    """A standard normal law, less on 8% of the days an exponential jump with mean 2."""
    return inverted(lambda x: 0.92 * stats.norm.cdf(x) + 0.08 * stats.exponnorm.sf(-x, 2), p)


def pareto(p):
    """A standard normal law whose worst tenth is generalised Pareto, with shape 0.2."""
    tail = stats.norm.ppf(0.1) - stats.genpareto.isf(np.minimum(p / 0.1, 1), 0.2, scale=0.7)
    return np.where(p < 0.1, tail, stats.norm.ppf(p))


def limits(p):
    """A t law with 3 degrees of freedom, cut off at its outer 0.5% as if by price limits."""
    return stats.t.ppf(0.005 + 0.99 * p, 3)


@cache
def moments(law):
    """The mean and the standard deviation of a law, and its mean distance from 0 once standard."""
    scores = np.linspace(-7, 7, 20_001)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    values = law(stats.norm.cdf(scores))
    mean = weights @ values
    deviation = np.sqrt(weights @ (values - mean) ** 2)
    return mean, deviation, weights @ abs(values - mean) / deviation


def error_quantile(law, p):
    mean, deviation, _ = moments(law)
    return (law(p) - mean) / deviation


# Each equation gives the standard deviation of every day from the errors before it.


def gjr(errors):
    variance = 1.0
    for z in errors:
        yield np.sqrt(variance)
        variance = 0.02 + (0.02 + 0.12 * (z < 0)) * variance * z**2 + 0.89 * variance


def egarch(errors):
    mean_size = moments(skewt)[2]
    log_variance = 0.0
    for z in errors:
        yield np.exp(log_variance / 2)
        log_variance = 0.13 * (abs(z) - mean_size) - 0.09 * z + 0.98 * log_variance


def component(errors):
    """Engle and Lee's, with a long-run variance of 1."""
    variance = trend = 1.0
    for z in errors:
        yield np.sqrt(variance)
        square = variance * z**2
        before = trend
        trend = 0.005 + 0.995 * before + 0.03 * (square - variance)
        variance = trend + 0.10 * (square - before) + 0.75 * (variance - before)


def ngarch(errors):
    """Engle and Ng's, whose news-impact curve is shifted."""
    variance = 1.0
    for z in errors:
        yield np.sqrt(variance)
        variance = 0.02 + 0.07 * variance * (z - 0.8) ** 2 + 0.865 * variance


def threshold(errors):
    """Zakoian's, an equation in the standard deviation."""
    deviation = 1.0
    for z in errors:
        yield deviation
        deviation = 0.03 + (0.03 + 0.10 * (z < 0)) * deviation * abs(z) + 0.905 * deviation


def shifted(factor, days):
    """GJR, with its volatility multiplied by a factor in so many last days."""

    def equation(errors):
        for day, deviation in enumerate(gjr(errors)):
            yield deviation * (factor if day >= len(errors) - 1 - days else 1)

    return equation


WORLDS = {
    "gjr": (gjr, skewt),
    "egarch": (egarch, skewt),
    "component": (component, skewt),
    "ngarch": (ngarch, skewt),
    "rise": (shifted(1.5, 500), skewt),
    "crashes": (threshold, crashes),
    "jumps": (threshold, jumps),
    "pareto": (threshold, pareto),
    "limits": (threshold, limits),
    "fall": (shifted(1 / 1.5, 300), skewt),
}


def simulated(world, sample):
    """The returns of one sample, and the true VaR of the day after them."""
    equation, law = WORLDS[world]
    rng = np.random.default_rng([list(WORLDS).index(world), sample])
    errors = error_quantile(law, rng.random(BURN + DAYS + 1))
    deviations = np.array(list(equation(errors)))
    return (deviations * errors)[BURN:-1], float(deviations[-1] * error_quantile(law, ALPHA))
