"""The normal scores of standardised errors, under any `Family`, with their gradients.

A law gives its kernel k(x) alone. The share of its mass beyond x is integrated cell by cell over
an even grid of log x, and its log is interpolated. That is good to about 1e-8, and far quicker
than incomplete beta or gamma functions, which would not give the slopes in the shape either.
"""

import math

import numpy as np

from .._numba import normal
from .._numba.compiled import call, kernel, row, summing_kernel
from .._numba.elementary import exp, log
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Stack
from .kernels import Routines, standardising_constants

# A probability of 6e-300. A return that its margin finds even less likely is taken to lie there.
MAX_SCORE = 37.0
_STEP = 0.1
_BELOW, _ABOVE = 14.0, 4.0  # the least reach of the grid around the standard deviation, in logs
_FALL = 25.0  # a cell is integrated until the log of its integrand has fallen by this much
_ORDER = 12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_LEAST_PROBABILITY = math.erfc(MAX_SCORE / math.sqrt(2)) / 2
_SHAPE_STEP = 1e-5


@summing_kernel
def _tail_table(law: Routines, shape: Floats, first: float, cells: int) -> Floats:
    """By node: the log of the share beyond it, and its first two derivatives along the cells."""
    address, unused = law.kernel, np.zeros(len(shape))
    x, height, slope = np.empty(cells + 1), np.empty(cells + 1), np.empty(cells + 1)
    for j in range(cells + 1):
        x[j] = exp(first + j * _STEP)
    call(address, (x, shape, 0.0, height, slope, unused))
    width, points = np.empty(cells + 1), np.empty((cells + 1) * _ORDER)
    for j in range(cells + 1):
        slope[j] = 1 + slope[j] * x[j]  # of log(x * k(x)) in log x, which only ever falls
        width[j] = _FALL / max(-slope[j], _FALL / _STEP if j < cells else 0.5)
        for q in range(_ORDER):
            points[j * _ORDER + q] = x[j] * exp(width[j] * _NODES[q])
    values = np.empty(len(points))
    call(address, (points, shape, 0.0, values, np.empty(len(points)), unused))
    log_mass = call(law.log_moment, (0.0, shape, unused))
    table, ratio = np.empty((cells + 1, 3)), 0.0  # the mass beyond a node over x * k(x) there
    for j in range(cells, -1, -1):
        ratio *= exp(height[min(j + 1, cells)] - height[j] + _STEP)
        for q in range(_ORDER):
            at = j * _ORDER + q
            ratio += width[j] / x[j] * _WEIGHTS[q] * points[at] * exp(values[at] - height[j])
        table[j, 0] = log(ratio) + first + j * _STEP + height[j] - log_mass
        table[j, 1] = -_STEP / ratio
        table[j, 2] = table[j, 1] * (_STEP * slope[j] - table[j, 1])
    return table


@kernel
def _log_tails(table: Floats, place: Floats, value: Floats, slope: Floats) -> None:
    """Interpolate by quintics at each place along the cells, and fill the slope in log x too."""
    c = np.empty((len(table) - 1, 6))
    for j in range(len(c)):
        c[j, 0], c[j, 1], c[j, 2] = table[j, 0], table[j, 1], table[j, 2] / 2
        gap = table[j + 1, 0] - c[j, 0] - c[j, 1] - c[j, 2]
        turn, bend = table[j + 1, 1] - c[j, 1] - table[j, 2], (table[j + 1, 2] - table[j, 2]) / 2
        c[j, 3], c[j, 4] = 10 * gap - 4 * turn + bend, 7 * turn - 15 * gap - 2 * bend
        c[j, 5] = 6 * gap - 3 * turn + bend
    for t in range(len(place)):
        if place[t] > 0:
            j = min(int(place[t]), len(c) - 1)
            share, total, rate = place[t] - j, 0.0, 0.0
            for k in range(5, -1, -1):
                total, rate = total * share + c[j, k], rate * share + total
            value[t], slope[t] = total, rate / _STEP
        else:  # so near zero, it is proportional to x
            value[t] = slope[t] = c[0, 1] / _STEP * math.exp(place[t] * _STEP)


