"""The normal distribution function and its inverse, as arithmetic that vectorises.

Each is one polynomial over the whole line, interpolated from SciPy's functions on import. The
distribution function has a relative error of 1e-8, however far in the lower tail, and the quantile
is accurate to 2e-5.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx, ndtri

from ..arrays import Floats
from .compiled import inlined
from .elementary import exp, log

DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
_BEND = 4.0  # distances from 0 to infinity become t = _BEND / (_BEND + distance), from 1 to 0


def _interpolate(function: Callable[[Floats], Floats], degree: int, farthest: float) -> Floats:
    """Coefficients in t - 1/2, the highest power first."""
    domain = [_BEND / (_BEND + farthest), 1]
    series = Chebyshev.interpolate(lambda t: function(_BEND / t - _BEND), degree, domain)
    return np.array(series.convert([-0.5, 1.5], Polynomial).coef[::-1], float)


def _scaled_tail(distance: Floats) -> Floats:
    return erfcx(distance / math.sqrt(2)) / 2 * (_BEND + distance) / _BEND


def _scaled_quantile(distance: Floats) -> Floats:
    """The quantile of p, scaled to be smooth in the distance sqrt(-log(4 p (1 - p)))."""
    gap = np.sqrt(-np.expm1(-(distance**2)))  # 1 - 2p
    return -ndtri(np.exp(-(distance**2)) / (2 + 2 * gap)) / gap / (_BEND + distance)


_TAIL = _interpolate(_scaled_tail, 11, math.inf)
_QUANTILE = _interpolate(_scaled_quantile, 23, 26.5)


@inlined
def tail_factor(distance: float) -> float:
    """Return P(Z > distance) * exp(distance² / 2), for a distance of 0 or more."""
    t = _BEND / (_BEND + distance)
    series = 0.0
    for k in range(12):
        series = series * (t - 0.5) + _TAIL[k]
    return series * t


@inlined
def cdf(x: float) -> float:
    """Return P(Z ≤ x)."""
    tail = tail_factor(abs(x)) * exp(-0.5 * x * x)
    return tail if x < 0.0 else 1.0 - tail


@inlined
def quantile(p: float) -> float:
    """Invert `cdf`. At p = 0 and 1 it gives large finite numbers."""
    product = 4.0 * p * (1.0 - p)
    distance = math.sqrt(abs(log(product if product > 1e-300 else 1e-300)))
    t = _BEND / (_BEND + distance)
    series = 0.0
    for k in range(24):
        series = series * (t - 0.5) + _QUANTILE[k]
    return (2.0 * p - 1.0) * series * (_BEND + distance)
