"""Apply a monotone function, known at a few nodes, to many points."""

import math

import numpy as np

from .._numba.compiled import kernel
from ..arrays import Floats

_FEWEST_STEPS = 1024
_MOST_STEPS = 8192


@kernel
def _knots(x: Floats, y: Floats) -> Floats:
    """Rows of x, y and the slope, at the nodes that are finite and beyond the one before.

    The slopes are Steffen's: those of a parabola, limited so that the cubic stays monotone.
    """
    knots = np.empty((len(x), 3))
    count = 0
    for k in range(len(x)):
        if math.isfinite(x[k] + y[k]) and (count == 0 or x[k] > knots[count - 1, 0]):
            knots[count, 0], knots[count, 1] = x[k], y[k]
            count += 1
    for k in range(count):
        a = max(k - 1, 0)
        b = min(k, count - 2)
        left = knots[a + 1, 0] - knots[a, 0]
        right = knots[b + 1, 0] - knots[b, 0]
        before = (knots[a + 1, 1] - knots[a, 1]) / left
        after = (knots[b + 1, 1] - knots[b, 1]) / right
        slope = (before * right + after * left) / (left + right)
        knots[k, 2] = math.copysign(min(abs(slope), 2 * min(abs(before), abs(after))), slope)
    return knots[:count]


@kernel
def map_points(x: Floats, y: Floats, points: Floats) -> None:
    """Replace each of the finite `points` by the function's value. It is linear beyond the nodes.

    The cubic is laid out on an even grid first, so that a point needs no search.
    """
    knots = _knots(x, y)
    lowest = 2**62
    highest = -(2**62)
    for i in range(len(points)):  # in whole numbers, so that it vectorises
        whole = math.floor(points[i])
        lowest = min(lowest, whole)
        highest = max(highest, whole + 1)
    steps = min(max(len(points) // 4, _FEWEST_STEPS), _MOST_STEPS)
    grid = np.empty(steps + 2)
    step = (highest - lowest) / steps
    k = 0
    for j in range(steps + 2):
        at = lowest + j * step
        while k < len(knots) - 1 and at >= knots[k + 1, 0]:
            k += 1
        distance = at - knots[k, 0]
        slope = knots[k, 2]
        if distance > 0 and k < len(knots) - 1:
            inverse = 1 / (knots[k + 1, 0] - knots[k, 0])
            chord = (knots[k + 1, 1] - knots[k, 1]) * inverse
            share = distance * inverse
            bend = slope + knots[k + 1, 2] - 2 * chord
            slope += share * (chord - slope + (share - 1) * bend)
        grid[j] = knots[k, 1] + distance * slope
    density = 1 / step
    for i in range(len(points)):
        place = (points[i] - lowest) * density
        below = min(np.uint32(np.int32(place)), np.uint32(steps))  # unsigned needs no wrapping
        points[i] = grid[below] + (place - below) * (grid[below + np.uint32(1)] - grid[below])
