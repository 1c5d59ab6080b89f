"""The weights of the correlation recursion, entry by entry, from its parameters.

    Q[t + 1] = INTERCEPT + NEWS * zz' + FALLS * nn' + MEMORY * Q[t],   Q[0] = LONG_RUN

`theta` holds a, g and b, each with `count` entries (0, 1 or one for each series; g only if
asymmetric), and then the intercept scaled to a unit diagonal. The long-run correlation follows
from those, and is the same matrix unless the model is asymmetric or generalized.

A symmetric matrix is kept as its lower triangle, each row padded with zeros to whole lanes, and
`weights` holds the five matrices one after another.
"""

import math

import numpy as np

from .._numba.compiled import inlined, integer_at, kernel
from .._numba.lanes import WIDTH, aligned, inner
from ..arrays import Floats, Integers
from ..kernels.posterior import bounds_routine

INTERCEPT, NEWS, FALLS, MEMORY, LONG_RUN, MATRICES = range(6)
Shape = tuple[int, int, int]  # series, count, asymmetric
_LOADS = (-1.0, -0.5, -1.0)  # of a, g and b on the intercept's diagonal


@inner(inline=True)
def row_at(i: int) -> int:
    """Where a row of a triangle starts; for i = n, the triangle's length."""
    return WIDTH * (i // WIDTH + 1) * (i // WIDTH * (WIDTH // 2) + i % WIDTH)


@inlined
def joint_falls(correlation: float) -> tuple[float, float]:
    """Give E[min(x, 0) min(y, 0)] for standard normal x and y, and its slope."""
    rho = min(max(correlation, -1.0), 1.0)
    slope = math.acos(-rho) / (2 * math.pi)
    return rho * slope + math.sqrt(1 - rho * rho) / (2 * math.pi), slope


@inner()
def _slot(shape: Shape, kind: int, series: int) -> int:
    """The place in theta of a series' weight of this kind, or -1 if the model lacks it."""
    _, count, asymmetric = shape
    if not count or (kind == FALLS and not asymmetric):
        return -1
    return count * (kind - NEWS - (kind == MEMORY and not asymmetric)) + min(series, count - 1)


@kernel
def _roots(theta: Floats, shape: Shape) -> Floats:
    """The square roots of the diagonals of the first four matrices."""
    roots = np.zeros((LONG_RUN, shape[0]))
    for i in range(shape[0]):
        rest = 1.0
        for kind in range(NEWS, LONG_RUN):
            if _slot(shape, kind, i) >= 0:
                rest += _LOADS[kind - NEWS] * theta[_slot(shape, kind, i)]
                roots[kind, i] = math.sqrt(theta[_slot(shape, kind, i)])
        roots[INTERCEPT, i] = math.sqrt(max(rest, 0.0))
    return roots


@kernel
def find_weights(theta: Floats, shape: Shape) -> Floats:
    """Give the weights."""
    n, size, roots = shape[0], row_at(shape[0]), _roots(theta, shape)
    weights, first = aligned(MATRICES * size), len(theta) - n * n
    for i in range(n):
        for j in range(i + 1):
            at, rho = row_at(i) + j, theta[first + i * n + j] if j < i else 1.0
            for kind in range(LONG_RUN):
                weights[kind * size + at] = roots[kind, i] * roots[kind, j]
            weights[at] *= rho
            decay = 1 - weights[NEWS * size + at] - weights[MEMORY * size + at]
            # Newton's method, which cannot fail: the intercept is concave and rising in rho.
            for _ in range(50 if j < i and (shape[1] > 1 or shape[2]) else 0):
                falls, slope = joint_falls(rho)
                excess = decay * rho - weights[FALLS * size + at] * falls - weights[at]
                if abs(excess) < 1e-15:
                    break
                rho -= excess / (decay - weights[FALLS * size + at] * slope)
            weights[LONG_RUN * size + at] = rho
    return weights


@kernel
def pull_weights(theta: Floats, shape: Shape, weights: Floats, bar: Floats, out: Floats) -> None:
    """Add to `out` the gradient that comes from `bar`, that of the weights, which is spoilt."""
    n, size, roots = shape[0], row_at(shape[0]), _roots(theta, shape)
    roots_bar, first = np.zeros((LONG_RUN, n)), len(theta) - n * n
    for i in range(n):
        for j in range(i + 1):
            at, unit = row_at(i) + j, theta[first + i * n + j] if j < i else 1.0
            if j < i:
                rho = weights[LONG_RUN * size + at]
                falls, slope = joint_falls(rho) if shape[2] else (0.0, 0.0)
                decay = 1 - weights[NEWS * size + at] - weights[MEMORY * size + at]
                share = bar[LONG_RUN * size + at] / (decay - weights[FALLS * size + at] * slope)
                for kind, factor in enumerate((1.0, rho, falls, rho)):
                    bar[kind * size + at] += share * factor
                out[first + i * n + j] += bar[at] * roots[INTERCEPT, i] * roots[INTERCEPT, j]
            bar[at] *= unit
            for kind in range(LONG_RUN):
                roots_bar[kind, i] += bar[kind * size + at] * roots[kind, j]
                roots_bar[kind, j] += bar[kind * size + at] * roots[kind, i]
    for i in range(n):
        rest_bar = roots_bar[INTERCEPT, i] / (2 * roots[INTERCEPT, i])
        for kind in range(NEWS, LONG_RUN):
            if _slot(shape, kind, i) >= 0:
                own = roots_bar[kind, i] / (2 * roots[kind, i])
                out[_slot(shape, kind, i)] += own + _LOADS[kind - NEWS] * rest_bar


@bounds_routine
def bounds(entry: int, given: Floats, table: Integers, limits: Floats) -> float:
    """Keep a + g / 2 + b below 1. The table holds `count`, and 2 for g or 1 for b."""
    count, factor = integer_at(table, 0), integer_at(table, 1)
    limits[1, 0] = factor
    for k in range(len(given) // count):
        limits[1, 1 + k * count + entry] = factor * _LOADS[k]
        limits[1, 0] += factor * _LOADS[k] * given[k * count + entry]
    return 0.0
