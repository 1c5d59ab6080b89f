"""Maps from free coordinates onto sets that no box describes, with their pullbacks.

Each map fills `value` and returns its log Jacobian. Each pullback takes the gradient of the
value and the weight of the log Jacobian, and fills the gradient of the free coordinates.
"""

import math

import numpy as np

from .._numba.compiled import kernel
from ..arrays import Floats


@kernel
def _levinson(free: Floats) -> Floats:
    """Row k holds the autoregression that has the first k + 1 partial autocorrelations."""
    rows = np.empty((len(free), len(free)))
    for k in range(len(free)):
        rows[k, k] = math.tanh(free[k])
        for j in range(k):
            rows[k, j] = rows[k - 1, j] - rows[k, k] * rows[k - 1, k - 1 - j]
    return rows


@kernel
def stable(free: Floats, sign: float, value: Floats) -> float:
    """Onto stationary AR coefficients (sign 1) or invertible MA coefficients (sign -1)."""
    rows, log_jacobian = _levinson(free), 0.0
    for k in range(len(free)):
        value[k] = sign * rows[-1, k]
        log_jacobian += ((k + 1) // 2 + 1) * math.log1p(-rows[k, k])
        log_jacobian += (k // 2 + 1) * math.log1p(rows[k, k])
    return log_jacobian


@kernel
def stable_pullback(free: Floats, sign: float, bar: Floats, weight: float, out: Floats) -> None:
    """Pull a gradient back through `stable`."""
    rows = _levinson(free)
    bars = np.zeros(rows.shape)
    for j in range(len(free)):
        bars[-1, j] = sign * bar[j]
    for k in range(len(free) - 1, -1, -1):
        r = rows[k, k]
        for j in range(k):
            bars[k - 1, j] += bars[k, j]
            bars[k - 1, k - 1 - j] -= r * bars[k, j]
            bars[k, k] -= rows[k - 1, k - 1 - j] * bars[k, j]
        jacobian_slope = (k // 2 + 1) * (1.0 - r) - ((k + 1) // 2 + 1) * (1.0 + r)
        out[k] = bars[k, k] * (1.0 - r * r) + weight * jacobian_slope


@kernel
def simplex(free: Floats, value: Floats) -> float:
    """Onto probabilities that sum to one, by their log odds against the last."""
    total, log_jacobian = 0.0, 0.0
    for k in range(len(value)):
        value[k] = math.exp(free[k]) if k < len(free) else 1.0
        total += value[k]
    for k in range(len(value)):
        value[k] /= total
        log_jacobian += math.log(value[k])
    return log_jacobian


@kernel
def simplex_pullback(value: Floats, bar: Floats, weight: float, out: Floats) -> None:
    """Pull a gradient back through `simplex`."""
    mean = 0.0
    for k in range(len(value)):
        mean += value[k] * bar[k]
    for k in range(len(out)):
        out[k] = value[k] * (bar[k] - mean) + weight * (1.0 - len(value) * value[k])


@kernel
def _correlation_factor(free: Floats, n: int) -> Floats:
    factor, k = np.zeros((n, n)), 0
    for i in range(n):
        rest = 1.0
        for j in range(i):
            factor[i, j] = rest * math.tanh(free[k])
            rest /= math.cosh(free[k])
            k += 1
        factor[i, i] = rest
    return factor


@kernel
def correlation(free: Floats, n: int, value: Floats) -> float:
    """Onto a flat n × n correlation matrix, by its partial correlations."""
    factor, log_jacobian, k = _correlation_factor(free, n), 0.0, 0
    for i in range(n):
        value[i * n + i] = 1.0
        for j in range(i):
            entry = 0.0
            for m in range(j + 1):
                entry += factor[i, m] * factor[j, m]
            value[i * n + j] = value[j * n + i] = entry
            log_jacobian -= (n - j) * math.log(math.cosh(free[k]))
            k += 1
    return log_jacobian


@kernel
def correlation_pullback(free: Floats, n: int, bar: Floats, weight: float, out: Floats) -> None:
    """Pull a gradient back through `correlation`."""
    factor, factor_bar = _correlation_factor(free, n), np.zeros((n, n))
    for i in range(n):
        for j in range(i):
            both = bar[i * n + j] + bar[j * n + i]
            for m in range(j + 1):
                factor_bar[i, m] += both * factor[j, m]
                factor_bar[j, m] += both * factor[i, m]
    for i in range(n):
        later, rest = factor_bar[i, i] * factor[i, i], factor[i, i]
        for j in range(i - 1, -1, -1):
            k = i * (i - 1) // 2 + j
            stretch, partial = math.cosh(free[k]), math.tanh(free[k])
            out[k] = factor_bar[i, j] * rest / stretch - partial * (later + weight * (n - j))
            later += factor_bar[i, j] * factor[i, j]
            rest *= stretch


@kernel
def log_determinant(matrix: Floats, n: int, weight: float, bar: Floats) -> float:
    """Give weight × log det of a flat positive definite matrix, and add its gradient to `bar`."""
    inverse, total = matrix.copy(), 0.0
    for k in range(n):  # Gauss-Jordan elimination in place
        pivot = inverse[k * n + k]
        total += math.log(pivot)
        inverse[k * n + k] = 1.0
        for j in range(n):
            inverse[k * n + j] /= pivot
        for i in range(n):
            if i != k:
                multiple, inverse[i * n + k] = inverse[i * n + k], 0.0
                for j in range(n):
                    inverse[i * n + j] -= multiple * inverse[k * n + j]
    for k in range(n * n):
        bar[k] += weight * inverse[k]
    return weight * total


@kernel
def log_inverse_wishart(matrix: Floats, n: int, df: float, bar: Floats) -> float:
    """Give the log density of that law's flat correlation matrix, and add its gradient to `bar`."""
    inverse, weight = np.zeros(n * n), -(df + n + 1.0) / 2.0
    total = weight * log_determinant(matrix, n, 1.0, inverse)  # whose gradient is the inverse
    for k in range(n):
        total -= df / 2.0 * math.log(inverse[k * n + k])
        for i in range(n):
            bar[k * n + i] += weight * inverse[k * n + i]
            multiple = df / 2.0 * inverse[k * n + i] / inverse[k * n + k]
            for j in range(n):
                bar[i * n + j] += multiple * inverse[k * n + j]
    return total
