"""The location-scale law: a mean plus a volatility times a standardised error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from ..errors.laws import Errors
from .base import Law


@dataclass(frozen=True, eq=False)
class LocationScale(Law):
    """``location + scale * z``, where z has mean 0 and variance 1."""

    location: Floats
    scale: Floats
    errors: Errors

    @property
    def size(self) -> int:
        return len(self.scale)

    def take(self, draws: Integers) -> "LocationScale":
        return LocationScale(self.location[draws], self.scale[draws], self.errors.take(draws))

    def logpdf(self, x: Any) -> Floats:
        return self.errors.logpdf((x - self.location) / self.scale) - np.log(self.scale)

    def cdf(self, x: Any) -> Floats:
        return self.errors.cdf((x - self.location) / self.scale)

    def quantile(self, p: Any) -> Floats:
        return self.location + self.scale * self.errors.quantile(p)

    def partial_mean(self, x: Any) -> Floats:
        z = (x - self.location) / self.scale
        return self.location * self.errors.cdf(z) + self.scale * self.errors.partial_mean(z)

    def mean(self) -> Floats:
        return self.location

    def variance(self) -> Floats:
        return self.scale**2

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return (self.location + self.scale * self.errors.sample(rng, (count, self.size))).T