@kernel
def _scores(law: Routines, params: Floats, z: Floats, scores: Floats, slopes: Floats) -> None:
    """Fill the score of each z.

    Unless `slopes` is empty, its rows get the scores' slopes in each of `params`, and then in z.
    """
    skewed, constants, days = law.skewed, standardising_constants(law, params), len(z)
    shapes, xi = len(params) - skewed, params[-1] if skewed else 1.0
    m, s, shape = constants[0, -1], constants[1, -1], params[:shapes].copy()
    y, place, tail, rate = np.empty(days), np.empty(days), np.empty(days), np.empty(days)
    first, farthest, log_xi = math.log(s) - _BELOW, (_BELOW + _ABOVE) / _STEP, math.log(xi)
    for t in range(days):
        y[t] = m + s * z[t]
        y[t] = y[t] if y[t] else 1e-100
        place[t] = (log(abs(y[t])) + (log_xi if y[t] < 0 else -log_xi) - first) / _STEP
        place[t] = min(place[t], 4 * _BELOW / _STEP)
    for t in range(days):
        farthest = place[t] if place[t] > farthest else farthest
    cells, below = int(farthest + 1 / _STEP), 1 / (1 + xi * xi)
    _log_tails(_tail_table(law, shape, first, cells), place, tail, rate)

    for t in range(days):
        tail[t] = max(exp(tail[t]) * (below if y[t] < 0 else 1 - below), _LEAST_PROBABILITY)
        scores[t] = normal.quantile(tail[t])
    erfc = np.empty(days)
    for t in range(days):
        erfc[t] = math.erfc(-scores[t] / math.sqrt(2))
    for t in range(days):  # a step of Newton's; and `tail` becomes the slope in its own log
        side, guess = 1.0 if y[t] < 0 else -1.0, scores[t]
        score = guess - (erfc[t] / 2 - tail[t]) * exp(guess**2 / 2) / normal.DENSITY_AT_ZERO
        scores[t] = side * max(score, -MAX_SCORE)
        slope = side * tail[t] * exp(score**2 / 2) / normal.DENSITY_AT_ZERO
        tail[t] = slope if tail[t] > _LEAST_PROBABILITY else 0.0
    if not len(slopes):
        return

    for j in range(len(params)):
        for t in range(days):
            slopes[j, t] = rate[t] / y[t] * (constants[0, j] + z[t] * constants[1, j])
    for t in range(days):
        slopes[len(params), t] = tail[t] * rate[t] / y[t] * s
    for t in range(days if skewed else 0):
        by_log_xi = rate[t] - 2 * (1 - below) if y[t] < 0 else 2 * below - rate[t]
        slopes[shapes, t] += by_log_xi / xi
    for j in range(shapes):
        for step in (-_SHAPE_STEP * params[j], _SHAPE_STEP * params[j]):
            shape[j] = params[j] + step
            _log_tails(_tail_table(law, shape, first, cells), place, y, rate)
            for t in range(days):
                slopes[j, t] += y[t] * (0.5 / step)
        shape[j] = params[j]
    for j in range(len(params)):
        for t in range(days):
            slopes[j, t] *= tail[t]


@Operation
@kernel
def error_scores(
    z: Matrix, params: Matrix, law: Routines, with_slopes: int
) -> tuple[Matrix, Stack]:
    """The score of each z, by day and series, with NaN at a gap; and the slopes of `_scores`."""
    (days, n), size = z.shape, params.shape[1] + 1
    scores, slopes = np.empty((days, n)), np.empty((n, size * with_slopes, days))
    error, score = np.empty(days), np.empty(days)
    for i in range(n):
        for t in range(days):
            error[t] = 0.0 if math.isnan(z[t, i]) else z[t, i]
        _scores(law, row(params, i), error, score, slopes[i])
        for t in range(days):
            scores[t, i] = math.nan if math.isnan(z[t, i]) else score[t]
    return scores, slopes


@summing_kernel
def pull_scores(params: Floats, slopes: Floats, scores_bar: Floats) -> tuple[Floats, Floats]:
    """Turn the gradient of the scores into those of z and of the parameters."""
    z_bar, params_bar = np.empty(scores_bar.shape), np.zeros_like(params)
    for i in range(z_bar.shape[1]):
        for t in range(len(z_bar)):
            z_bar[t, i] = scores_bar[t, i] * slopes[i, -1, t]
            for j in range(params.shape[1]):
                params_bar[i % len(params), j] += scores_bar[t, i] * slopes[i, j, t]
    return z_bar, params_bar


@error_scores.gradient
@kernel
def error_scores_gradient(
    z: Matrix,
    params: Matrix,
    law: Routines,
    with_slopes: int,
    result: tuple[Matrix, Stack],
    scores_bar: Matrix,
) -> tuple[Matrix, Matrix]:
    """The gradients in z and in the parameters. That of the scores is 0 at a gap."""
    return pull_scores(params, result[1], scores_bar)
