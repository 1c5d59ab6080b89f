"""The standardised normal inverse Gaussian law: its density, tails and half moments.

`params` holds the shape and then the skew. Integrals run over the angle d, where
``z = sqrt(shape) * (sinh(d) + skew * (cosh(d) - 1))``. Its density is a slowly varying factor times
``exp(-shape * (cosh(d) - 1))``, whatever the skew, so one short Gauss-Legendre rule serves every
law. Only upper tails are worked out: a lower one is that of -z, whose skew has the other sign.
"""

import math

import numpy as np

from .._numba import normal
from .._numba.bessel import k1_and_ratio
from .._numba.compiled import inlined, kernel, row, summing_kernel
from .._numba.elementary import exp, log
from .._pymc.ops import LogDensity, Operation
from ..arrays import Floats, Matrix, Vector

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_FALL = 28.0  # a tail is integrated until the log of the density has fallen by this much
_FARTHEST = 1e8  # in standard deviations: it stands for infinity
STEP = 1e-5  # of central differences


@inlined
def log_density_at(z: float, shape: float, skew: float) -> tuple[float, float, float, float]:
    """The log density, and its slopes in z, the shape and the skew."""
    unit, stretch = 1 / math.sqrt(shape), 1 / (1 - skew * skew)
    y = z * unit + skew
    length = math.sqrt(y * y + 1 - skew * skew)
    radius, inverse = shape * stretch * length, 1 / length
    scaled, ratio = k1_and_ratio(radius)
    exponent = stretch * (skew * y - length) + 1
    value = log(scaled * inverse * math.sqrt(shape * stretch) / math.pi) + shape * exponent
    by_log_radius = -radius * ratio - 1
    by_square = (by_log_radius - 1) * inverse * inverse  # twice the slope in length²
    by_y = by_square * y + shape * stretch * skew
    by_shape = (0.5 + by_log_radius - 0.5 * by_y * z * unit) / shape + stretch * skew * y + 1
    by_skew = by_y + skew * (stretch * (1 + 2 * by_log_radius) - by_square)
    return value, by_y * unit, by_shape, by_skew + shape * y * (1 + skew * skew) * stretch**2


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
        shape, skew, shape_bar, skew_bar = row(params, k)[0], row(params, k)[1], 0.0, 0.0
        for t in range(size[1]):
            precision = 1 / np.sqrt(variance[t])
            z = e[t] * precision * present[t]
            height, by_z, by_shape, by_skew = log_density_at(z, shape, skew)
            value[t] = present[t] * (height + log(precision))
            bar[t] = present[t] * by_z * precision
            variance_bar[t] = -0.5 * (present[t] + by_z * z) * precision**2
            shape_bar += present[t] * by_shape
            skew_bar += present[t] * by_skew
        for t in range(size[1]):
            value[t] = -math.inf if math.isnan(value[t]) else value[t]
        row(params_bar, k)[0] += shape_bar
        row(params_bar, k)[1] += skew_bar
    return terms, residuals_bar, variances_bar, params_bar


@inlined
def _angle(z: float, shape: float, skew: float) -> float:
    """The angle of z ≥ 0."""
    y = (_FARTHEST if z > _FARTHEST else z) / math.sqrt(shape) + skew
    return math.log((y + math.sqrt(y * y + 1 - skew * skew)) / (1 + skew))


@inlined
def _at_angle(d: float, shape: float, skew: float, start: float) -> tuple[float, float, float]:
    """The density of the angle times ``exp(shape * (start - 1))``, z, and E[W | z]."""
    rising, rest = exp(d), 1 - skew * skew
    cosh, sinh = (rising + 1 / rising) / 2, (rising - 1 / rising) / 2
    length = cosh + skew * sinh
    scaled, ratio = k1_and_ratio(shape / rest * length)
    height = shape / (math.pi * math.sqrt(rest)) * scaled * exp(shape * (start - cosh))
    return height, math.sqrt(shape) * (sinh + skew * (cosh - 1)), length * ratio


@summing_kernel
def _beyond(d: float, shape: float, skew: float) -> tuple[float, float, float, float]:
    """The log probability beyond an angle, minus its slope, and the means of z and W there."""
    start = math.cosh(max(d, 0.0))
    width = math.acosh(start + _FALL / shape) - d
    mass = first = mixing = 0.0
    for q in range(len(_NODES)):
        height, z, w = _at_angle(d + width * _NODES[q], shape, skew, start)
        mass += _WEIGHTS[q] * height
        first += _WEIGHTS[q] * height * z
        mixing += _WEIGHTS[q] * height * w
    hazard = _at_angle(d, shape, skew, start)[0] / (width * mass)
    return math.log(width * mass) - shape * (start - 1), hazard, first / mass, mixing / mass


