"""Between normal scores and what a copula's density takes. Both run over days and series."""

import math

import numpy as np

from .._numba.compiled import kernel, summing_kernel
from .._numba.elementary import exp, log
from .._pymc.ops import Operation
from ..arrays import Matrix, Vector
from ..dcc import radial
from .student_quantile import quantiles

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


@Operation
@kernel
def to_depths(scores: Matrix, sign: float) -> Matrix:
    """Give -log u, or with the sign -1 for a survival copula, -log(1 - u). NaN stays NaN."""
    depths = np.empty(scores.shape)
    for t, i in np.ndindex(scores.shape):
        tail = math.erfc(abs(scores[t, i]) / math.sqrt(2)) / 2
        depths[t, i] = -math.log(tail) if sign * scores[t, i] < 0 else -math.log1p(-tail)
    return depths


@to_depths.gradient
@kernel
def to_depths_gradient(scores: Matrix, sign: float, depths: Matrix, depths_bar: Matrix) -> Matrix:
    """The gradient in the scores."""
    bar = np.zeros(scores.shape)
    for t, i in np.ndindex(scores.shape):
        if not math.isnan(scores[t, i]):
            slope = math.exp(depths[t, i] - scores[t, i] ** 2 / 2 - _LOG_ROOT_2PI)
            bar[t, i] = -sign * slope * depths_bar[t, i]
    return bar


# The quantiles z, at variance 1; each day's sum of their log densities; and for the gradient, each
# log density and the slope of log z in nu.
Quantiles = tuple[Matrix, Vector, Vector, Vector]


@Operation
@summing_kernel
def to_quantiles(scores: Matrix, nu: Vector, table: Matrix) -> Quantiles:
    """The margins of an elliptical law at these scores: t, or normal if `nu` is empty."""
    (days, n) = scores.shape
    given = scores.reshape(scores.size)
    z = given.copy()
    sums = np.zeros(days)
    own = np.empty(len(given))
    log_slope = np.empty(len(given))
    if len(nu):
        quantiles(table, nu[0], given, z, log_slope)
        unit = math.sqrt(1 - 2 / nu[0])
        constant = radial.constants(radial.STUDENT, nu[0], 1)[1, 0]
        power = (nu[0] + 1) / 2
        inverse = 1 / (nu[0] - 2)
        for k in range(len(z)):
            z[k] = given[k] if math.isnan(given[k]) else unit * z[k]
            own[k] = constant - power * log(1 + z[k] * z[k] * inverse)
    else:
        for k in range(len(z)):
            own[k] = -z[k] * z[k] / 2 - _LOG_ROOT_2PI
    for t in range(days):
        for k in range(t * n, (t + 1) * n):
            sums[t] += 0.0 if math.isnan(given[k]) else own[k]
    return z.reshape(days, n), sums, own, log_slope


@to_quantiles.gradient
@summing_kernel
def to_quantiles_gradient(
    scores: Matrix, nu: Vector, table: Matrix, result: Quantiles, z_bar: Matrix, sums_bar: Vector
) -> tuple[Matrix, Vector]:
    """The gradients in the scores and in nu."""
    (days, n) = scores.shape
    (z, _, own, log_slope) = result
    nu_bar = 0.0
    scores_bar = np.zeros((days, n))
    df = nu[0] if len(nu) else 3.0
    constant, constant_slope = radial.constants(radial.STUDENT, df, 1)[1]
    for t in range(days):
        for i in range(n):
            x = z[t, i]
            k = t * n + i
            weight = sums_bar[t]
            if math.isnan(x):
                continue
            if not len(nu):
                scores_bar[t, i] = z_bar[t, i] - weight * x
                continue
            pull = (df + 1) * x / (df - 2 + x * x)
            bar = z_bar[t, i] - weight * pull
            nu_bar += weight * (constant_slope + (own[k] - constant) / (df + 1))
            nu_bar += (weight * pull / 2 + bar / df) * x / (df - 2) + bar * x * log_slope[k]
            scores_bar[t, i] = bar * exp(-(scores[t, i] ** 2) / 2 - _LOG_ROOT_2PI - own[k])
    return scores_bar, np.full(len(nu), nu_bar)
