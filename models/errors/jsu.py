"""Johnson's SU law at mean 0 and variance 1, with the parameters of rugarch's "jsu".

z is ``sinh((N(0, 1) + skew) / shape)``, less its mean and over its standard deviation. The skew is
part of that transform, so this is no `Family`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import ndtr, ndtri

from .._pymc.graphs import backend, stack
from ..arrays import Floats
from ..parameters import Declare
from . import jsu_kernels

# Exact zeros reward a shape near zero without limit. At this one the kurtosis is in billions.
_LEAST_SHAPE = 0.4
_MOST_SKEW = 20.0  # of a given value: the law is log-normal long before


@dataclass(frozen=True, eq=False)
class JsuErrors:
    """The law as a likelihood uses it. `StandardErrors` describes the methods."""

    values: list[Any]

    def logp(self, residuals: Any, variance: Any, seen: Any, smoothing: Any) -> Any:
        return jsu_kernels.log_density(residuals, variance, stack(self.values), seen)

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        below, above = jsu_kernels.half_moments(stack(self.values), power)
        by_row = any(getattr(x, "ndim", 0) for x in (power, *self.values))
        return (below, above) if by_row else (below[0], above[0])

    def scores(self, z: Any) -> Any:
        return jsu_kernels.jsu_scores(z, stack(self.values), backend(z, *self.values) is not np)[0]


class Jsu:
    """The distribution functions. Arguments broadcast against the parameters."""

    def __init__(self, shape: Floats, skew: Floats) -> None:
        self._shape, self._skew, self._angle = shape, skew, skew / shape
        excess = np.expm1(shape**-2)
        self._lift = np.sqrt(1 + excess)  # E[exp(N(0, 1) / shape)]
        self._m = self._lift * np.sinh(self._angle)
        self._s = np.sqrt(excess * ((1 + excess) * np.cosh(2 * self._angle) + 1) / 2)

    def _score(self, z: Any) -> Floats:
        return self._shape * np.arcsinh(self._m + self._s * z) - self._skew

    def _error(self, score: Floats) -> Floats:
        return (np.sinh((score + self._skew) / self._shape) - self._m) / self._s

    def logpdf(self, z: Any) -> Floats:
        constant = np.log(self._s * self._shape / math.sqrt(2 * math.pi))
        return constant - np.log(np.hypot(1, self._m + self._s * z)) - self._score(z) ** 2 / 2

    def cdf(self, z: Any) -> Floats:
        return ndtr(self._score(z))

    def quantile(self, p: Floats) -> Floats:
        return self._error(ndtri(p))

    def partial_mean(self, z: Any) -> Floats:
        score, shift = self._score(z), 1 / self._shape
        side = np.where(score < 0, 1, -1)  # the nearer tail keeps its digits
        rising = np.exp(self._angle) * ndtr(side * (score - shift))
        falling = np.exp(-self._angle) * ndtr(side * (score + shift))
        return side * (self._lift * (rising - falling) / 2 - self._m * ndtr(side * score)) / self._s

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        return self._error(rng.standard_normal(size))


class JohnsonSU:
    """A smaller shape gives heavier tails, and a negative skew a longer left one."""

    names = ("shape", "skew")

    def define(self, prior: Declare) -> JsuErrors:
        """Declare the parameters."""
        shape = prior("shape", pm.LogNormal, math.log(2), 0.6, lower=_LEAST_SHAPE, start=2)
        skew = prior(
            "skew", pm.Normal, 0, 1, start=0, unit=0.2, admissible=(-_MOST_SKEW, _MOST_SKEW)
        )
        return JsuErrors([shape, skew])

    def at(self, values: dict[str, Floats]) -> Jsu:
        """The distribution functions at these values."""
        return Jsu(**values)
