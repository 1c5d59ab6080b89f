"""The error law of a symmetric family, perhaps skewed as by Fernández and Steel.

Skewing the kernel k(x) by xi gives y the density k(y / xi) above zero and k(y * xi) below. The
error is z = (y - m) / s, where m and s are the mean and the standard deviation of y. In the
compiled part, `params` holds the family's shape parameters, and then xi if the law is skewed.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from .._numba import normal
from .._numba.compiled import Routine, call, kernel, summing_kernel
from .._numba.elementary import exp, log
from .._pymc.graphs import backend
from ..arrays import Floats, Matrix, Vector
from ..parameters import Declare
from .base import ErrorLaw
from .derived import derived_routine
from .family import Family
from .kernels import Helpers, nudged, unit_rule
from .scores import LEAST_PROBABILITY, MAX_SCORE

# For half moments: double-exponential quadrature rules on (0, inf) and on (0, 1).
_TAU = np.arange(-3.0, 8.1, 0.2)
_LOG_NODES = _TAU - np.exp(-_TAU) + np.exp(_TAU - 5)
_NODES = np.exp(_LOG_NODES)
_WEIGHTS = 0.2 * _NODES * (1 + np.exp(-_TAU) + np.exp(_TAU - 5))
_SIGMA = np.arange(-2.875, 2.9, 0.25)
_SHARES = 1 / (1 + np.exp(np.pi * np.sinh(_SIGMA)))
_SHARE_WEIGHTS = 0.25 * np.pi * np.cosh(_SIGMA) * _SHARES * (1 - _SHARES)

# For normal scores: an even grid of log x, and a Gauss-Legendre rule for each of its cells.
_CELL = 0.1
_BELOW = 14.0  # the reach of the grid below the standard deviation, in logs
_ABOVE = 4.0  # its least reach above
_FALL = 25.0  # a cell is integrated until the log of its integrand has fallen by this much
_ORDER = 12
_CELL_NODES, _CELL_WEIGHTS = unit_rule(_ORDER)


class TwoPiece:
    """The `Distribution` of a family at these values of its shape parameters and of xi."""

    def __init__(self, family: Family, shape: tuple[Any, ...], xi: Any) -> None:
        xp = backend(xi, *shape)
        log_mass, first, second = (family.log_moment(k, *shape) for k in range(3))
        self._family = family
        self._shape = shape
        self._xi = xi
        self._size = xp.exp(first - log_mass)  # E|x|
        self._m = self._size * (xi - 1 / xi)
        self._s = xp.sqrt(xp.exp(second - log_mass) * (xi**2 - 1 + xi**-2) - self._m**2)
        self._log_constant = xp.log(self._s / (xi + 1 / xi)) - log_mass
        self._below = 1 / (1 + xi**2)  # P(y < 0)

    def _side_and_distance(self, z: Any) -> tuple[Any, Any]:
        y = self._m + self._s * z
        left = y < 0
        return left, y * backend(y).where(left, -self._xi, 1 / self._xi)

    def logpdf(self, z: Any, smoothing: Any = None) -> Any:
        """The log density. In a graph, its slope falls to zero within `smoothing` of a cusp."""
        x = self._side_and_distance(z)[1]
        if smoothing is not None and (cusp := self._family.has_cusp(*self._shape)) is not False:
            floor = 1e-200 + pt.switch(cusp, (smoothing * self._s) ** 2, 0.0)
            share = disconnected_grad(x * x / pt.maximum(x * x, floor))
            held = disconnected_grad(x)
            x = held + share * (x - held)  # the same value, with that share of the gradient
        return self._log_constant + self._family.log_kernel(x, *self._shape)

    def cdf(self, z: Any) -> Floats:
        left, distance = self._side_and_distance(z)
        tail = self._family.tail(distance, 0, *self._shape)
        return np.where(left, self._below * tail, 1 - (1 - self._below) * tail)

    def quantile(self, p: Floats) -> Floats:
        left = p < self._below
        share = np.where(left, p / self._below, (1 - p) / (1 - self._below))
        distance = self._family.tail_inverse(np.minimum(share, 1), *self._shape)
        return (np.where(left, -distance / self._xi, distance * self._xi) - self._m) / self._s

    def partial_mean(self, z: Any) -> Floats:
        left, distance = self._side_and_distance(z)
        moment = self._size * self._family.tail(distance, 1, *self._shape)
        shift = self._m * self._family.tail(distance, 0, *self._shape) if self._m.any() else 0
        below = self._below * (-moment / self._xi - shift)
        above = (1 - self._below) * (moment * self._xi - shift)
        return np.where(left, below, -above) / self._s

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        y = self._family.magnitudes(rng, size, *self._shape)
        y *= np.where(rng.random(size) < self._below, -1 / self._xi, self._xi)
        return (y - self._m) / self._s


@kernel
def _evaluated(routine: int, x: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """The values of a family's `log_kernel` or `log_moment` at each x, and their slopes."""
    value = np.empty(len(x))
    slope = np.empty(len(x))
    call(routine, (x, x, shape, 0.0, value, slope, np.zeros(len(shape))))
    return value, slope


