"""Student's family: k(x) = (1 + x²)**(-(nu + 1) / 2)."""

import math
from typing import Any

import numpy as np
import pymc as pm

from ..arrays import Floats
from ..parameters import Declare
from .family import Family, beta_prime_tail, beta_prime_tail_inverse, log1p, log_beta


class Student(Family):
    """t errors, with more than two degrees of freedom."""

    names = ("nu",)

    def priors(self, prior: Declare) -> list[Any]:
        return [prior("nu", pm.Gamma, 2, 0.1, lower=2, relative=True, start=8)]

    def log_kernel(self, x: Any, *shape: Any) -> Any:
        return -(shape[0] + 1) / 2 * log1p(x * x)

    def log_moment(self, power: Any, *shape: Any) -> Any:
        return log_beta((power + 1) / 2, (shape[0] - power) / 2) - math.log(2)

    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        if power:
            return (1 + x**2) ** ((1 - shape[0]) / 2)
        return beta_prime_tail(x**2, 0.5, shape[0] / 2)

    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        return np.sqrt(beta_prime_tail_inverse(share, 0.5, shape[0] / 2))

    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return np.abs(rng.standard_normal(size)) / np.sqrt(rng.chisquare(shape[0], size))