@kernel
def log_tail(z: float, shape: float, skew: float) -> tuple[float, float, float]:
    """The log probability of the tail from z outwards, and the means of z and W in it."""
    side = -1.0 if z < 0 else 1.0
    log_mass, _, mean, mixing = _beyond(_angle(side * z, shape, side * skew), shape, side * skew)
    return log_mass, side * mean, mixing


@kernel
def lower_tails(z: Floats, shape: Floats, skew: Floats) -> Floats:
    """Rows for P(Z ≤ z), E[Z; Z ≤ z] and E[W - 1; Z ≤ z]."""
    out = np.empty((3, len(z)))
    for k in range(len(z)):
        log_mass, mean, mixing = log_tail(z[k], shape[k], skew[k])
        signed = math.exp(log_mass) if z[k] < 0 else -math.exp(log_mass)
        out[0, k], out[1, k], out[2, k] = signed + (z[k] >= 0), signed * mean, signed * (mixing - 1)
    return out


@kernel
def at_points(z: Floats, shape: Floats, skew: Floats) -> Floats:
    """Rows for the log density and for E[W - 1 | Z = z]."""
    out = np.empty((2, len(z)))
    for k in range(len(z)):
        out[0, k] = -math.inf if math.isinf(z[k]) else log_density_at(z[k], shape[k], skew[k])[0]
        rest = 1 - skew[k] ** 2
        length = math.sqrt((z[k] / math.sqrt(shape[k]) + skew[k]) ** 2 + rest)
        out[1, k] = length * k1_and_ratio(shape[k] / rest * length)[1] - 1
    return out


@kernel
def quantiles(p: Floats, shape: Floats, skew: Floats) -> Floats:
    """Invert the distribution function, by Newton's method on the log of the nearer tail."""
    out = np.empty(len(p))
    for k in range(len(p)):
        side, share = (-1.0, p[k]) if p[k] < 0.5 else (1.0, 1 - p[k])
        if not share > 0:
            out[k] = side * math.inf if share == 0 else math.nan
            continue
        own, unit = side * skew[k], 1 / math.sqrt(max(shape[k], 1.0))
        d = 2 * math.asinh(-normal.quantile(share) / (2 * math.sqrt(shape[k])))
        for _ in range(50):
            log_mass, hazard, _, _ = _beyond(d, shape[k], own)
            step = (log_mass - math.log(share)) / hazard
            d += min(max(step, -unit), unit)
            if not abs(step) > 1e-6 * unit:  # the next would be about its square
                break
        out[k] = side * _at_angle(d, shape[k], own, 1.0)[1]
    return out


@summing_kernel
def _upper_moment(shape: float, skew: float, power: float) -> float:
    """E[z**power; z > 0]. The nodes are squared, which smooths the power's corner at zero."""
    width, total = math.acosh(1 + (_FALL + 2 * power) / shape), 0.0
    for q in range(2 * len(_NODES)):
        node = (_NODES[q // 2] + q % 2) / 2
        height, z, _ = _at_angle(width * node * node, shape, skew, 1.0)
        total += _WEIGHTS[q // 2] * node * height * exp(power * log(abs(z)))
    return width * total


@Operation
@kernel
def half_moments(params: Matrix, power: Vector) -> tuple[Vector, Vector]:
    """E[|z|**power; z < 0] and E[|z|**power; z > 0], by row."""
    out = np.empty((2, max(len(params), len(power))))
    for k in range(out.shape[1]):
        shape, skew = row(params, k)[0], row(params, k)[1]
        out[0, k] = _upper_moment(shape, -skew, row(power, k))
        out[1, k] = _upper_moment(shape, skew, row(power, k))
    return out[0].copy(), out[1].copy()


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
            for step in (-STEP, STEP):
                weight, turned = bar / (2 * step), side * skew
                longer = _upper_moment(shape * (1 + step), turned, own)
                row(params_bar, k)[0] += weight * longer / shape
                row(params_bar, k)[1] += weight * _upper_moment(shape, turned + side * step, own)
                power_bar[k % len(power)] += weight * _upper_moment(shape, turned, own + step)
    return params_bar, power_bar
