"""The log density of pairs of standardised returns, each under a DCC of its own two series.

With u the sum of past news less its long-run value, discounted by b, Q is ``long run + a * u``.
The slopes in a and b are carried forward with it, so every day has its own. On a day when either
series is missing, the pair has no density and its Q stands still.
"""

import math

import numpy as np

from .._numba.compiled import kernel, summing_kernel
from .._numba.elementary import log
from .._pymc.ops import LogDensity
from ..arrays import Floats, Matrix, Vector

# The rows of a pair's result: each day's log density, and its slopes.
TERM, A_SLOPE, B_SLOPE, NU_SLOPE = range(4)


@kernel
def _discounted(x: Floats, y: Floats, target: float, b: float) -> tuple[Floats, Floats]:
    """By day: u for xx, yy and xy, and its slope in b."""
    news = np.empty((3, len(x)))
    slopes = np.empty((3, len(x)))
    xx = yy = xy = xx_slope = yy_slope = xy_slope = 0.0
    for t in range(len(x)):
        news[0, t] = xx
        news[1, t] = yy
        news[2, t] = xy
        slopes[0, t] = xx_slope
        slopes[1, t] = yy_slope
        slopes[2, t] = xy_slope
        if not math.isnan(x[t] * y[t]):
            xx_slope = xx + b * xx_slope
            yy_slope = yy + b * yy_slope
            xy_slope = xy + b * xy_slope
            xx = (x[t] * x[t] - 1) + b * xx
            yy = (y[t] * y[t] - 1) + b * yy
            xy = (x[t] * y[t] - target) + b * xy
    return news, slopes


@summing_kernel
def pair_terms(x: Floats, y: Floats, target: float, a: float, b: float, nu: float) -> Floats:
    """Give one pair's rows, by day. An infinite `nu` stands for normal errors."""
    news, slopes = _discounted(x, y, target, b)
    out = np.empty((4, len(x)))
    distances = np.empty(len(x))
    normal = math.isinf(nu)
    thinness = 1 / (nu - 2)
    for t in range(len(x)):
        first = 1 / (1 + a * news[0, t])
        second = 1 / (1 + a * news[1, t])
        scale = np.sqrt(first * second)
        rho = (target + a * news[2, t]) * scale
        precision = 1 / (1 - rho * rho)
        distance = (x[t] * x[t] + y[t] * y[t] - 2 * rho * x[t] * y[t]) * precision
        weight = (1 + 4 * thinness) / (1 + distance * thinness)
        rho_bar = (rho + weight * (x[t] * y[t] - rho * distance)) * precision
        by_a = news[2, t] * scale - rho / 2 * (news[0, t] * first + news[1, t] * second)
        by_b = slopes[2, t] * scale - rho / 2 * (slopes[0, t] * first + slopes[1, t] * second)
        out[TERM, t] = log(precision) / 2
        out[A_SLOPE, t] = rho_bar * by_a
        out[B_SLOPE, t] = rho_bar * by_b * a
        out[NU_SLOPE, t] = (weight * distance / 2 - 2 / nu) * thinness
        distances[t] = distance
    constant = math.log((1 + 2 * thinness) / (2 * math.pi))
    if normal:
        for t in range(len(x)):
            out[TERM, t] += constant - distances[t] / 2
    else:
        for t in range(len(x)):
            logarithm = log(1 + distances[t] * thinness)
            out[TERM, t] += constant - (nu + 2) / 2 * logarithm
            out[NU_SLOPE, t] -= logarithm / 2
    for k in range(4):
        for t in range(len(x)):
            out[k, t] = 0.0 if math.isnan(x[t] * y[t]) else out[k, t]
    return out


@LogDensity
@summing_kernel
def pairs_density(
    a: Vector, b: Vector, nu: Vector, z: Matrix, pairs: Matrix, with_gradient: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Each day's log density, summed over the pairs. `nu` is empty under normal errors.

    `z` runs over days and series. A row of `pairs` holds two series and their long-run correlation.
    """
    by_series = z.T.copy()
    df = nu[0] if len(nu) else math.inf
    terms = np.zeros(len(z))
    a_bar = b_bar = nu_bar = 0.0
    for k in range(len(pairs)):
        x = by_series[int(pairs[k, 0])]
        y = by_series[int(pairs[k, 1])]
        own = pair_terms(x, y, pairs[k, 2], a[0], b[0], df)
        for t in range(len(z)):
            terms[t] += own[TERM, t]
            a_bar += own[A_SLOPE, t]
            b_bar += own[B_SLOPE, t]
            nu_bar += own[NU_SLOPE, t]
    for t in range(len(z)):
        terms[t] = -math.inf if math.isnan(terms[t]) else terms[t]
    return terms, np.full(1, a_bar), np.full(1, b_bar), np.full(len(nu), nu_bar)
