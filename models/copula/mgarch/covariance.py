"""The covariance V of standardised errors that an Archimedean copula joins, with its gradient.

An error is a function of its normal score, and so a series in Hermite polynomials h, whose
coefficients c depend on its law alone. Then V[i, j] = c[i]' G c[j], where G[k, m] = E[h_k h_m]
depends on theta alone, and is interpolated from a table. No step is random or adaptive, so V is
smooth in every parameter. It is positive definite however the series is cut, since the diagonal is
exactly 1.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, hermite_e
from scipy.special import factorial, log_ndtr, ndtri_exp, softmax

from ..._numba.compiled import summing_kernel
from ..._numba.elementary import exp
from ..._pymc.ops import Operation
from ...arrays import Floats, Matrix, Stack
from ...dcc.weights import row_at
from ...parameters import Declare
from ..archimedean import Archimedean

# The lengths of Hermite's series, and of Chebyshev's in theta.
_TERMS = 16
_THETAS = 48
_ROOTS = np.sqrt(np.arange(_TERMS + 2.0))
# The errors at which a law's scores are needed, and the trapezoid rule's weights for them.
_REACH = np.linspace(-1, 1, 141)
GRID = np.sinh(4 * _REACH + 5 * _REACH**5)
_WIDTHS = np.hypot(1, GRID) * (4 + 25 * _REACH**4) * (_REACH[1] - _REACH[0])
_SCORES = np.linspace(-9, 9, 73)


class Span(NamedTuple):
    """Chebyshev's variable is (arctan((theta - independence) / scale) - centre) / half."""

    independence: float
    scale: float
    centre: float
    half: float


@cache
def span_of(kind: type[Archimedean]) -> Span:
    """That of all the thetas of a family. Its Cauchy prior is flat in this variable."""
    theta = kind.define(Declare(lambda parameter: parameter), True)
    independence, scale = theta.arguments
    low, high = np.arctan((np.array([theta.lower, theta.upper]) - independence) / scale).tolist()
    return Span(float(independence), float(scale), (high + low) / 2, (high - low) / 2)


def _hermite(scores: Floats) -> Floats:
    """The orthonormal polynomials from degree 1 on, along a new last axis."""
    return (hermite_e.hermevander(scores, _TERMS) / np.sqrt(factorial(range(_TERMS + 1))))[..., 1:]


@cache
def moment_table(kind: type[Archimedean], survival: bool) -> Floats:
    """The Chebyshev coefficients of G, from a quadrature over two independent normals."""
    span = span_of(kind)
    nodes = chebyshev.chebpts1(_THETAS)
    copula = kind(span.independence + span.scale * np.tan(span.centre + span.half * nodes))
    logs = log_ndtr(_SCORES)
    weights = softmax(-(_SCORES**2) / 2)
    with np.errstate(divide="ignore", over="ignore"):
        given = copula._log_inverse(-logs[:, None, None])
        depths = copula._depth(copula._at_slope_ratio(logs[:, None], given))
    sign = -1 if survival else 1
    second = np.clip(ndtri_exp(-np.abs(depths)), -10, 10)
    expected = np.einsum("j,ijtm->itm", weights, _hermite(sign * second))
    moments = np.einsum("ik,itm->tkm", weights[:, None] * _hermite(sign * _SCORES), expected)
    moments = (moments + moments.swapaxes(1, 2)) / 2
    table = chebyshev.chebfit(nodes, moments.reshape(_THETAS, -1), _THETAS - 1)
    return np.ascontiguousarray(table).reshape(moments.shape)


@summing_kernel
def _moments(theta: float, table: Floats, span: Span) -> Floats:
    """G, and its slope in theta."""
    ratio = (theta - span.independence) / span.scale
    out = np.zeros((2, _TERMS, _TERMS))
    x = (math.atan(ratio) - span.centre) / span.half
    rate = 1 / (span.half * span.scale * (1 + ratio * ratio))
    value = 1.0
    before = x
    slope = 0.0
    slope_before = rate
    for degree in range(len(table)):
        for k in range(_TERMS):
            for m in range(_TERMS):
                out[0, k, m] += value * table[degree, k, m]
                out[1, k, m] += slope * table[degree, k, m]
        slope, slope_before = 2 * (rate * value + x * slope) - slope_before, slope
        value, before = 2 * x * value - before, value
    return out


@summing_kernel
def _weighted_hermite(scores: Floats, series: int, out: Floats) -> None:
    """Fill the normal density times each polynomial and weight, by degree from -1 and node."""
    own = np.empty(len(scores))
    for j in range(len(own)):
        own[j] = scores[j, series]
    for j in range(len(own)):
        out[0, j], out[1, j] = 0.0, _WIDTHS[j] * exp(-0.5 * own[j] ** 2) / math.sqrt(2 * math.pi)
    for k in range(1, _TERMS + 1):
        lower = _ROOTS[k - 1]
        inverse = 1 / _ROOTS[k]
        for j in range(len(own)):
            out[k + 1, j] = (own[j] * out[k, j] - lower * out[k - 1, j]) * inverse


@Operation
@summing_kernel
def covariance(scores: Matrix, theta: float, table: Stack, span: Span) -> tuple[Matrix, Matrix]:
    """V as one row, laid out as the DCC recursion's Q; and the coefficients by series.

    `scores` holds the score of each error of `GRID`, by node and series. By parts, the coefficient
    of h_k is the integral of φ(score) h_(k-1)(score) / sqrt(k) over the errors.
    """
    n = scores.shape[1]
    g = _moments(theta, table, span)[0]
    v = np.zeros((1, row_at(n)))
    c = np.zeros((n, _TERMS))
    work = np.empty((_TERMS + 2, len(GRID)))
    for i in range(n):
        _weighted_hermite(scores, i, work)
        for k in range(_TERMS):
            whole = 0.0
            for j in range(len(GRID)):
                whole += work[k + 1, j]
            c[i, k] = whole / _ROOTS[k + 1]
        for k in range(_TERMS):
            product = 0.0
            for m in range(_TERMS):
                product += g[k, m] * c[i, m]
            for j in range(i):
                v[0, row_at(i) + j] += product * c[j, k]
        v[0, row_at(i) + i] = 1.0
    return v, c


@covariance.gradient
@summing_kernel
def covariance_gradient(
    scores: Matrix,
    theta: float,
    table: Stack,
    span: Span,
    result: tuple[Matrix, Matrix],
    v_bar: Matrix,
) -> tuple[Matrix, float]:
    """The gradients in the scores and in theta."""
    n = scores.shape[1]
    g = _moments(theta, table, span)
    c = result[1]
    theta_bar = 0.0
    scores_bar = np.zeros(scores.shape)
    work = np.empty((_TERMS + 2, len(GRID)))
    for i in range(n):
        others = np.zeros(_TERMS)
        for j in range(n):
            for k in range(_TERMS if j != i else 0):
                others[k] += v_bar[0, row_at(max(i, j)) + min(i, j)] * c[j, k]
        _weighted_hermite(scores, i, work)
        for k in range(_TERMS):
            c_bar = 0.0
            for m in range(_TERMS):
                c_bar += g[0, k, m] * others[m]
                theta_bar += 0.5 * c[i, k] * g[1, k, m] * others[m]
            for j in range(len(GRID)):  # the slope of φ h_k is -sqrt(k + 1) φ h_(k+1)
                scores_bar[j, i] -= c_bar * work[k + 2, j]
    return scores_bar, theta_bar
