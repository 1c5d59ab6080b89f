"""Johnson's SU law, standardised: its density, half moments and normal scores, with gradients.

`params` holds the shape and then the skew. With ``y = m + s * z``, the normal score of z is
``shape * asinh(y) - skew``, and m and s are the mean and standard deviation of y.
"""

import math

import numpy as np

from .._numba import normal
from .._numba.compiled import inlined, kernel, row, summing_kernel
from .._numba.elementary import exp, log
from .._pymc.ops import LogDensity, Operation
from ..arrays import Floats, Matrix, Stack, Vector
from .scores import MAX_SCORE, pull_scores

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_REACH = 8.0  # of the normal score, beyond the peak of a half moment's integrand
_STEP = 1e-5  # of central differences


@kernel
def _standardising_constants(shape: float, skew: float) -> Floats:
    """Rows for m and s: the slopes in the shape and the skew, then the value."""
    out, unit = np.empty((2, 3)), 1 / shape
    excess, angle = math.expm1(unit * unit), skew * unit
    w, cosh = 1 + excess, math.cosh(2 * angle)
    m, s = math.sqrt(w) * math.sinh(angle), math.sqrt(excess * (w * cosh + 1) / 2)
    by_log_w = m / 2, w * (w * cosh + 1 + excess * cosh) / (4 * s)
    by_angle = math.sqrt(w) * math.cosh(angle), excess * w * math.sinh(2 * angle) / (2 * s)
    for k in range(2):
        out[k, 0] = -unit * (2 * unit * unit * by_log_w[k] + angle * by_angle[k])
        out[k, 1] = unit * by_angle[k]
    out[0, 2], out[1, 2] = m, s
    return out


@inlined
def _asinh_and_slope(y: float) -> tuple[float, float]:
    length = np.sqrt(1 + y * y)
    size = log(abs(y) + length)
    return -size if y < 0 else size, 1 / length


