"""The inverse of a small matrix. LAPACK's would take seconds to compile."""

import math

from ..arrays import Floats
from .compiled import kernel


@kernel
def invert(matrix: Floats) -> tuple[Floats, float]:
    """Give the inverse and the log determinant, by Gauss-Jordan elimination without pivoting."""
    inverse = matrix.copy()
    n = len(matrix)
    total = 0.0
    for k in range(n):
        pivot = inverse[k, k]
        total += math.log(pivot)
        inverse[k, k] = 1.0
        for j in range(n):
            inverse[k, j] /= pivot
        for i in range(n):
            if i != k:
                multiple = inverse[i, k]
                inverse[i, k] = 0.0
                for j in range(n):
                    inverse[i, j] -= multiple * inverse[k, j]
    return inverse, total
