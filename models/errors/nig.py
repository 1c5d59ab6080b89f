"""The normal inverse Gaussian law at mean 0 and variance 1.

``z = skew * sqrt(shape) * (W - 1) + sqrt(W * (1 - skew²)) * N(0, 1)``, where W is inverse Gaussian
with mean 1 and variance 1 / shape. The skew is part of the mixture, so this is no `Family`.

Integrals run over the angle d, where ``z = sqrt(shape) * (sinh(d) + skew * (cosh(d) - 1))``. Its
density is a slowly varying factor times ``exp(-shape * (cosh(d) - 1))``, whatever the skew, so one
short Gauss-Legendre rule serves every law. Only upper tails are worked out: a lower one is that of
-z, whose skew has the other sign.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from .._numba import normal
from .._numba.bessel import SMALLEST, k1_and_ratio
from .._numba.compiled import Routine, inlined, kernel, summing_kernel
from .._numba.elementary import exp, log
from ..arrays import Floats, Matrix, Vector
from ..parameters import Declare
from .base import ErrorLaw
from .kernels import Helpers, unit_rule
from .scores import LEAST_PROBABILITY, asinh

_MOST_SKEW = 0.99  # at 1 the normal part vanishes
_NODES, _WEIGHTS = unit_rule(32)
_FALL = 28.0  # a tail is integrated until the log of the density has fallen by this much
_FARTHEST = 1e8  # in standard deviations: it stands for infinity
# Normal scores are nearly straight along asinh(z / `_UNIT`), so they are found on a grid of that.
_UNIT = 0.5
_CELL = 0.04
_MOST_CELLS = 300  # on each side of zero, which reach 40,000 standard deviations


@inlined
def _log_density_at(z: float, shape: float, skew: float) -> tuple[float, float, float, float]:
    """The log density, and its slopes in z, the shape and the skew.

    The slopes are written by hand, since the ratio K0 / K1 gives them almost free. Derived ones
    take about a quarter longer.
    """
    unit = 1 / math.sqrt(shape)
    stretch = 1 / (1 - skew * skew)
    y = z * unit + skew
    length = math.sqrt(y * y + 1 - skew * skew)
    radius = shape * stretch * length
    inverse = 1 / length
    scaled, ratio = k1_and_ratio(radius)
    exponent = stretch * (skew * y - length) + 1
    value = log(scaled * inverse * math.sqrt(shape * stretch) / math.pi) + shape * exponent
    by_log_radius = -radius * ratio - 1
    by_square = (by_log_radius - 1) * inverse * inverse  # twice the slope in length²
    by_y = by_square * y + shape * stretch * skew
    by_shape = (0.5 + by_log_radius - 0.5 * by_y * z * unit) / shape + stretch * skew * y + 1
    by_skew = by_y + skew * (stretch * (1 + 2 * by_log_radius) - by_square)
    return value, by_y * unit, by_shape, by_skew + shape * y * (1 + skew * skew) * stretch**2


@Routine
@summing_kernel
def _density(
    z: Vector, weights: Vector, params: Vector, _: float, value: Vector, slope: Vector, bar: Vector
) -> float:
    shape = params[0]
    skew = params[1]
    shape_bar = skew_bar = 0.0
    for t in range(len(z)):
        value[t], slope[t], by_shape, by_skew = _log_density_at(z[t], shape, skew)
        shape_bar += weights[t] * by_shape
        skew_bar += weights[t] * by_skew
    bar[0] += shape_bar
    bar[1] += skew_bar
    return 0.0


@inlined
def _at_angle(d: float, shape: float, skew: float, start: float) -> tuple[float, float, float]:
    """The density of the angle times ``exp(shape * (start - 1))``, z, and E[W | z]."""
    rising = exp(d)
    rest = 1 - skew * skew
    cosh = (rising + 1 / rising) / 2
    sinh = (rising - 1 / rising) / 2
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
def _log_tail(z: float, shape: float, skew: float) -> tuple[float, float, float]:
    """The log probability of the tail from z outwards, and the means of z and W in it."""
    side = -1.0 if z < 0 else 1.0
    own = side * skew
    y = (_FARTHEST if abs(z) > _FARTHEST else abs(z)) / math.sqrt(shape) + own
    angle = math.log((y + math.sqrt(y * y + 1 - own * own)) / (1 + own))
    log_mass, _, mean, mixing = _beyond(angle, shape, own)
    return log_mass, side * mean, mixing


@kernel
def _lower_tails(z: Floats, shape: Floats, skew: Floats) -> Floats:
    """Rows for P(Z ≤ z), E[Z; Z ≤ z] and E[W - 1; Z ≤ z]."""
    out = np.empty((3, len(z)))
    for k in range(len(z)):
        log_mass, mean, mixing = _log_tail(z[k], shape[k], skew[k])
        signed = math.exp(log_mass) if z[k] < 0 else -math.exp(log_mass)
        out[0, k] = signed if z[k] < 0 else 1 + signed
        out[1, k] = signed * mean
        out[2, k] = signed * (mixing - 1)
    return out


@kernel
def _at_points(z: Floats, shape: Floats, skew: Floats) -> Floats:
    """Rows for the log density and for E[W - 1 | Z = z]."""
    out = np.empty((2, len(z)))
    for k in range(len(z)):
        out[0, k] = -math.inf if math.isinf(z[k]) else _log_density_at(z[k], shape[k], skew[k])[0]
        rest = 1 - skew[k] ** 2
        length = math.sqrt((z[k] / math.sqrt(shape[k]) + skew[k]) ** 2 + rest)
        out[1, k] = length * k1_and_ratio(shape[k] / rest * length)[1] - 1
    return out


@kernel
def _quantiles(p: Floats, shape: Floats, skew: Floats) -> Floats:
    """Invert the distribution function, by Newton's method on the log of the nearer tail."""
    out = np.empty(len(p))
    for k in range(len(p)):
        side = -1.0 if p[k] < 0.5 else 1.0
        share = p[k] if p[k] < 0.5 else 1 - p[k]
        if not share > 0:
            out[k] = side * math.inf if share == 0 else math.nan
            continue
        own = side * skew[k]
        unit = 1 / math.sqrt(max(shape[k], 1.0))
        d = 2 * math.asinh(-normal.quantile(share) / (2 * math.sqrt(shape[k])))
        for _ in range(50):
            log_mass, hazard, _, _ = _beyond(d, shape[k], own)
            step = (log_mass - math.log(share)) / hazard
            d += min(max(step, -unit), unit)
            if not abs(step) > 1e-6 * unit:  # the next would be about its square
                break
        out[k] = side * _at_angle(d, shape[k], own, 1.0)[1]
    return out


