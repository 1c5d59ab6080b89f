"""The location-scale law: a mean plus a volatility times a standardised error."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Integers
from ..errors.laws import Errors
from .base import Law, Values

_NEWTON_STEPS = 6
_LAST_STEP = 3e-6  # in standard deviations; the error after it is of the order of its square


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

    def logpdf(self, x: Values) -> Floats:
        return self.errors.logpdf((x - self.location) / self.scale) - np.log(self.scale)

    def cdf(self, x: Values) -> Floats:
        return self.errors.cdf((x - self.location) / self.scale)

    def quantile(self, p: Values) -> Floats:
        return self.location + self.scale * self.errors.quantile(p)

    def predictive_quantile(self, p: float) -> float:
        # The draws' own quantiles lie close together, so Newton's method needs two or three steps.
        each = self.quantile(p)
        x = float(each.mean())
        lowest = each.min()
        highest = each.max()
        for _ in range(_NEWTON_STEPS if lowest < highest else 0):
            with np.errstate(all="ignore"):
                step = float((self.cdf(x).mean() - p) / np.exp(self.logpdf(x)).mean())
            x -= step
            if not lowest <= x <= highest:
                break
            if abs(step) < _LAST_STEP * self.scale.min():
                return x
        return super().predictive_quantile(p)

    def partial_mean(self, x: Values) -> Floats:
        z = (x - self.location) / self.scale
        return self.location * self.errors.cdf(z) + self.scale * self.errors.partial_mean(z)

    def mean(self) -> Floats:
        return self.location

    def variance(self) -> Floats:
        return self.scale**2

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return (self.location + self.scale * self.errors.sample(rng, (count, self.size))).T
