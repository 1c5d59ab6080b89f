"""Log densities of the Archimedean copulas, in any dimension, with their gradients.

A probability u comes as its depth, -log u, which keeps its precision at both ends. Each density
is arranged as sums of positive terms, so that it does too.
"""

import math

import numpy as np

from .._numba.compiled import Routine, call, inlined, kernel, row
from .._pymc.ops import LogDensity
from ..arrays import Floats, Matrix, Vector

# Each family's routine gives the log density of one observation of d series. It fills bar[:d] with
# the slopes in the depths and bar[d] with that in theta. `work` has 3 rows of d + 1 or more.
# Within this of independence, rounding outweighs the dependence.
NEARLY_INDEPENDENT = 1e-8


@Routine
@kernel
def clayton(theta: float, depth: Vector, bar: Vector, work: Matrix) -> float:
    """Clayton's copula, whose generator is (1 + t)**(-1 / theta)."""
    d = len(depth)
    deepest = 0.0
    total = 0.0
    product = 0.0
    product_slope = 0.0
    theta = max(theta, NEARLY_INDEPENDENT)
    for i in range(d):
        deepest = max(deepest, depth[i])
        total += depth[i]
        product += math.log1p(i * theta)
        product_slope += i / (1 + i * theta)
    scaled = (1 - d) * math.exp(-theta * deepest)
    weighted = 0.0
    for i in range(d):
        bar[i] = math.exp(theta * (depth[i] - deepest))
        scaled += bar[i]
        weighted += bar[i] * depth[i]
    logarithm = theta * deepest + math.log(scaled)
    power = d + 1 / theta
    for i in range(d):
        bar[i] = 1 + theta - power * theta * bar[i] / scaled
    bar[d] = product_slope + total + logarithm / theta**2 - power * weighted / scaled
    return product + (1 + theta) * total - power * logarithm


@inlined
def _gumbel_polynomial(alpha: float, d: int, log_x: float, work: Floats) -> tuple[float, ...]:
    """log P(x), with its slopes in log x and alpha.

    The d-th derivative of exp(-x), where x = t**alpha, is exp(-x) * P(x) / (-t)**d.
    """
    a = work[0]
    slope = work[1]
    a[0] = 1.0
    slope[0] = 0.0
    for n in range(d):
        a[n + 1] = 0.0
        slope[n + 1] = 0.0
        for k in range(n + 1, 0, -1):
            slope[k] = alpha * slope[k - 1] + a[k - 1] + (n - alpha * k) * slope[k] - k * a[k]
            a[k] = alpha * a[k - 1] + (n - alpha * k) * a[k]
        a[0] = 0.0
    ratio = math.exp(-abs(log_x))
    value = 0.0
    by_x = 0.0
    by_alpha = 0.0
    for j in range(d):  # Horner's rule towards the largest power, which is taken out
        k = j + 1 if log_x > 0 else d - j
        value = value * ratio + a[k]
        by_x = by_x * ratio + k * a[k]
        by_alpha = by_alpha * ratio + slope[k]
    return math.log(value) + (d if log_x > 0 else 1) * log_x, by_x / value, by_alpha / value


@Routine
@kernel
def gumbel(theta: float, depth: Vector, bar: Vector, work: Matrix) -> float:
    """Gumbel's copula, whose generator is exp(-t**(1 / theta))."""
    d = len(depth)
    logs = work[2]
    top = -math.inf
    total = 0.0
    log_total = 0.0
    if theta == 1.0:  # where the polynomial is x**d alone, and may underflow
        for i in range(d + 1):
            bar[i] = 0.0
        return 0.0
    for i in range(d):
        logs[i] = math.log(depth[i])
        top = max(top, logs[i])
        total += depth[i]
        log_total += logs[i]
    scaled = 0.0
    weighted = 0.0
    for i in range(d):
        bar[i] = math.exp(theta * (logs[i] - top))
        scaled += bar[i]
        weighted += bar[i] * logs[i]
    log_x = top + math.log(scaled) / theta
    x = math.exp(log_x)
    polynomial, by_x, by_alpha = _gumbel_polynomial(1 / theta, d, log_x, work)
    log_x_bar = by_x - x - d * theta
    for i in range(d):
        bar[i] = 1 + (log_x_bar * bar[i] / scaled + theta - 1) / depth[i]
    bar[d] = (log_x_bar * (weighted / scaled - log_x) + d - by_alpha / theta) / theta
    bar[d] += log_total - d * log_x
    return polynomial - x + d * (math.log(theta) - theta * log_x) + (theta - 1) * log_total + total