@Routine
@summing_kernel
def _half_moments(power: float, params: Vector, _: Helpers, moments: Vector) -> float:
    """The nodes are squared, which smooths the power's corner at zero."""
    shape = params[0]
    width = math.acosh(1 + (_FALL + 2 * power) / shape)
    for side in range(2):
        skew = params[1] if side else -params[1]
        total = 0.0
        for q in range(2 * len(_NODES)):
            node = (_NODES[q // 2] + q % 2) / 2
            height, z, _mixing = _at_angle(width * node * node, shape, skew, 1.0)
            total += _WEIGHTS[q // 2] * node * height * exp(power * log(abs(z)))
        moments[side] = width * total
    return 0.0


@kernel
def _score_at_node(node: int, shape: float, skew: float) -> tuple[float, float]:
    """The normal score, and its slope along the cells."""
    z = _UNIT * math.sinh(node * _CELL)
    tail = max(math.exp(_log_tail(z, shape, skew)[0]), LEAST_PROBABILITY)
    score = normal.quantile(tail)
    for _ in range(2):  # steps of Newton's
        density = normal.DENSITY_AT_ZERO * math.exp(-(score**2) / 2)
        score -= (math.erfc(-score / math.sqrt(2)) / 2 - tail) / density
    by_z = math.exp(_log_density_at(z, shape, skew)[0]) / density
    slope = by_z * _UNIT * _CELL * math.cosh(node * _CELL)
    return score if z < 0 else -score, slope if tail > LEAST_PROBABILITY else 0.0


@Routine
@kernel
def _scores(z: Vector, params: Vector, _: Helpers, scores: Vector, slopes: Matrix) -> float:
    """Interpolate by cubics, since an integral for each day would be slow."""
    place = np.empty(len(z))
    first = last = 0
    for t in range(len(z)):
        place[t] = min(max(asinh(z[t] / _UNIT) / _CELL, -_MOST_CELLS), _MOST_CELLS)
    for t in range(len(z)):
        first = min(first, math.floor(place[t]))
        last = max(last, math.floor(place[t]))
    value = np.empty(last - first + 3)
    slope = np.empty(len(value))
    for j in range(len(value)):
        value[j], slope[j] = _score_at_node(first + j, params[0], params[1])
    for t in range(len(z)):
        j = int(place[t] - first)
        share = place[t] - first - j
        rise = value[j + 1] - value[j]
        cubic = slope[j] + slope[j + 1] - 2 * rise
        square = rise - slope[j] - cubic
        scores[t] = value[j] + share * (slope[j] + share * (square + share * cubic))
        rate = slope[j] + share * (2 * square + 3 * share * cubic)
        slopes[0, t] = rate / (_CELL * math.sqrt(_UNIT**2 + z[t] ** 2))
    return 0.0


@dataclass(frozen=True, eq=False)
class Nig:
    """The `Distribution` at given values."""

    shape: Floats
    skew: Floats

    def _each(self, function: Callable[..., Floats], x: Any) -> Floats:
        arrays = np.broadcast_arrays(x, self.shape, self.skew)
        out = function(*(np.array(each, float, order="C").ravel() for each in arrays))
        return out.reshape(out.shape[:-1] + arrays[0].shape)

    def lower_tails(self, z: Any) -> Floats:
        """P(Z ≤ z), E[Z; Z ≤ z] and E[W - 1; Z ≤ z], along a new first axis."""
        return self._each(_lower_tails, z)

    def excess_mixing(self, z: Any) -> Floats:
        """E[W - 1 | Z = z]."""
        return self._each(_at_points, z)[1]

    def logpdf(self, z: Any) -> Floats:
        return self._each(_at_points, z)[0]

    def cdf(self, z: Any) -> Floats:
        return self.lower_tails(z)[0]

    def quantile(self, p: Floats) -> Floats:
        return self._each(_quantiles, p)

    def partial_mean(self, z: Any) -> Floats:
        return self.lower_tails(z)[1]

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        mixing = rng.wald(1.0, self.shape, size)
        noise = np.sqrt(mixing * (1 - self.skew**2)) * rng.standard_normal(size)
        return self.skew * np.sqrt(self.shape) * (mixing - 1) + noise


class NormalInverseGaussian(ErrorLaw):
    """A smaller shape gives heavier tails, and a negative skew a longer left one."""

    names = ("shape", "skew")
    density = _density
    half_moments = _half_moments
    scores = _scores

    def priors(self, prior: Declare, **skew_options: Any) -> list[Any]:
        """Declare the parameters. A joint law gives the dims of its skews."""
        shape = prior("shape", pm.LogNormal, math.log(2), 1.2, lower=SMALLEST, start=2)
        bounds = {"lower": -_MOST_SKEW, "upper": _MOST_SKEW}
        skew = prior("skew", pm.Normal, 0, 0.3, start=0, **bounds, **skew_options)
        return [shape, skew]

    def at(self, *values: Any) -> Nig:
        return Nig(*values)
