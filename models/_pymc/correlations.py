"""A correlation matrix from its partial correlations (Lewandowski, Kurowicka and Joe, 2009)."""

import math

import numpy as np

from .._numba.compiled import summing_kernel
from ..arrays import Floats, Matrix
from .ops import Operation


@summing_kernel
def _factor(angles: Floats) -> Floats:
    """The Cholesky factor. Each entry takes its share of what those before it leave of its row."""
    factor = np.zeros(angles.shape)
    for i in range(len(angles)):
        left = 1.0
        for j in range(i):
            factor[i, j] = math.tanh(angles[i, j]) * left
            left /= math.cosh(angles[i, j])
        factor[i, i] = left
    return factor


@Operation
@summing_kernel
def correlation_matrix(angles: Matrix) -> Matrix:
    """The matrix whose partial correlations are the tanh of a strictly lower triangle."""
    factor = _factor(angles)
    matrix = np.empty(angles.shape)
    for i in range(len(angles)):
        for j in range(i):
            total = 0.0
            for k in range(j + 1):
                total += factor[i, k] * factor[j, k]
            matrix[i, j] = matrix[j, i] = total
        matrix[i, i] = 1.0
    return matrix


@correlation_matrix.gradient
@summing_kernel
def correlation_matrix_gradient(angles: Matrix, matrix: Matrix, matrix_bar: Matrix) -> Matrix:
    """The gradient in the angles."""
    factor = _factor(angles)
    n = len(angles)
    angles_bar = np.zeros(angles.shape)
    for i in range(n):
        row_bar = np.zeros(n)
        for j in range(n):
            weight = matrix_bar[i, j] + matrix_bar[j, i] if j != i else 0.0
            for k in range(min(i, j) + 1):
                row_bar[k] += weight * factor[j, k]
        later = row_bar[i] * factor[i, i]
        left = factor[i, i]
        for j in range(i - 1, -1, -1):
            stretch = math.cosh(angles[i, j])
            angles_bar[i, j] = row_bar[j] * left / stretch - math.tanh(angles[i, j]) * later
            later += row_bar[j] * factor[i, j]
            left *= stretch
    return angles_bar
