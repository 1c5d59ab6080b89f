"""Standardised error laws: their log density and half moments, with gradients.

Every law starts from a symmetric kernel k(x). Skewing by xi gives y the density k(y / xi) above
zero and k(y * xi) below, and the error is z = (y - m) / s. `params` holds the kernel's shape
parameters, and then xi if the law is skewed.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numba.compiled import call, kernel, row, summing_kernel
from .._numba.elementary import exp, log
from .._pymc.ops import LogDensity, Operation
from ..arrays import Floats, Matrix, Vector


class Routines(NamedTuple):
    """The addresses of a `Family`'s two routines, and whether the law is skewed."""

    kernel: int
    log_moment: int
    skewed: int


# Double-exponential quadrature rules on (0, inf) and on (0, 1).
_TAU = np.arange(-3.0, 8.1, 0.2)
_LOG_NODES = _TAU - np.exp(-_TAU) + np.exp(_TAU - 5)
_NODES = np.exp(_LOG_NODES)
_WEIGHTS = 0.2 * _NODES * (1 + np.exp(-_TAU) + np.exp(_TAU - 5))
_SIGMA = np.arange(-2.875, 2.9, 0.25)
_SHARES = 1 / (1 + np.exp(np.pi * np.sinh(_SIGMA)))
_SHARE_WEIGHTS = 0.25 * np.pi * np.cosh(_SIGMA) * _SHARES * (1 - _SHARES)


@kernel
def standardising_constants(law: Routines, params: Floats) -> Floats:
    """Rows for m, s and the log of y's normalising constant: the gradient, then the value."""
    size, skewed = len(params), law.skewed
    shapes, xi = size - skewed, params[-1] if skewed else 1.0
    moments, out = np.zeros((3, size + 1)), np.zeros((3, size + 1))
    for k in range(3):
        moments[k, -1] = call(law.log_moment, (float(k), params[:shapes], moments[k]))
    first = math.exp(moments[1, -1] - moments[0, -1])
    second = math.exp(moments[2, -1] - moments[0, -1])
    m, square = first * (xi - 1 / xi), second * (xi**2 - 1 + 1 / xi**2)
    s = math.sqrt(square - m * m)
    out[0, -1], out[1, -1], out[2, -1] = m, s, -math.log(xi + 1 / xi) - moments[0, -1]
    for j in range(shapes):
        out[0, j] = m * (moments[1, j] - moments[0, j])
        out[1, j] = (0.5 * square * (moments[2, j] - moments[0, j]) - m * out[0, j]) / s
        out[2, j] = -moments[0, j]
    if skewed:
        out[0, shapes] = first * (1 + 1 / xi**2)
        out[1, shapes] = (second * (xi - 1 / xi**3) - m * out[0, shapes]) / s
        out[2, shapes] = (1 / xi**2 - 1) / (xi + 1 / xi)
    return out