@LogDensity
@summing_kernel
def log_density(
    residuals: Matrix, variances: Matrix, params: Matrix, seen: Matrix, with_gradient: int
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The log density of each residual, by row and day; 0 at a gap."""
    size = len(variances), residuals.shape[1]
    terms, residuals_bar = np.empty(size), np.empty(size)
    variances_bar, params_bar = np.zeros(variances.shape), np.zeros(params.shape)
    for k in range(size[0]):
        e, variance, present = row(residuals, k), variances[k], row(seen, k)
        value, bar, variance_bar = terms[k], residuals_bar[k], variances_bar[k]
        shape, skew, own_bar = row(params, k)[0], row(params, k)[1], row(params_bar, k)
        constants = _standardising_constants(shape, skew)
        m, s = constants[0, 2], constants[1, 2]
        constant = math.log(s * shape * normal.DENSITY_AT_ZERO)
        count = m_bar = s_bar = shape_bar = skew_bar = 0.0
        for t in range(size[1]):
            precision = 1 / np.sqrt(variance[t])
            z = e[t] * precision * present[t]
            y = m + s * z
            angle, slope = _asinh_and_slope(y)
            score = shape * angle - skew
            value[t] = present[t] * (constant + log(precision * slope) - 0.5 * score * score)
            y_bar = -present[t] * slope * (y * slope + shape * score)
            bar[t] = s * y_bar * precision
            variance_bar[t] = -0.5 * (present[t] + s * y_bar * z) * precision**2
            count += present[t]
            m_bar += y_bar
            s_bar += y_bar * z
            shape_bar -= present[t] * score * angle
            skew_bar += present[t] * score
        for t in range(size[1]):
            value[t] = -math.inf if math.isnan(value[t]) else value[t]
        own_bar[0] += shape_bar + count / shape
        own_bar[1] += skew_bar
        for j in range(2):
            own_bar[j] += m_bar * constants[0, j] + (s_bar + count / s) * constants[1, j]
    return terms, residuals_bar, variances_bar, params_bar


@summing_kernel
def _upper_moment(shape: float, skew: float, power: float) -> float:
    """E[z**power; z > 0], over the normal score. Squared nodes smooth the corner at z = 0."""
    constants = _standardising_constants(shape, skew)
    m, s = constants[0, 2], constants[1, 2]
    start = shape * math.asinh(m) - skew
    width, total = max(start, power / shape) + _REACH - start, 0.0
    for q in range(len(_NODES)):
        score = start + width * _NODES[q] ** 2
        rising = exp((score + skew) / shape)
        z = ((rising - 1 / rising) / 2 - m) / s
        total += _WEIGHTS[q] * _NODES[q] * exp(power * log(abs(z)) - 0.5 * score * score)
    return 2 * width * normal.DENSITY_AT_ZERO * total


@Operation
@kernel
def half_moments(params: Matrix, power: Vector) -> tuple[Vector, Vector]:
    """E[|z|**power; z < 0] and E[|z|**power; z > 0], by row. The skew of -z has the other sign."""
    rows = max(len(params), len(power))
    below, above = np.empty(rows), np.empty(rows)
    for k in range(rows):
        shape, skew = row(params, k)[0], row(params, k)[1]
        below[k] = _upper_moment(shape, -skew, row(power, k))
        above[k] = _upper_moment(shape, skew, row(power, k))
    return below, above


@half_moments.gradient
@kernel
def half_moments_gradient(
    params: Matrix, power: Vector, _: tuple[Vector, Vector], below_bar: Vector, above_bar: Vector
) -> tuple[Matrix, Vector]:
    """The gradients, by central differences."""
    params_bar, power_bar = np.zeros_like(params), np.zeros_like(power)
    for k in range(len(below_bar)):
        shape, skew, own = row(params, k)[0], row(params, k)[1], row(power, k)
        for side, bar in ((-1.0, below_bar[k]), (1.0, above_bar[k])):
            for step in (-_STEP, _STEP):
                weight, turned = bar / (2 * step), side * skew
                lighter = _upper_moment(shape * (1 + step), turned, own)
                row(params_bar, k)[0] += weight * lighter / shape
                row(params_bar, k)[1] += weight * _upper_moment(shape, turned + side * step, own)
                power_bar[k % len(power)] += weight * _upper_moment(shape, turned, own + step)
    return params_bar, power_bar


@Operation
@kernel
def jsu_scores(z: Matrix, params: Matrix, with_slopes: int) -> tuple[Matrix, Stack]:
    """The scores by day and series, NaN at a gap; and their slopes in the shape, skew and z."""
    days, n = z.shape
    scores, slopes = np.empty((days, n)), np.zeros((n, 3 * with_slopes, days))
    for i in range(n):
        shape, skew = row(params, i)[0], row(params, i)[1]
        constants = _standardising_constants(shape, skew)
        for t in range(days):
            angle, slope = _asinh_and_slope(constants[0, 2] + constants[1, 2] * z[t, i])
            score, by_y = shape * angle - skew, shape * slope
            scores[t, i] = math.copysign(MAX_SCORE, score) if abs(score) > MAX_SCORE else score
            if with_slopes and abs(score) <= MAX_SCORE:
                slopes[i, 0, t] = by_y * (constants[0, 0] + constants[1, 0] * z[t, i]) + angle
                slopes[i, 1, t] = by_y * (constants[0, 1] + constants[1, 1] * z[t, i]) - 1
                slopes[i, 2, t] = by_y * constants[1, 2]
    return scores, slopes


@jsu_scores.gradient
@kernel
def jsu_scores_gradient(
    z: Matrix, params: Matrix, with_slopes: int, result: tuple[Matrix, Stack], scores_bar: Matrix
) -> tuple[Matrix, Matrix]:
    """The gradients in z and in the parameters."""
    return pull_scores(params, result[1], scores_bar)