@inlined
def _eulerian_polynomial(degree: int, h: float, a: Floats) -> tuple[float, float]:
    """The log of the Eulerian polynomial of this degree, and its slope."""
    a[0] = 1.0
    for n in range(1, degree + 1):
        a[n] = 0.0
        for k in range(n, 0, -1):
            a[k] = (k + 1) * a[k] + (n + 1 - k) * a[k - 1]
    value = 0.0
    slope = 0.0
    for k in range(degree, -1, -1):
        value, slope = value * h + a[k], slope * h + value
    return math.log(value), slope / value


@Routine
@kernel
def frank(theta: float, depth: Vector, bar: Vector, work: Matrix) -> float:
    """Frank's copula, whose generator is -log(1 - p * exp(-t)) / theta, p = 1 - exp(-theta)."""
    theta = math.copysign(max(abs(theta), NEARLY_INDEPENDENT), theta)
    d = len(depth)
    before = work[1]
    decay = work[2]
    total = 0.0
    p = -math.expm1(-theta)
    floor = math.exp(-theta)
    rest = floor  # 1 - p * exp(-t), built up series by series without a subtraction from 1
    for i in range(d):
        bar[i] = math.exp(-depth[i])
        before[i], decay[i] = rest, math.exp(-theta * bar[i])
        rest = rest * ((1 - decay[i]) / p) + (decay[i] - floor) / p
        total += bar[i]
    polynomial, slope = _eulerian_polynomial(d - 2, 1 - rest, work[0])
    rest_bar = -slope - d / rest
    after = rest
    bar[d] = (d - 1) * (1 / theta - floor / p) - total
    for i in range(d - 1, -1, -1):
        u = bar[i]
        by_exponent = rest_bar * (before[i] - 1) * (decay[i] / p)
        bar[d] += by_exponent * u + rest_bar * (1 - after) * (floor / p)
        bar[i] = theta * u * (1 - by_exponent)
        rest_bar = rest_bar * ((1 - decay[i]) / p)
        after = before[i]
    bar[d] -= rest_bar * floor
    return (d - 1) * math.log(theta / p) - theta * total + polynomial - d * math.log(rest)


@LogDensity
@kernel
def log_density(
    depth: Matrix, theta: Vector, density: int, with_gradient: int
) -> tuple[Vector, Matrix, Vector]:
    """The log density of each row of `depth`, under one theta or one for each row.

    A NaN is an unseen series. `density` is the family's routine.
    """
    n = depth.shape[1]
    terms = np.empty(len(depth))
    bar = np.zeros(depth.shape)
    theta_bar = np.zeros(len(theta))
    seen = np.empty(n)
    slopes = np.empty(n + 1)
    work = np.empty((3, n + 1))
    for t in range(len(depth)):
        d = 0
        for i in range(n):
            if not math.isnan(depth[t, i]):
                seen[d] = depth[t, i]
                d += 1
        terms[t] = 0.0
        slopes[0] = 0.0
        if d > 1:
            terms[t] = call(density, (row(theta, t), seen[:d], slopes, work))
            theta_bar[t % len(theta)] += slopes[d]
        d = 0
        for i in range(n if with_gradient else 0):
            if not math.isnan(depth[t, i]):
                bar[t, i] = slopes[d]
                d += 1
    return terms, bar, theta_bar
