"""Mittnik and Paolella's generalised t: k(x) = (1 + |x|**shape)**(-nu - 1 / shape)."""

import math
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import betaln

from .._numba.compiled import Routine, summing_kernel
from .._numba.elementary import digamma, exp, log
from ..arrays import Floats, Vector
from ..parameters import Declare
from .family import Family, beta_prime_tail, beta_prime_tail_inverse


@Routine
@summing_kernel
def _kernel(
    x: Vector, shape: Vector, smoothing: float, value: Vector, slope: Vector, bar: Vector
) -> float:
    power, weight = shape[0], shape[1] + 1 / shape[0]
    floor = 1e-200 + (smoothing**2 if power < 1 else 0.0)
    total, power_bar = 0.0, 0.0
    for t in range(len(x)):
        logarithm = log(abs(x[t]))
        raised = exp(power * logarithm) if x[t] else 0.0
        outer, share = log(1 + raised), raised / (1 + raised)
        value[t] = -weight * outer
        slope[t] = -weight * power * share * x[t] / max(x[t] * x[t], floor)
        total += outer
        power_bar += share * logarithm
    bar[0] += total / power**2 - weight * power_bar
    bar[1] -= total
    return 0.0


@Routine
@summing_kernel
def _moment(power: float, shape: Vector, gradient: Vector) -> float:
    d = shape[0]
    a, b = (power + 1) / d, shape[1] - power / d
    if not b > 0:
        return math.nan
    gradient[0] = (power * digamma(b) - (power + 1) * digamma(a) + digamma(a + b) - d) / d**2
    gradient[1] = digamma(b) - digamma(a + b)
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b) - math.log(d)


class GeneralisedT(Family):
    """At a shape of 2, Student's t with 2 * nu degrees of freedom."""

    names, kernel, moment = ("shape", "nu"), _kernel, _moment

    def define(self, prior: Declare) -> list[Any]:
        shape = prior(
            "shape", pm.LogNormal, math.log(2), 0.4, lower=0.1, default_lower=0.4, start=2
        )
        finite = {"lower": 2 / shape, "reason": "the variance is finite"}
        return [
            shape,
            prior("nu", pm.LogNormal, math.log(4), 0.7, relative=True, start=4, **finite),
        ]

    def log_kernel(self, x: Floats, *shape: Any) -> Floats:
        d, nu = shape
        return -(nu + 1 / d) * np.log1p(x**d)

    def log_moment(self, power: float, *shape: Any) -> Floats:
        d, nu = shape
        return betaln((power + 1) / d, nu - power / d) - np.log(d)

    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        d, nu = shape
        return beta_prime_tail(x**d, (power + 1) / d, nu - power / d)

    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        d, nu = shape
        return beta_prime_tail_inverse(share, 1 / d, nu) ** (1 / d)

    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        d, nu = shape
        return (rng.standard_gamma(1 / d, size) / rng.standard_gamma(nu, size)) ** (1 / d)