@kernel
def _constants(params: Floats, law: Helpers) -> tuple[Floats, float, float, float, float]:
    """The shape parameters, xi, m, s, and the log of the integral of k(x) over x > 0."""
    shape = params[: len(params) - law.skewed]
    xi = params[-1] if law.skewed else 1.0
    logs = _evaluated(law.log_moment, np.array((0.0, 1.0, 2.0)), shape)[0]
    m = math.exp(logs[1] - logs[0]) * (xi - 1 / xi)
    square = math.exp(logs[2] - logs[0]) * (xi**2 - 1 + 1 / xi**2)
    return shape, xi, m, math.sqrt(square - m * m), logs[0]


@Routine
@summing_kernel
def _half_moments(power: float, params: Vector, law: Helpers, moments: Vector) -> float:
    shape, skew, mean, s, log_mass = _constants(params, law)
    whole = math.exp(_evaluated(law.log_moment, np.array((power,)), shape)[0][0])
    factor = math.exp(-log_mass) / (skew + 1 / skew) / s**power
    if not law.skewed:
        moments[0] = moments[1] = factor * whole
        return 0.0

    # Worked for a skew to the right. What has a closed form is taken out of each infinite
    # integral, so that the rest decays fast however heavy the tail.
    xi = max(skew, 1 / skew)
    m = abs(mean)
    n = len(_NODES)
    x = np.empty(2 * n + len(_SHARES))
    for i in range(n):
        x[i] = s * _NODES[i]
        x[n + i] = s * _NODES[i] + m / xi
    for i in range(len(_SHARES)):
        x[2 * n + i] = m / xi * (1 - _SHARES[i])
    k = _evaluated(law.log_kernel, x, shape)[0]
    beyond = opposite = whole
    between = 0.0
    log_s = math.log(s)
    for i in range(n):
        raised = exp(power * (log_s + _LOG_NODES[i]))
        height = exp(k[i])
        beyond += s * _WEIGHTS[i] * raised * (exp(k[n + i]) - height)
        opposite += s * _WEIGHTS[i] * (exp(power * log(x[i] + m * xi)) - raised) * height
    for i in range(len(_SHARES)):
        between += _SHARE_WEIGHTS[i] * exp(power * log(_SHARES[i]) + k[2 * n + i])
    long = 1 if skew >= 1 else 0
    moments[long] = factor * beyond * xi ** (power + 1)
    moments[1 - long] = factor * (between * m ** (power + 1) + opposite / xi ** (power + 1))
    return 0.0


@summing_kernel
def _tail_table(params: Floats, law: Helpers, first: float, cells: int) -> Floats:
    """By node: the log of the share beyond it, and its first two derivatives along the cells.

    Interpolating that log is good to about 1e-8. It is far quicker than incomplete beta or gamma
    functions, which would not give the slopes in the shape either.
    """
    shape, _, _, _, log_mass = _constants(params, law)
    x = np.empty(cells + 1)
    for j in range(cells + 1):
        x[j] = exp(first + j * _CELL)
    height, slope = _evaluated(law.log_kernel, x, shape)
    width = np.empty(cells + 1)
    points = np.empty((cells + 1) * _ORDER)
    for j in range(cells + 1):
        slope[j] = 1 + slope[j] * x[j]  # of log(x * k(x)) in log x, which only ever falls
        width[j] = _FALL / max(-slope[j], _FALL / _CELL if j < cells else 0.5)
        for q in range(_ORDER):
            points[j * _ORDER + q] = x[j] * exp(width[j] * _CELL_NODES[q])
    values = _evaluated(law.log_kernel, points, shape)[0]
    table = np.empty((cells + 1, 3))
    ratio = 0.0  # the mass beyond a node over x * k(x) there
    for j in range(cells, -1, -1):
        ratio *= exp(height[min(j + 1, cells)] - height[j] + _CELL)
        for q in range(_ORDER):
            at = j * _ORDER + q
            ratio += width[j] / x[j] * _CELL_WEIGHTS[q] * points[at] * exp(values[at] - height[j])
        table[j, 0] = log(ratio) + first + j * _CELL + height[j] - log_mass
        table[j, 1] = -_CELL / ratio
        table[j, 2] = table[j, 1] * (_CELL * slope[j] - table[j, 1])
    return table