@LogDensity
@summing_kernel
def log_density(
    residuals: Matrix,
    variances: Matrix,
    params: Matrix,
    law: Routines,
    seen: Matrix,
    smoothing: Vector,
    with_gradient: int,
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The log density of each residual, by row and day; 0 at a gap.

    Within `smoothing` standard deviations of a cusp, the gradient falls to zero.
    """
    rows, days = len(variances), residuals.shape[1]
    terms, residuals_bar = np.empty((rows, days)), np.empty((rows, days))
    variances_bar, params_bar = np.zeros(variances.shape), np.zeros(params.shape)
    x, precision = np.empty(days), np.empty(days)
    for k in range(rows):
        e, variance, present, own = row(residuals, k), variances[k], row(seen, k), row(params, k)
        value, bar, variance_bar = terms[k], residuals_bar[k], variances_bar[k]
        constants, own_bar = standardising_constants(law, own), row(params_bar, k)
        shapes, xi = len(own) - law.skewed, own[-1] if law.skewed else 1.0
        m, s, inverse = constants[0, -1], constants[1, -1], 1 / xi
        for t in range(days):
            precision[t] = 1 / np.sqrt(variance[t])
            y = m + s * e[t] * precision[t]
            x[t] = y * (inverse if y >= 0 else xi) * present[t]
        call(law.kernel, (x, own[:shapes], row(smoothing, k) * s, value, bar, own_bar))
        constant = constants[2, -1] + math.log(s)
        count, m_bar, s_bar, xi_bar = 0.0, 0.0, 0.0, 0.0
        for t in range(days):
            value[t] += present[t] * (constant + log(precision[t]))
            value[t] = -math.inf if math.isnan(value[t]) else value[t]
        for t in range(days if with_gradient else 0):
            y_bar, z = bar[t] * (inverse if x[t] >= 0 else xi), e[t] * precision[t]
            xi_bar -= bar[t] * abs(x[t])
            count += present[t]
            m_bar += y_bar
            s_bar += y_bar * z
            bar[t] = s * y_bar * precision[t]
            variance_bar[t] = -0.5 * (present[t] + s * y_bar * z) * precision[t] ** 2
        for j in range(len(own)):
            own_bar[j] += m_bar * constants[0, j] + (s_bar + count / s) * constants[1, j]
            own_bar[j] += count * constants[2, j]
        if law.skewed:
            own_bar[shapes] += xi_bar / xi
    return terms, residuals_bar, variances_bar, params_bar


@summing_kernel
def _half_moments(law: Routines, params: Floats, power: float) -> tuple[float, float]:
    skewed, constants = law.skewed, standardising_constants(law, params)
    shape, unused = params[: len(params) - skewed], np.zeros(len(params))
    m, s = abs(constants[0, -1]), constants[1, -1]
    whole = math.exp(call(law.log_moment, (power, shape, unused)))
    factor = math.exp(constants[2, -1]) / s**power
    if not skewed:
        return factor * whole, factor * whole

    # Worked for a skew to the right. What has a closed form is taken out of each infinite
    # integral, so that the rest decays fast however heavy the tail.
    xi, n = max(params[-1], 1 / params[-1]), len(_NODES)
    x = np.empty(2 * n + len(_SHARES))
    for i in range(n):
        x[i], x[n + i] = s * _NODES[i], s * _NODES[i] + m / xi
    for i in range(len(_SHARES)):
        x[2 * n + i] = m / xi * (1 - _SHARES[i])
    k = np.empty(len(x))
    call(law.kernel, (x, shape, 0.0, k, np.empty(len(x)), unused))
    beyond, opposite, between, log_s = whole, whole, 0.0, math.log(s)
    for i in range(n):
        raised, height = exp(power * (log_s + _LOG_NODES[i])), exp(k[i])
        beyond += s * _WEIGHTS[i] * raised * (exp(k[n + i]) - height)
        opposite += s * _WEIGHTS[i] * (exp(power * log(x[i] + m * xi)) - raised) * height
    for i in range(len(_SHARES)):
        between += _SHARE_WEIGHTS[i] * exp(power * log(_SHARES[i]) + k[2 * n + i])
    long = factor * beyond * xi ** (power + 1)
    short = factor * (between * m ** (power + 1) + opposite / xi ** (power + 1))
    return (short, long) if params[-1] >= 1 else (long, short)


@Operation
@kernel
def half_moments(params: Matrix, power: Vector, law: Routines) -> tuple[Vector, Vector]:
    """E[|z|**power; z < 0] and E[|z|**power; z > 0], by row."""
    rows = max(len(params), len(power))
    below, above = np.empty(rows), np.empty(rows)
    for k in range(rows):
        below[k], above[k] = _half_moments(law, row(params, k), row(power, k))
    return below, above


@half_moments.gradient
@kernel
def half_moments_gradient(
    params: Matrix,
    power: Vector,
    law: Routines,
    moments: tuple[Vector, Vector],
    below_bar: Vector,
    above_bar: Vector,
) -> tuple[Matrix, Vector]:
    """The gradients, by central differences."""
    params_bar, power_bar, size = np.zeros_like(params), np.zeros_like(power), params.shape[1]
    point, point_bar = np.empty(size + 1), np.empty(size + 1)
    for k in range(len(below_bar)):
        for j in range(size + 1):
            point[j], point_bar[j] = row(params, k)[j] if j < size else row(power, k), 0.0
        for j in range(size + 1):
            centre = point[j]
            for side in (-1.0, 1.0):
                point[j] = centre * (1 + side * 1e-5)
                below, above = _half_moments(law, point[:size], float(point[size]))
                point_bar[j] += side * (below * below_bar[k] + above * above_bar[k]) / centre / 2e-5
            point[j] = centre
        for j in range(size):
            row(params_bar, k)[j] += point_bar[j]
        power_bar[k % len(power)] += point_bar[size]
    return params_bar, power_bar
