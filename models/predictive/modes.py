"""The search for the highest point of a density at which a portfolio has a given return."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ...data.errors import InputError
from ..arrays import Floats, Integers

# The log density under some draws, by point and draw, at returns by point, draw and series.
Density: TypeAlias = Callable[[Integers, Floats], Floats]

TOO_FAR = "That loss is too far in the tail to compute. Check its units."
_MOST_STEPS = 200
_LEAST_GAIN = 1e-8
_DIFFERENCE = 1e-4
_LENGTHS = np.array([0, 1e-3, 0.01, 0.1, 0.3, 1, 3])  # of a step, against BFGS's own


def along(start: Floats, direction: Floats, weights: Floats, target: float) -> Floats:
    """Go from the start, in the direction, until the portfolio is at the target."""
    return start + direction * ((target - start @ weights) / (direction @ weights))[..., None]


def highest_peak(
    density: Density, starts: Floats, covariance: Floats, weights: Floats, pilot: Integers
) -> Floats:
    """Climb from points by start, draw and series, and give each draw's highest peak.

    Every start is tried under the `pilot` draws, and the first and the winners under all.
    """
    # Directions that leave the portfolio's return as it is, in which the covariance is 1.
    factor = np.linalg.cholesky(covariance)
    basis = factor @ np.linalg.svd((weights @ factor)[:, None])[2][:, 1:].mT

    def peaks(points: Floats, draws: Integers) -> tuple[Floats, Floats]:
        rows = np.tile(draws, len(points))
        x, height = _climb(density, rows, np.concatenate(points[:, draws]), basis[rows])
        return x.reshape(len(points), len(draws), -1), height.reshape(len(points), -1)

    draws = np.arange(len(covariance))
    _, height = peaks(starts, pilot)
    winners = (height >= height.max(axis=0) - 1e-3).argmax(axis=0)
    x, height = peaks(starts[np.union1d(0, winners)], draws)
    if not np.isfinite(height.max(axis=0)).all():
        raise InputError(TOO_FAR)
    return x[height.argmax(axis=0), draws]


def _climb(density: Density, draws: Integers, x: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Maximise each draw's density along its basis, by BFGS. Give the points and log densities."""
    free = basis.shape[2]
    inverse = np.tile(np.eye(free), (len(draws), 1, 1))
    height = density(draws, x[None])[0]
    active = np.arange(len(draws))

    def gradient(rows: Integers) -> Floats:
        shifts = _DIFFERENCE * basis[rows].transpose(2, 0, 1)
        both = density(draws[rows], x[rows] + np.concatenate([shifts, -shifts]))
        both = np.where(np.isfinite(both).all(axis=0), both, 0)
        return (both[:free] - both[free:]).T / (2 * _DIFFERENCE)

    slope = gradient(active)
    for _ in range(_MOST_STEPS):
        steps = _LENGTHS[:, None, None] * np.einsum("dij,dj->di", inverse[active], slope[active])
        trials = x[active] + np.einsum("dij,kdj->kdi", basis[active], steps)
        heights = density(draws[active], trials)
        best = heights.argmax(axis=0), np.arange(len(active))
        going = heights[best] > height[active] + _LEAST_GAIN
        x[active] = trials[best]
        height[active] = heights[best]
        if not going.any():
            break
        active = active[going]
        step = steps[best][going]
        before = slope[active]
        slope[active] = gradient(active)
        change = before - slope[active]
        curve = (step * change).sum(axis=1)[:, None, None]
        rate = np.divide(1, curve, out=np.zeros(curve.shape), where=curve > 1e-14)
        turn = np.eye(free) - rate * step[:, :, None] * change[:, None]
        inverse[active] = turn @ inverse[active] @ turn.mT + rate * step[:, :, None] * step[:, None]
    return x, height
