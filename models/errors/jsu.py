"""Johnson's SU law at mean 0 and variance 1, with the parameters of rugarch's "jsu".

z is ``sinh((N(0, 1) + skew) / shape)``, less its mean and over its standard deviation. The skew is
part of that transform, so this is no `Family`.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import ndtr, ndtri

from .._numba import normal
from .._numba.compiled import Routine, kernel, summing_kernel
from .._numba.elementary import exp, log
from .._pymc.graphs import backend
from ..arrays import Floats, Matrix, Vector
from ..parameters import Declare
from .base import ErrorLaw
from .kernels import Helpers, unit_rule
from .scores import MAX_SCORE, asinh

# Exact zeros reward a shape near zero without limit. At this one the kurtosis is in billions.
_LEAST_SHAPE = 0.4
_MOST_SKEW = 20.0  # of a given value: the law is log-normal long before
_NODES, _WEIGHTS = unit_rule(48)
_REACH = 8.0  # of the normal score, beyond the peak of a half moment's integrand


class Jsu:
    """The `Distribution` at given values. The sinh has the mean m and the standard deviation s."""

    def __init__(self, shape: Any, skew: Any) -> None:
        xp = backend(shape, skew)
        excess = xp.expm1(shape**-2)
        self._shape = shape
        self._skew = skew
        self._angle = skew / shape
        self._lift = xp.sqrt(1 + excess)  # E[exp(N(0, 1) / shape)]
        self._m = self._lift * xp.sinh(self._angle)
        self._s = xp.sqrt(excess * ((1 + excess) * xp.cosh(2 * self._angle) + 1) / 2)

    def _score(self, z: Any) -> Floats:
        return self._shape * np.arcsinh(self._m + self._s * z) - self._skew

    def _error(self, score: Floats) -> Floats:
        return (np.sinh((score + self._skew) / self._shape) - self._m) / self._s

    def logpdf(self, z: Any) -> Any:
        xp = backend(z)
        y = self._m + self._s * z
        side = xp.where(y < 0, -1.0, 1.0)
        length = xp.sqrt(1 + y * y)
        # This is asinh(y), as a log that vectorises once it is compiled.
        score = self._shape * side * xp.log(side * y + length) - self._skew
        constant = xp.log(self._s * self._shape * normal.DENSITY_AT_ZERO)
        return constant - xp.log(length) - 0.5 * score * score

    def cdf(self, z: Any) -> Floats:
        return ndtr(self._score(z))

    def quantile(self, p: Floats) -> Floats:
        return self._error(ndtri(p))

    def partial_mean(self, z: Any) -> Floats:
        score = self._score(z)
        shift = 1 / self._shape
        side = np.where(score < 0, 1, -1)  # the nearer tail keeps its digits
        rising = np.exp(self._angle) * ndtr(side * (score - shift))
        falling = np.exp(-self._angle) * ndtr(side * (score + shift))
        return side * (self._lift * (rising - falling) / 2 - self._m * ndtr(side * score)) / self._s

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        return self._error(rng.standard_normal(size))


@kernel
def _mean_and_deviation(shape: float, skew: float) -> tuple[float, float]:
    excess = math.expm1(1 / shape**2)
    square = excess * ((1 + excess) * math.cosh(2 * skew / shape) + 1) / 2
    return math.sqrt(1 + excess) * math.sinh(skew / shape), math.sqrt(square)


@Routine
@summing_kernel
def _half_moments(power: float, params: Vector, _: Helpers, moments: Vector) -> float:
    """Integrate over the normal score. Squared nodes smooth the corner at z = 0."""
    shape = params[0]
    for side in range(2):
        skew = params[1] if side else -params[1]  # the lower half is the upper one of -z
        m, s = _mean_and_deviation(shape, skew)
        start = shape * math.asinh(m) - skew
        width = max(start, power / shape) + _REACH - start
        total = 0.0
        for q in range(len(_NODES)):
            score = start + width * _NODES[q] ** 2
            rising = exp((score + skew) / shape)
            z = ((rising - 1 / rising) / 2 - m) / s
            total += _WEIGHTS[q] * _NODES[q] * exp(power * log(abs(z)) - 0.5 * score * score)
        moments[side] = 2 * width * normal.DENSITY_AT_ZERO * total
    return 0.0


@Routine
@kernel
def _scores(z: Vector, params: Vector, _: Helpers, scores: Vector, slopes: Matrix) -> float:
    shape = params[0]
    skew = params[1]
    m, s = _mean_and_deviation(shape, skew)
    for t in range(len(z)):
        y = m + s * z[t]
        score = shape * asinh(y) - skew
        scores[t] = min(max(score, -MAX_SCORE), MAX_SCORE)
        slopes[0, t] = shape * s / np.sqrt(1 + y * y) if abs(score) <= MAX_SCORE else 0.0
    return 0.0


class JohnsonSU(ErrorLaw):
    """A smaller shape gives heavier tails, and a negative skew a longer left one."""

    names = ("shape", "skew")
    half_moments = _half_moments
    scores = _scores

    def priors(self, prior: Declare) -> list[Any]:
        shape = prior("shape", pm.LogNormal, math.log(2), 0.6, lower=_LEAST_SHAPE, start=2)
        skew = prior(
            "skew", pm.Normal, 0, 1, start=0, unit=0.2, admissible=(-_MOST_SKEW, _MOST_SKEW)
        )
        return [shape, skew]

    def at(self, *values: Any) -> Jsu:
        return Jsu(*values)
