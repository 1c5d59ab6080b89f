"""Mittnik and Paolella's generalised t: k(x) = (1 + |x|**shape)**(-nu - 1 / shape)."""

import math
from typing import Any

import numpy as np
import pymc as pm

from .._pymc.graphs import backend
from ..arrays import Floats
from ..parameters import Declare
from .family import Family, beta_prime_tail, beta_prime_tail_inverse, log1p, log_beta, raised


class GeneralisedT(Family):
    """At a shape of 2, Student's t with 2 * nu degrees of freedom."""

    names = ("shape", "nu")

    def priors(self, prior: Declare) -> list[Any]:
        shape = prior(
            "shape", pm.LogNormal, math.log(2), 0.4, lower=0.1, default_lower=0.4, start=2
        )
        finite = {"lower": 2 / shape, "reason": "the variance is finite"}
        return [
            shape,
            prior("nu", pm.LogNormal, math.log(4), 0.7, relative=True, start=4, **finite),
        ]

    def has_cusp(self, *shape: Any) -> Any:
        return shape[0] < 1

    def log_kernel(self, x: Any, *shape: Any) -> Any:
        d, nu = shape
        return -(nu + 1 / d) * log1p(raised(x, d))

    def log_moment(self, power: Any, *shape: Any) -> Any:
        d, nu = shape
        return log_beta((power + 1) / d, nu - power / d) - backend(d).log(d)

    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        d, nu = shape
        return beta_prime_tail(x**d, (power + 1) / d, nu - power / d)

    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        d, nu = shape
        return beta_prime_tail_inverse(share, 1 / d, nu) ** (1 / d)

    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        d, nu = shape
        return (rng.standard_gamma(1 / d, size) / rng.standard_gamma(nu, size)) ** (1 / d)
