"""The normal scores of normal inverse Gaussian errors, with their gradients.

An integral for each day would be slow. The scores are found on an even grid of asinh(z / `_UNIT`),
along which they are nearly straight, and interpolated by cubics.
"""

import math

import numpy as np

from .._numba import normal
from .._numba.compiled import kernel, row
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Stack
from .nig_kernels import STEP, log_density_at, log_tail
from .scores import MAX_SCORE, pull_scores

_UNIT, _CELL = 0.5, 0.04
_MOST_CELLS = 300  # on each side of zero, which reach 40,000 standard deviations
_LEAST_LOG_TAIL = math.log(math.erfc(MAX_SCORE / math.sqrt(2)) / 2)


@kernel
def _table(shape: float, skew: float, first: int, nodes: int) -> Floats:
    """By node: the score, and its slope along the cells."""
    table = np.empty((nodes, 2))
    for j in range(nodes):
        x = (first + j) * _CELL
        z = _UNIT * math.sinh(x)
        log_mass = log_tail(z, shape, skew)[0]
        tail = math.exp(max(log_mass, _LEAST_LOG_TAIL))
        score = normal.quantile(tail)
        for _ in range(2):  # steps of Newton's
            density = normal.DENSITY_AT_ZERO * math.exp(-(score**2) / 2)
            score -= (math.erfc(-score / math.sqrt(2)) / 2 - tail) / density
        slope = math.exp(log_density_at(z, shape, skew)[0]) / density * _UNIT * math.cosh(x)
        table[j, 0] = score if z < 0 else -score
        table[j, 1] = slope * _CELL if log_mass > _LEAST_LOG_TAIL else 0.0
    return table


@kernel
def _interpolate(table: Floats, place: Floats, value: Floats, slope: Floats) -> None:
    for t in range(len(place)):
        j = int(place[t])
        share, rise = place[t] - j, table[j + 1, 0] - table[j, 0]
        cubic = table[j, 1] + table[j + 1, 1] - 2 * rise
        square = rise - table[j, 1] - cubic
        value[t] = table[j, 0] + share * (table[j, 1] + share * (square + share * cubic))
        slope[t] = table[j, 1] + share * (2 * square + 3 * share * cubic)


@Operation
@kernel
def nig_scores(z: Matrix, params: Matrix, with_slopes: int) -> tuple[Matrix, Stack]:
    """The scores by day and series, NaN at a gap; and their slopes in the shape, skew and z."""
    days, n = z.shape
    scores, slopes = np.empty((days, n)), np.empty((n, 3 * with_slopes, days))
    place, score, rate = np.empty(days), np.empty(days), np.empty(days)
    for i in range(n):
        shape, skew, first, last = row(params, i)[0], row(params, i)[1], 0, 0
        for t in range(days):
            cells = 0.0 if math.isnan(z[t, i]) else math.asinh(z[t, i] / _UNIT) / _CELL
            place[t] = min(max(cells, -_MOST_CELLS), _MOST_CELLS)
            first, last = min(first, math.floor(place[t])), max(last, math.floor(place[t]))
        for t in range(days):
            place[t] -= first
        nodes = last - first + 3
        _interpolate(_table(shape, skew, first, nodes), place, score, rate)
        for t in range(days):
            scores[t, i] = math.nan if math.isnan(z[t, i]) else score[t]
        if not with_slopes:
            continue
        for t in range(days):
            slope = rate[t] / (_CELL * math.sqrt(_UNIT**2 + z[t, i] ** 2))
            slopes[i, 2, t] = 0.0 if math.isnan(slope) else slope
        for j, (by_shape, by_skew) in enumerate(((STEP * shape, 0.0), (0.0, STEP))):
            above = _table(shape + by_shape, skew + by_skew, first, nodes)
            below = _table(shape - by_shape, skew - by_skew, first, nodes)
            _interpolate((above - below) / (2 * (by_shape + by_skew)), place, slopes[i, j], rate)
    return scores, slopes


@nig_scores.gradient
@kernel
def nig_scores_gradient(
    z: Matrix, params: Matrix, with_slopes: int, result: tuple[Matrix, Stack], scores_bar: Matrix
) -> tuple[Matrix, Matrix]:
    """The gradients in z and in the parameters."""
    return pull_scores(params, result[1], scores_bar)
