"""The quantile of Student's t at a normal score, for any nu of 2 or more, good to 1e-10.

log(quantile / score) is smooth in both arguments. It is tabulated once, as polynomials in pieces
of sqrt(1 + |score|) whose coefficients are Chebyshev series in octaves of 1 / nu.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtr

from .._numba.compiled import kernel
from .._numba.elementary import exp
from ..arrays import Floats
from ..errors.family import beta_prime_tail_inverse
from ..errors.scores import MAX_SCORE

# The last octave reaches on to an infinite nu.
_OCTAVES = 11
_TERMS = 13
_PIECES_PER_UNIT = 16
_POWERS = 6
_PIECES = int((math.sqrt(1 + MAX_SCORE) - 1) * _PIECES_PER_UNIT) + 1


def t_quantile(scores: Any, nu: Any) -> Floats:
    """The quantiles without the table. SciPy's own t quantile fails in the far tails."""
    square = nu * beta_prime_tail_inverse(2 * ndtr(-np.abs(scores)), 0.5, nu / 2)
    return np.sign(scores) * np.sqrt(square)


@cache
def coefficients() -> Floats:
    """The table: a row for each octave and Chebyshev term, a column for each piece and power."""
    along = chebyshev.chebpts1(_TERMS)
    across = (chebyshev.chebpts1(_POWERS) + 1) / 2
    upper = 0.5 ** np.arange(1, _OCTAVES + 1)[:, None]
    lower = np.append(upper[1:], [[0.0]], axis=0)
    nu = 2 / (upper + lower + (upper - lower) * along)
    scores = (1 + (np.arange(_PIECES)[:, None] + across) / _PIECES_PER_UNIT) ** 2 - 1
    values = np.log(t_quantile(scores, nu[..., None, None]) / scores)
    values = values @ np.linalg.inv(np.vander(across, increasing=True)).T
    terms = np.linalg.inv(chebyshev.chebvander(along, _TERMS - 1))
    table = terms @ values.reshape(_OCTAVES, _TERMS, -1)
    return np.asarray(table, dtype=float).reshape(_OCTAVES * _TERMS, -1)


@kernel
def quantiles(table: Floats, nu: float, scores: Floats, x: Floats, log_slope: Floats) -> None:
    """Fill the quantile at each score, and the slope of its log in nu. A NaN score gives 0."""
    octave = min(max(int(math.log2(nu)) - 1, 0), _OCTAVES - 1)
    upper = 0.5 ** (octave + 1)
    width = upper if octave == _OCTAVES - 1 else upper / 2
    place = 1 - 2 * (upper - 1 / nu) / width
    value = np.zeros(table.shape[1])
    slope = np.zeros(table.shape[1])
    term = 1.0
    before = place
    term_slope = 0.0
    slope_before = 1.0
    for row in range(octave * _TERMS, (octave + 1) * _TERMS):
        by_nu = -2 * term_slope / (width * nu * nu)
        for j in range(len(value)):
            value[j] += term * table[row, j]
            slope[j] += by_nu * table[row, j]
        term_slope, slope_before = 2 * (term + place * term_slope) - slope_before, term_slope
        term, before = 2 * place * term - before, term
    for i in range(len(scores)):
        size = abs(scores[i]) if abs(scores[i]) <= MAX_SCORE else 0.0
        x[i] = (math.sqrt(1 + size) - 1) * _PIECES_PER_UNIT
    for i in range(len(scores)):
        piece = np.uint64(x[i])
        share = x[i] - piece
        first = 0.0
        second = 0.0
        for k in range(_POWERS - 1, -1, -1):
            at = piece * np.uint64(_POWERS) + np.uint64(k)
            first = first * share + value[at]
            second = second * share + slope[at]
        x[i] = first
        log_slope[i] = second
    for i in range(len(scores)):
        x[i] = exp(x[i]) * (scores[i] if abs(scores[i]) <= MAX_SCORE else 0.0)
