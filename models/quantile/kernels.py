"""The asymmetric-Laplace log-likelihood of a linear quantile."""

import math

import numpy as np

from .._numba.compiled import summing_kernel
from .._numba.elementary import dot
from .._pymc.ops import LogDensity
from ..arrays import Matrix, Vector


@LogDensity
@summing_kernel
def log_density(
    coefficients: Vector,
    design: Matrix,
    returns: Vector,
    alpha: float,
    scale: float,
    with_gradient: int,
) -> tuple[Vector, Vector]:
    """The design runs over terms and days. A NaN return has the log density 0."""
    days = len(returns)
    constant = math.log(alpha * (1.0 - alpha) / scale)
    terms = np.zeros(days)
    slopes = np.empty(days)
    gradient = np.empty(len(coefficients))
    for j in range(len(coefficients)):
        coefficient = coefficients[j]
        regressor = design[j]
        for t in range(days):
            terms[t] += coefficient * regressor[t]
    above = alpha / scale
    below = (alpha - 1.0) / scale
    for t in range(days):
        residual = returns[t] - terms[t]
        slopes[t] = below if residual < 0.0 else above if residual >= 0.0 else 0.0
        terms[t] = 0.0 if math.isnan(returns[t]) else constant - slopes[t] * residual
    for j in range(len(coefficients)):
        gradient[j] = dot(slopes, design[j])
    return terms, gradient
