"""The normal family: k(x) = exp(-x² / 2)."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

from .._numba.compiled import Routine, summing_kernel
from ..arrays import Floats, Vector
from .family import Family


@Routine
@summing_kernel
def _kernel(x: Vector, shape: Vector, _: float, value: Vector, slope: Vector, bar: Vector) -> float:
    for t in range(len(x)):
        value[t], slope[t] = -0.5 * x[t] * x[t], -x[t]
    return 0.0


@Routine
@summing_kernel
def _moment(power: float, shape: Vector, gradient: Vector) -> float:
    return (power - 1) / 2 * math.log(2.0) + math.lgamma((power + 1) / 2)


class Normal(Family):
    """Normal errors."""

    kernel, moment = _kernel, _moment

    def log_kernel(self, x: Floats, *shape: Any) -> Floats:
        return -0.5 * x**2

    def log_moment(self, power: float, *shape: Any) -> Floats:
        return (power - 1) / 2 * math.log(2) + gammaln((power + 1) / 2)

    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        return np.exp(-0.5 * x**2) if power else 2 * ndtr(-x)

    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        return -ndtri(share / 2)

    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return np.abs(rng.standard_normal(size))
