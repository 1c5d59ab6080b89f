"""Student's family: k(x) = (1 + x²)**(-(nu + 1) / 2)."""

import math
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import betaln

from .._numba.compiled import Routine, summing_kernel
from .._numba.elementary import digamma, log
from ..arrays import Floats, Vector
from ..parameters import Declare
from .family import Family, beta_prime_tail, beta_prime_tail_inverse


@Routine
@summing_kernel
def _kernel(x: Vector, shape: Vector, _: float, value: Vector, slope: Vector, bar: Vector) -> float:
    weight, total = shape[0] + 1, 0.0
    for t in range(len(x)):
        base = 1 + x[t] * x[t]
        logarithm = log(base)
        value[t], slope[t] = -0.5 * weight * logarithm, -weight * x[t] / base
        total += logarithm
    bar[0] -= 0.5 * total
    return 0.0


@Routine
@summing_kernel
def _moment(power: float, shape: Vector, gradient: Vector) -> float:
    a, b = (power + 1) / 2, (shape[0] - power) / 2
    if not b > 0:
        return math.nan
    gradient[0] = 0.5 * (digamma(b) - digamma(a + b))
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b) - math.log(2.0)


class Student(Family):
    """t errors, with more than two degrees of freedom."""

    names, kernel, moment = ("nu",), _kernel, _moment

    def define(self, prior: Declare) -> list[Any]:
        return [prior("nu", pm.Gamma, 2, 0.1, lower=2, relative=True, start=8)]

    def log_kernel(self, x: Floats, *shape: Any) -> Floats:
        return -(shape[0] + 1) / 2 * np.log1p(x**2)

    def log_moment(self, power: float, *shape: Any) -> Floats:
        return betaln((power + 1) / 2, (shape[0] - power) / 2) - math.log(2)

    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        if power:
            return (1 + x**2) ** ((1 - shape[0]) / 2)
        return beta_prime_tail(x**2, 0.5, shape[0] / 2)

    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        return np.sqrt(beta_prime_tail_inverse(share, 0.5, shape[0] / 2))

    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return np.abs(rng.standard_normal(size)) / np.sqrt(rng.chisquare(shape[0], size))
