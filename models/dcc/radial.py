"""The normal, t and Laplace log densities of k uncorrelated series of variance 1.

Each depends on the squared distance d from the centre. With it comes the weight -2 dlog/dd, by
which a day counts in the gradient.
"""

import math

import numpy as np

from .._numba.compiled import call, kernel
from .._numba.elementary import digamma
from .._numba.lanes import inner
from ..arrays import Floats

LAWS = ("normal", "t", "laplace")
NORMAL, STUDENT, LAPLACE = range(len(LAWS))
_NEAREST = 1e-20  # the Laplace density is infinite at the centre


@kernel
def constants(law: int, nu: float, n: int) -> Floats:
    """The log normalising constant, and its slope in nu, for each k up to n."""
    out = np.zeros((n + 1, 2))
    for k in range(1, n + 1):
        out[k, 0] = -k / 2 * math.log(2 * math.pi)
        if law == STUDENT:
            out[k, 0] += math.lgamma((nu + k) / 2) - math.lgamma(nu / 2)
            out[k, 0] -= k / 2 * math.log(nu / 2 - 1)
            out[k, 1] = (digamma((nu + k) / 2) - digamma(nu / 2) - k / (nu - 2)) / 2
    return out


@inner(inline=True)
def student(nu: float, k: int, distance: float) -> tuple[float, float, float]:
    """Give the log density less its constant, the weight, and the slope in nu."""
    logarithm = math.log(1 + distance / (nu - 2))
    weight = (nu + k) / (nu - 2 + distance)
    return -(nu + k) / 2 * logarithm, weight, (weight * distance / (nu - 2) - logarithm) / 2


@inner()
def laplace(k0e: int, k1e: int, k: int, distance: float) -> tuple[float, float]:
    """Give the log density less its constant, and the weight.

    It needs Bessel's K of the orders k/2 - 1 and k/2, which recur upwards from -1/2 or from 0.
    `k0e` and `k1e` are the addresses of SciPy's functions of those names.
    """
    radius = math.sqrt(2 * max(distance, _NEAREST))
    if k % 2:
        order = -0.5
        scaled = math.sqrt(math.pi / (2 * radius))
        ratio = 1.0
    else:
        order = 0.0
        scaled = call(k0e, (radius, 0))
        ratio = call(k1e, (radius, 0)) / scaled
    value = math.log(2 * scaled) - radius
    while order < k / 2 - 1:
        order += 1
        value += math.log(ratio)
        ratio = 1 / ratio + 2 * order / radius
    return value - order * math.log(radius / 2), 2 * ratio / radius
