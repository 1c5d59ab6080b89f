"""Standardised residuals, which are what a joint model sees of its margins."""

import math

import numpy as np

from .._numba.compiled import summing_kernel
from .._numba.elementary import log
from .._pymc.ops import Operation
from ..arrays import Matrix, Vector

# z by day and series, with NaN at a gap; each day's log Jacobian; and 1 / s by series and day.
Standardised = tuple[Matrix, Vector, Matrix]


@Operation
@summing_kernel
def standardise(residuals: Matrix, variances: Matrix, seen: Matrix) -> Standardised:
    """Divide residuals, by series and day, by their standard deviations."""
    n, days = residuals.shape
    z = np.empty((days, n))
    jacobian = np.zeros(days)
    precisions = np.empty((n, days))
    for i in range(n):
        e = residuals[i]
        variance = variances[i]
        present = seen[i]
        precision = precisions[i]
        for t in range(days):
            precision[t] = 1 / np.sqrt(variance[t])
            jacobian[t] += present[t] * log(precision[t])
        for t in range(days):
            z[t, i] = e[t] * precision[t] if present[t] else math.nan
    return z, jacobian, precisions


@standardise.gradient
@summing_kernel
def standardise_gradient(
    residuals: Matrix,
    variances: Matrix,
    seen: Matrix,
    result: Standardised,
    z_bar: Matrix,
    jacobian_bar: Vector,
) -> tuple[Matrix, Matrix]:
    """The gradients in the residuals and the variances. That of z is 0 at a gap."""
    residuals_bar = np.empty(residuals.shape)
    variances_bar = np.zeros(variances.shape)
    for i in range(len(residuals)):
        e = residuals[i]
        present = seen[i]
        precision = result[2][i]
        e_bar = residuals_bar[i]
        variance_bar = variances_bar[i]
        for t in range(len(e)):
            e_bar[t] = z_bar[t, i] * precision[t]
        for t in range(len(e)):
            variance_bar[t] = (
                -(present[t] * jacobian_bar[t] + e_bar[t] * e[t]) * precision[t] ** 2 / 2
            )
    return residuals_bar, variances_bar
