"""Standardised error laws: their log density and half moments, with gradients.

Every law starts from a symmetric kernel k(x). Skewing by xi gives y the density k(y / xi) above
zero and k(y * xi) below, and the error is z = (y - m) / s. `law` is the table of an `ErrorLaw`;
`params` holds the kernel's shape parameters, and then xi if the law is skewed.
"""

import math

import numpy as np

from .._numba.compiled import FLOAT, VECTOR, call, integer_at, kernel, routine, summing_kernel
from .._numba.elementary import exp, log
from ..arrays import Floats, Integers

# (x, shape, smoothing, value, slope, shape_bar) -> unused. Fills log k(x) and its slope, and adds
# the gradient of the sum to shape_bar; all three are zero at x = 0. Within `smoothing` of zero, a
# slope that would grow without limit falls to zero instead.
kernel_routine = routine(VECTOR, VECTOR, FLOAT, VECTOR, VECTOR, VECTOR, summing=True)
# (power, shape, gradient) -> the log of the integral of x**power * k(x) over x > 0. Fills its
# gradient in the shape.
moment_routine = routine(FLOAT, VECTOR, VECTOR)
KERNEL, LOG_MOMENT, SKEWED = range(3)

# Double-exponential quadrature rules on (0, inf) and on (0, 1).
_TAU = np.arange(-3.0, 8.1, 0.2)
_LOG_NODES = _TAU - np.exp(-_TAU) + np.exp(_TAU - 5)
_NODES = np.exp(_LOG_NODES)
_WEIGHTS = 0.2 * _NODES * (1 + np.exp(-_TAU) + np.exp(_TAU - 5))
_SIGMA = np.arange(-2.875, 2.9, 0.25)
_SHARES = 1 / (1 + np.exp(np.pi * np.sinh(_SIGMA)))
_SHARE_WEIGHTS = 0.25 * np.pi * np.cosh(_SIGMA) * _SHARES * (1 - _SHARES)


@kernel
def standardising_constants(law: Integers, params: Floats) -> Floats:
    """Rows for m, s and the log of y's normalising constant: the gradient, then the value."""
    size, skewed = len(params), integer_at(law, SKEWED)
    shapes, xi = size - skewed, params[-1] if skewed else 1.0
    moments, out = np.zeros((3, size + 1)), np.zeros((3, size + 1))
    for k in range(3):
        moments[k, -1] = call(integer_at(law, LOG_MOMENT), (float(k), params[:shapes], moments[k]))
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


@summing_kernel
def log_density(
    law: Integers,
    params: Floats,
    z: Floats,
    seen: Floats,
    smoothing: float,
    terms: Floats,
    z_bar: Floats,
    params_bar: Floats,
) -> None:
    """Fill the log density of each z and its slope, and add the sum's gradient to `params_bar`.

    `seen` is 1, or 0 at a gap, where z must be finite and the results are 0.
    """
    skewed, constants = integer_at(law, SKEWED), standardising_constants(law, params)
    shapes, xi = len(params) - skewed, params[-1] if skewed else 1.0
    m, s, inverse = constants[0, -1], constants[1, -1], 1 / xi
    constant, x = constants[2, -1] + math.log(s), np.empty(len(z))
    for t in range(len(z)):
        y = m + s * z[t]
        x[t] = y * (inverse if y >= 0 else xi) * seen[t]
    call(integer_at(law, KERNEL), (x, params[:shapes], smoothing * s, terms, z_bar, params_bar))
    count, m_bar, s_bar, xi_bar = 0.0, 0.0, 0.0, 0.0
    for t in range(len(z)):
        y_bar = z_bar[t] * (inverse if x[t] >= 0 else xi)
        xi_bar -= z_bar[t] * abs(x[t])
        count += seen[t]
        m_bar += y_bar
        s_bar += y_bar * z[t]
        z_bar[t] = s * y_bar
        terms[t] += constant * seen[t]
    for j in range(len(params)):
        params_bar[j] += m_bar * constants[0, j] + (s_bar + count / s) * constants[1, j]
        params_bar[j] += count * constants[2, j]
    if skewed:
        params_bar[shapes] += xi_bar / xi


@summing_kernel
def _half_moments(law: Integers, params: Floats, power: float) -> tuple[float, float]:
    skewed, constants = integer_at(law, SKEWED), standardising_constants(law, params)
    shape, unused = params[: len(params) - skewed], np.zeros(len(params))
    m, s = abs(constants[0, -1]), constants[1, -1]
    whole = math.exp(call(integer_at(law, LOG_MOMENT), (power, shape, unused)))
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
    call(integer_at(law, KERNEL), (x, shape, 0.0, k, np.empty(len(x)), unused))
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


@kernel
def half_moments(law: Integers, params: Floats, power: float, free_power: bool) -> Floats:
    """Rows for E[|z|**power; z < 0] and for z > 0: the slopes in params, in power, the value.

    The slopes are central differences, and that in the power is 0 unless it is free.
    """
    size = len(params)
    out = np.zeros((2, size + 2))
    if power == 2.0 and not free_power and not integer_at(law, SKEWED):
        out[0, -1] = out[1, -1] = 0.5
        return out
    out[0, -1], out[1, -1] = _half_moments(law, params, power)
    point = np.empty(size + 1)
    for j in range(size + 1):
        point[j] = params[j] if j < size else power
    for j in range(size + free_power):
        centre = point[j]
        for side in (-1.0, 1.0):
            point[j] = centre * (1 + side * 1e-5)
            below, above = _half_moments(law, point[:size], point[size])
            out[0, j] += side * below / (2e-5 * centre)
            out[1, j] += side * above / (2e-5 * centre)
        point[j] = centre
    return out
