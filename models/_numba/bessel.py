"""Bessel's K of the orders 0 and 1, as arithmetic that vectorises.

Two polynomials, interpolated from SciPy's functions on import, are good to about 1e-10 from
`SMALLEST` to infinity.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import k0e, k1e

from ..arrays import Floats
from .compiled import inlined

SMALLEST = 0.05
_TERMS = 20
_MIDDLE = 0.4


def _interpolate(function: Callable[[Floats], Floats]) -> Floats:
    """Coefficients in t - `_MIDDLE`, the highest power first, where t = 1 / (1 + sqrt(x))."""
    domain = [0, 1 / (1 + math.sqrt(SMALLEST))]
    series = Chebyshev.interpolate(lambda t: function((1 / t - 1) ** 2), _TERMS - 1, domain)
    return np.array(series.convert([_MIDDLE - 1, _MIDDLE + 1], Polynomial).coef[::-1], float)


_K1 = _interpolate(lambda x: k1e(x) * x / (1 + np.sqrt(x)))
_RATIO = _interpolate(lambda x: k0e(x) / k1e(x))


@inlined
def k1_and_ratio(x: float) -> tuple[float, float]:
    """Return exp(x) K1(x), and K0(x) / K1(x)."""
    stretch = 1.0 + math.sqrt(x)
    t = 1.0 / stretch - _MIDDLE
    # Odd and even powers are summed apart, so that the processor can overlap them.
    square = t * t
    odd = 0.0
    even = 0.0
    ratio_odd = 0.0
    ratio_even = 0.0
    for k in range(0, _TERMS, 2):
        odd = odd * square + _K1[k]
        even = even * square + _K1[k + 1]
        ratio_odd = ratio_odd * square + _RATIO[k]
        ratio_even = ratio_even * square + _RATIO[k + 1]
    return (odd * t + even) * stretch / x, ratio_odd * t + ratio_even
