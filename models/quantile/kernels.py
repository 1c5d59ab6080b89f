"""The asymmetric-Laplace log-likelihood of a linear quantile."""

import math

import numpy as np

from .._numba.compiled import TABLE, VECTOR, matrix_at, routine, vector_at
from ..arrays import Floats, Integers


@routine(VECTOR, TABLE, VECTOR, VECTOR, summing=True)
def log_likelihood(theta: Floats, table: Integers, terms: Floats, gradient: Floats) -> float:
    """The table holds the design by term and day, the returns, 1 or 0 for seen, (alpha, scale)."""
    design, returns, seen = matrix_at(table, 0), vector_at(table, 1), vector_at(table, 2)
    alpha, scale = vector_at(table, 3)[0], vector_at(table, 3)[1]
    days, constant = len(returns), math.log(alpha * (1.0 - alpha) / scale)
    work, total = np.zeros(days), 0.0
    for j in range(len(theta)):
        coefficient = theta[j]
        for t in range(days):
            work[t] += coefficient * design[j, t]
    for t in range(len(terms)):
        residual = (returns[t] - work[t]) / scale
        terms[t] = seen[t] * (constant - max(alpha * residual, (alpha - 1.0) * residual))
    above, below = alpha / scale, (alpha - 1.0) / scale
    for t in range(days):
        residual = returns[t] - work[t]
        work[t] = seen[t] * (below if residual < 0.0 else above)
        total += seen[t] * constant - work[t] * residual
    for j in range(len(gradient)):
        slope = 0.0
        for t in range(days):
            slope += work[t] * design[j, t]
        gradient[j] += slope
    return total
