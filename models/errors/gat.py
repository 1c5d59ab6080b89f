"""Mittnik and Paolella's generalised t: k(x) = (1 + |x|**shape)**(-nu - 1 / shape)."""

import math
from typing import Any

import numpy as np
from scipy.special import betaln

from .._numba.compiled import Table
from .._numba.elementary import digamma, exp, log
from ..arrays import Floats, Integers
from ..kernels.posterior import bounds_routine
from ..parameters import Bounds, Parameter
from ..priors import Prior
from .family import Family, beta_prime_tail, beta_prime_tail_inverse
from .kernels import kernel_routine, moment_routine


@kernel_routine
def _kernel(
    x: Floats, shape: Floats, smoothing: float, value: Floats, slope: Floats, bar: Floats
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


@moment_routine
def _moment(power: float, shape: Floats, gradient: Floats) -> float:
    d = shape[0]
    a, b = (power + 1) / d, shape[1] - power / d
    if not b > 0:
        return math.nan
    gradient[0] = (power * digamma(b) - (power + 1) * digamma(a) + digamma(a + b) - d) / d**2
    gradient[1] = digamma(b) - digamma(a + b)
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b) - math.log(d)


@bounds_routine
def _finite_variance(entry: int, given: Floats, table: Integers, limits: Floats) -> float:
    limits[0, 0], limits[0, 1] = 2 / given[0], -2 / given[0] ** 2
    return 0.0


class GeneralisedT(Family):
    """At a shape of 2, Student's t with 2 * nu degrees of freedom."""

    kernel, moment = _kernel, _moment

    def parameters(self) -> list[Parameter]:
        shape = Prior("Normal", (math.log(2), 0.4), power=0, lower=0.4)
        excess = Prior("Normal", (math.log(4), 0.7), power=0, relative=True)
        bounds = Bounds(_finite_variance, Table(), ("shape",), "the variance is finite")
        return [
            Parameter("shape", shape, 2.0, lower=0.1),
            Parameter("nu", excess, 4.0, lower=0, bounds=bounds),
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
