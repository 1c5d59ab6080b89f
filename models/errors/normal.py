"""The normal family: k(x) = exp(-x² / 2)."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Floats
from .family import Family, log_gamma


class Normal(Family):
    """Normal errors."""

    def log_kernel(self, x: Any, *shape: Any) -> Any:
        return -0.5 * x * x

    def log_moment(self, power: Any, *shape: Any) -> Any:
        return (power - 1) / 2 * math.log(2) + log_gamma((power + 1) / 2)

    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        return np.exp(-0.5 * x**2) if power else 2 * ndtr(-x)

    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        return -ndtri(share / 2)

    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return np.abs(rng.standard_normal(size))
