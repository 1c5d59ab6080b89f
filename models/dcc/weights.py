"""The weights of the correlation recursion, entry by entry, from its parameters.

    Q[t + 1] = INTERCEPT + NEWS * zz' + FALLS * nn' + MEMORY * Q[t],   Q[0] = LONG_RUN

A symmetric matrix is kept as its lower triangle, each row padded with zeros to whole lanes, and
`weights` holds the five matrices one after another. A sixth, CORRECTED, is the identity under
Aielli's correction, where z is first multiplied by the root of Q's diagonal, and otherwise zero.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel, row
from .._numba.lanes import WIDTH, aligned, inner
from ..arrays import Floats, Matrix, Vector

INTERCEPT, NEWS, FALLS, MEMORY, LONG_RUN, CORRECTED, MATRICES = range(7)
_LOADS = (-1.0, -0.5, -1.0)  # of a, g and b on the intercept's diagonal


class Correlations(NamedTuple):
    """The parameters. A weight has no entry, one for all series, or one for each.

    `matrix` is the intercept scaled to a unit diagonal. The long-run correlation follows from it,
    and is the same matrix unless the model is asymmetric or generalized. `corrected` has an entry
    under Aielli's correction, and is otherwise empty.
    """

    a: Vector
    g: Vector
    b: Vector
    matrix: Matrix
    corrected: Vector = np.empty(0)


@inner(inline=True)
def row_at(i: int) -> int:
    """Where a row of a triangle starts; for i = n, the triangle's length."""
    return WIDTH * (i // WIDTH + 1) * (i // WIDTH * (WIDTH // 2) + i % WIDTH)


@inner(inline=True)
def is_corrected(weights: Floats, n: int) -> bool:
    """Whether the recursion is Aielli's."""
    return weights[CORRECTED * row_at(n)] > 0


@inlined
def joint_falls(correlation: float) -> tuple[float, float]:
    """Give E[min(x, 0) min(y, 0)] for standard normal x and y, and its slope."""
    rho = min(max(correlation, -1.0), 1.0)
    slope = math.acos(-rho) / (2 * math.pi)
    return rho * slope + math.sqrt(1 - rho * rho) / (2 * math.pi), slope


@kernel
def _roots(c: Correlations) -> Floats:
    """The square roots of the diagonals of the first four matrices."""
    roots = np.zeros((LONG_RUN, len(c.matrix)))
    for i in range(len(c.matrix)):
        rest = 1.0
        for k, weight in enumerate((c.a, c.g, c.b)):
            if len(weight):
                rest += _LOADS[k] * row(weight, i)
                roots[NEWS + k, i] = math.sqrt(row(weight, i))
        roots[INTERCEPT, i] = math.sqrt(max(rest, 0.0))
    return roots


@kernel
def find_weights(c: Correlations) -> Floats:
    """Give the weights."""
    n = len(c.matrix)
    size = row_at(len(c.matrix))
    roots = _roots(c)
    weights = aligned(MATRICES * size)
    for i in range(n):
        for j in range(i + 1):
            at = row_at(i) + j
            rho = c.matrix[i, j] if j < i else 1.0
            for kind in range(LONG_RUN):
                weights[kind * size + at] = roots[kind, i] * roots[kind, j]
            weights[at] *= rho
            decay = 1 - weights[NEWS * size + at] - weights[MEMORY * size + at]
            # Newton's method, which cannot fail: the intercept is concave and rising in rho.
            for _ in range(50 if j < i and (len(c.a) > 1 or len(c.g)) else 0):
                falls, slope = joint_falls(rho)
                excess = decay * rho - weights[FALLS * size + at] * falls - weights[at]
                if abs(excess) < 1e-15:
                    break
                rho -= excess / (decay - weights[FALLS * size + at] * slope)
            weights[LONG_RUN * size + at] = rho
        weights[CORRECTED * size + row_at(i) + i] = len(c.corrected)
    return weights


@kernel
def pull_weights(c: Correlations, weights: Floats, bar: Floats, out: Correlations) -> None:
    """Add to `out` the gradient that comes from `bar`, that of the weights, which it overwrites."""
    n = len(c.matrix)
    size = row_at(len(c.matrix))
    roots = _roots(c)
    roots_bar = np.zeros((LONG_RUN, n))
    for i in range(n):
        for j in range(i + 1):
            at = row_at(i) + j
            unit = c.matrix[i, j] if j < i else 1.0
            if j < i:
                rho = weights[LONG_RUN * size + at]
                falls, slope = joint_falls(rho) if len(c.g) else (0.0, 0.0)
                decay = 1 - weights[NEWS * size + at] - weights[MEMORY * size + at]
                share = bar[LONG_RUN * size + at] / (decay - weights[FALLS * size + at] * slope)
                for kind, factor in enumerate((1.0, rho, falls, rho)):
                    bar[kind * size + at] += share * factor
                out.matrix[i, j] += bar[at] * roots[INTERCEPT, i] * roots[INTERCEPT, j]
            bar[at] *= unit
            for kind in range(LONG_RUN):
                roots_bar[kind, i] += bar[kind * size + at] * roots[kind, j]
                roots_bar[kind, j] += bar[kind * size + at] * roots[kind, i]
    for i in range(n):
        rest_bar = roots_bar[INTERCEPT, i] / (2 * roots[INTERCEPT, i])
        for k, weight_bar in enumerate((out.a, out.g, out.b)):
            if len(weight_bar):
                own = roots_bar[NEWS + k, i] / (2 * roots[NEWS + k, i])
                weight_bar[i % len(weight_bar)] += own + _LOADS[k] * rest_bar
