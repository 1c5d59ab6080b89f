"""The tails of t errors at many scales at once, which are most of the cost of a forecast.

For t errors z, and x² = z² / (nu - 2), the chance of a larger size is (1 + x²)**(-nu / 2) times a
smooth factor. Under each draw that factor is a polynomial, interpolated once from SciPy's
incomplete beta function. It agrees with that to about 1e-12, and is arithmetic that vectorises.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._numba.compiled import kernel
from .._numba.elementary import exp, log
from ..arrays import Floats, Integers
from ..errors.family import beta_prime_tail

_TERMS = 20
_BEND = 4.0  # a distance from 0 to infinity becomes _BEND / (_BEND + distance), from 1 to 0
_FAINTEST = 600.0  # where a tail falls below exp(-600), its factor is held constant
_NODES = chebyshev.chebpts1(_TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_TO_POWERS = np.array(
    [
        np.pad(chebyshev.cheb2poly(row[: n + 1]), (0, _TERMS - 1 - n))
        for n, row in enumerate(np.eye(_TERMS))
    ]
).T


class StudentTails(NamedTuple):
    """The factor, by draw, as a power `series` in the bent distance.

    The distance is ``sqrt(nu * x² / (1 + x²))``, which is the size of z as nu grows. Once bent,
    its range from `least` to 1 is mapped to that from -1 to 1.
    """

    nu: Floats
    least: Floats
    series: Floats

    def take(self, draws: Integers) -> "StudentTails":
        """The tails under some of the draws."""
        return StudentTails(*(x.take(draws, axis=-1) for x in self))

    def beyond(self, y: Floats, weights: Floats, scales: Floats, sizes: bool = False) -> Floats:
        """The weighted sum of P(z² > exp(y) * scale), for weights and scales by component and draw.

        With `sizes` it is that of E[|z|; z² > exp(y) * scale] / E|z|.
        """
        y = y + np.zeros(len(self.nu))
        rows = y.reshape(-1, len(self.nu))
        rows, weights, scales = map(np.ascontiguousarray, (rows, weights, scales))
        return _sum_tails(rows, weights, scales, *self, sizes).reshape(y.shape)


def student_tails(nu: Floats) -> StudentTails:
    """Interpolate the tails under each of these degrees of freedom."""
    nu = np.array(nu, dtype=float)
    least = _BEND / (_BEND + np.sqrt(-nu * np.expm1(-2 * _FAINTEST / nu)))
    distance = _BEND / (least + (1 - least) * (_NODES[:, None] + 1) / 2) - _BEND
    square = distance**2 / (nu - distance**2)
    factor = beta_prime_tail(square, 0.5, nu / 2) * np.exp(nu / 2 * np.log1p(square))
    # In two steps, since the product of the matrices would round badly.
    return StudentTails(nu, least, _TO_POWERS @ (_TO_CHEBYSHEV @ factor))


@kernel
def _sum_tails(
    y: Floats,
    weights: Floats,
    scales: Floats,
    nu: Floats,
    least: Floats,
    series: Floats,
    sizes: bool,
) -> Floats:
    """`StudentTails.beyond`, for each row of y. The loops are short, so that they vectorise."""
    count = len(nu)
    totals = np.zeros(y.shape)
    edges = np.empty(count)
    squares = np.empty(count)
    terms = np.empty(count)
    places = np.empty(count)
    for row in range(len(y)):
        for d in range(count):
            edges[d] = exp(min(y[row, d], 400.0)) / (nu[d] - 2)
        for k in range(len(weights)):
            for d in range(count):
                square = edges[d] * scales[k, d]
                base = 1 + square
                inverse = 1 / base
                squares[d] = square * inverse
                terms[d] = log(base) + (square - (base - 1)) * inverse  # as log1p would
            for d in range(count):
                terms[d] = weights[k, d] * exp(0.5 * (sizes - nu[d]) * terms[d])
            for d in range(0 if sizes else count):
                bent = _BEND + math.sqrt(nu[d] * squares[d])
                places[d] = max(2 * (_BEND - least[d] * bent) / ((1 - least[d]) * bent) - 1, -1.0)
            for d in range(0 if sizes else count):
                factor = 0.0
                for n in range(_TERMS):
                    factor = factor * places[d] + series[_TERMS - 1 - n, d]
                terms[d] *= factor
            for d in range(count):
                totals[row, d] += terms[d]
    return totals
