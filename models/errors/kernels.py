"""The log density and the half moments of any error law, with their gradients.

These kernels run over the rows, which are series or draws, and call a law's routines by address.
They are thus compiled once for all the laws.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numba.compiled import call, kernel, row, summing_kernel
from .._numba.elementary import log
from .._pymc.ops import ByRow, LogDensity
from ..arrays import Floats, Matrix, Vector

_STEP = 1e-5  # of central differences, relative to the value
_LEAST_SIZE = 0.1  # a value nearer to zero takes the step of this one


class Helpers(NamedTuple):
    """For a `Family`: the addresses of its log kernel and log moment, and whether it is skewed."""

    log_kernel: int
    log_moment: int
    skewed: int


def unit_rule(order: int) -> tuple[Floats, Floats]:
    """The nodes and the weights of Gauss-Legendre quadrature over (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@LogDensity
@summing_kernel
def log_density(
    residuals: Matrix,
    variances: Matrix,
    params: Matrix,
    density: int,
    seen: Matrix,
    smoothing: Vector,
    with_gradient: int,
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The log density of each residual, by row and day; 0 at a gap.

    Within `smoothing` standard deviations of a cusp, the gradient falls to zero.
    """
    days = residuals.shape[1]
    terms = np.empty((len(variances), days))
    residuals_bar = np.empty(terms.shape)
    variances_bar = np.zeros(variances.shape)
    params_bar = np.zeros(params.shape)
    z = np.empty(days)
    precision = np.empty(days)
    for k in range(len(variances)):
        residual = row(residuals, k)
        present = row(seen, k)
        value = terms[k]
        slope = residuals_bar[k]
        for t in range(days):
            precision[t] = 1 / np.sqrt(variances[k, t])
            z[t] = residual[t] * precision[t] * present[t]
        own_bar = row(params_bar, k)
        call(density, (z, present, row(params, k), row(smoothing, k), value, slope, own_bar))
        for t in range(days):
            term = present[t] * (value[t] + log(precision[t]))
            value[t] = -math.inf if math.isnan(term) else term
        for t in range(days if with_gradient else 0):
            variances_bar[k, t] = -0.5 * (present[t] + slope[t] * z[t]) * precision[t] ** 2
            slope[t] *= present[t] * precision[t]
    return terms, residuals_bar, variances_bar, params_bar


@kernel
def nudged(values: Floats, j: int, side: float) -> tuple[Floats, float]:
    """Move entry j a little to one side. Give the point, and its weight in a central difference."""
    step = side * _STEP * max(abs(values[j]), _LEAST_SIZE)
    moved = values.copy()
    moved[j] += step
    return moved, 0.5 / step


@ByRow
@kernel
def half_moments(
    params: Matrix, power: Vector, routine: int, helpers: Helpers
) -> tuple[Vector, Vector]:
    """E[|z|**power; z < 0] and E[|z|**power; z > 0], by row."""
    moments = np.empty((max(len(params), len(power)), 2))
    for k in range(len(moments)):
        call(routine, (row(power, k), row(params, k), helpers, moments[k]))
    return moments[:, 0].copy(), moments[:, 1].copy()


@half_moments.gradient
@kernel
def half_moments_gradient(
    params: Matrix,
    power: Vector,
    routine: int,
    helpers: Helpers,
    result: tuple[Vector, Vector],
    below_bar: Vector,
    above_bar: Vector,
) -> tuple[Matrix, Vector]:
    """The gradients, by central differences."""
    params_bar = np.zeros_like(params)
    power_bar = np.zeros_like(power)
    moments = np.empty(2)
    for k in range(len(below_bar)):
        own = row(params, k)
        at = k % len(power)
        for side in (-1.0, 1.0):
            for j in range(len(own)):
                moved, weight = nudged(own, j, side)
                call(routine, (power[at], moved, helpers, moments))
                change = moments[0] * below_bar[k] + moments[1] * above_bar[k]
                row(params_bar, k)[j] += weight * change
            moved, weight = nudged(power, at, side)
            call(routine, (moved[at], own, helpers, moments))
            power_bar[at] += weight * (moments[0] * below_bar[k] + moments[1] * above_bar[k])
    return params_bar, power_bar