@kernel
def _log_tails(table: Floats, place: Floats) -> tuple[Floats, Floats]:
    """Interpolate by quintics at each place along the cells, and give the slope in log x too."""
    c = np.empty((len(table) - 1, 6))
    for j in range(len(c)):
        c[j, 0] = table[j, 0]
        c[j, 1] = table[j, 1]
        c[j, 2] = table[j, 2] / 2
        gap = table[j + 1, 0] - c[j, 0] - c[j, 1] - c[j, 2]
        turn = table[j + 1, 1] - c[j, 1] - table[j, 2]
        bend = (table[j + 1, 2] - table[j, 2]) / 2
        c[j, 3] = 10 * gap - 4 * turn + bend
        c[j, 4] = 7 * turn - 15 * gap - 2 * bend
        c[j, 5] = 6 * gap - 3 * turn + bend
    value = np.empty(len(place))
    slope = np.empty(len(place))
    for t in range(len(place)):
        if place[t] > 0:
            j = min(int(place[t]), len(c) - 1)
            share = place[t] - j
            total = rate = 0.0
            for k in range(5, -1, -1):
                rate = rate * share + total
                total = total * share + c[j, k]
            value[t] = total
            slope[t] = rate / _CELL
        else:  # so near zero, it is proportional to x
            value[t] = slope[t] = c[0, 1] / _CELL * math.exp(place[t] * _CELL)
    return value, slope


@Routine
@kernel
def _scores(z: Vector, params: Vector, law: Helpers, scores: Vector, slopes: Matrix) -> float:
    """Fill the slopes in the parameters too, since the tables are but a part of the work."""
    shape, xi, m, s, _ = _constants(params, law)
    days = len(z)
    first = math.log(s) - _BELOW
    log_xi = math.log(xi)
    y = np.empty(days)
    place = np.empty(days)
    for t in range(days):
        y[t] = m + s * z[t]
        y[t] = y[t] if y[t] else 1e-100
        log_x = log(abs(y[t])) + (log_xi if y[t] < 0 else -log_xi)
        place[t] = min((log_x - first) / _CELL, 4 * _BELOW / _CELL)
    farthest = (_BELOW + _ABOVE) / _CELL
    for t in range(days):
        farthest = place[t] if place[t] > farthest else farthest
    cells = int(farthest + 1 / _CELL)
    tail, rate = _log_tails(_tail_table(params, law, first, cells), place)

    below = 1 / (1 + xi * xi)
    for t in range(days):
        tail[t] = max(exp(tail[t]) * (below if y[t] < 0 else 1 - below), LEAST_PROBABILITY)
        scores[t] = normal.quantile(tail[t])
    by_log_tail = np.empty(days)
    erfc = np.empty(days)
    for t in range(days):  # apart, since it would keep the next loop from vectorising
        erfc[t] = math.erfc(-scores[t] / math.sqrt(2))
    for t in range(days):  # a step of Newton's
        side = 1.0 if y[t] < 0 else -1.0
        guess = scores[t]
        score = guess - (erfc[t] / 2 - tail[t]) * exp(guess**2 / 2) / normal.DENSITY_AT_ZERO
        scores[t] = side * max(score, -MAX_SCORE)
        slope = side * tail[t] * exp(score**2 / 2) / normal.DENSITY_AT_ZERO
        by_log_tail[t] = slope if tail[t] > LEAST_PROBABILITY else 0.0
        slopes[0, t] = by_log_tail[t] * rate[t] / y[t] * s

    for j in range(len(slopes) - 1):
        own = slopes[1 + j]
        for side in (-1.0, 1.0):
            moved, weight = nudged(params, j, side)
            _, _, moved_m, moved_s, _ = _constants(moved, law)
            for t in range(days):
                own[t] += weight * slopes[0, t] / s * (moved_m + moved_s * z[t])
            if j < len(shape):
                log_tail = _log_tails(_tail_table(moved, law, first, cells), place)[0]
                for t in range(days):
                    own[t] += weight * by_log_tail[t] * log_tail[t]
        if j == len(shape):  # xi also stretches each side, and shares the mass between them
            for t in range(days):
                by_log_xi = rate[t] - 2 * (1 - below) if y[t] < 0 else 2 * below - rate[t]
                own[t] += by_log_tail[t] * by_log_xi / xi
    return float(len(params))


class TwoPieceLaw(ErrorLaw):
    """The law of a `Family`. If it is skewed, a `skew` below 1 makes the left tail the longer."""

    half_moments = _half_moments
    scores = _scores

    def __init__(self, family: Family, skewed: bool) -> None:
        self.family = family
        self.skewed = skewed
        self.names = (*family.names, "skew") if skewed else family.names

    def priors(self, prior: Declare) -> list[Any]:
        values = self.family.priors(prior)
        if self.skewed:
            values.append(prior("skew", pm.LogNormal, 0, 0.3, lower=0, start=1))
        return values

    def at(self, *values: Any) -> TwoPiece:
        if self.skewed:
            return TwoPiece(self.family, values[:-1], values[-1])
        return TwoPiece(self.family, values, np.ones(()))

    def smoothed_logpdf(self, z: Any, smoothing: Any, *values: Any) -> Any:
        return self.at(*values).logpdf(z, smoothing)

    @cached_property
    def helpers(self) -> Helpers:
        family = self.family
        count = len(family.names)
        log_kernel: Any = derived_routine(lambda x, _, *shape: family.log_kernel(x, *shape), count)
        log_moment: Any = derived_routine(lambda x, _, *shape: family.log_moment(x, *shape), count)
        return Helpers(log_kernel, log_moment, int(self.skewed))
