"""The location-scale law: a mean plus a volatility times a standardised error."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Integers
from ..errors.laws import Errors
from .base import Law, Values
from .newton import newton_quantiles


@dataclass(frozen=True, eq=False)
class LocationScale(Law):
    """``location + scale * z``, where z has mean 0 and variance 1."""

    location: Floats
    scale: Floats
    errors: Errors

    @property
    def size(self) -> int:
        return self.scale.shape[-1]

    def take(self, draws: Integers) -> "LocationScale":
        return LocationScale(self.location[draws], self.scale[draws], self.errors.take(draws))

    def logpdf(self, x: Values) -> Floats:
        return self.errors.logpdf((x - self.location) / self.scale) - np.log(self.scale)

    def cdf(self, x: Values) -> Floats:
        return self.errors.cdf((x - self.location) / self.scale)

    def quantile(self, p: Values) -> Floats:
        return self.location + self.scale * self.errors.quantile(p)

    def predictive_quantile(self, p: float) -> float:
        found = float(newton_quantiles(self, p))
        return super().predictive_quantile(p) if np.isnan(found) else found

    def partial_mean(self, x: Values) -> Floats:
        z = (x - self.location) / self.scale
        return self.location * self.errors.cdf(z) + self.scale * self.errors.partial_mean(z)

    def mean(self) -> Floats:
        return self.location

    def variance(self) -> Floats:
        return self.scale**2

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return (self.location + self.scale * self.errors.sample(rng, (count, self.size))).T
