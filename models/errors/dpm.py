"""Errors of any shape: a mixture of normal laws with stick-breaking weights, standardised.

This is the Dirichlet-process mixture of Jensen and Maheu (2013, Bayesian semiparametric
multivariate GARCH modeling), truncated at three components. Each component is wider than the one
before it, so they cannot swap labels, and the chains can be judged parameter by parameter.
Standardising removes one location and one scale, so the first component has neither.
"""

import math
from functools import reduce
from typing import TypeAlias

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import ndtr, ndtri

from .._numba import normal
from .._numba.compiled import Routine, kernel
from .._pymc.graphs import backend
from ..arrays import Floats, Matrix, Vector
from ..parameters import Declare
from .base import ErrorLaw
from .kernels import Helpers
from .scores import LEAST_PROBABILITY

Value: TypeAlias = TensorVariable | Floats

_COMPONENTS = 3
# Of one component's standard deviation to that of the one before. Near 1 they would be alike, and
# without the upper bound the narrowest could collapse onto exact zeros.
_LEAST_RATIO = 1.1
_MOST_RATIO = 20.0
_MOST_OFFSET = 5.0  # of a given value
_LEAST_SHARE = 1e-9  # of a given value, so that every weight has a logarithm
_MOST_STEPS = 100
_LAST_STEP = 1e-8  # of Newton's method; the error after it is of the order of its square
_FAR = 30.0  # in standard deviations: a component so far from zero lies wholly on one side


class NormalMixture:
    """The `Distribution` at given values: a stick, an offset and a ratio for each component."""

    def __init__(self, *values: Value) -> None:
        xp = backend(*values)
        weights = []
        means: list[Value] = [np.zeros(())]
        deviations: list[Value] = [np.ones(())]
        left: Value = np.ones(())
        for stick, offset, ratio in zip(values[::3], values[1::3], values[2::3], strict=True):
            weights.append(left * stick)
            left = left * (1 - stick)
            deviations.append(deviations[-1] * ratio)
            means.append(means[-1] + offset * deviations[-1])
        weights.append(left)

        parts = list(zip(weights, means, deviations, strict=True))
        centre = sum(w * m for w, m, _ in parts)
        spread = xp.sqrt(sum(w * (s * s + (m - centre) ** 2) for w, m, s in parts))
        self._parts = [(w, (m - centre) / spread, s / spread) for w, m, s in parts]

    def logpdf(self, z: Value) -> Value:
        xp = backend(z)
        terms = []
        for w, m, s in self._parts:
            score = (z - m) * (1 / s)
            terms.append(xp.log(w / s * normal.DENSITY_AT_ZERO) - 0.5 * score * score)
        # The widest component is factored out, since it is the last to underflow in either tail.
        *others, widest = terms
        return widest + xp.log(1 + sum(xp.exp(term - widest) for term in others))

    def cdf(self, z: Floats) -> Floats:
        return np.sum([w * ndtr((z - m) / s) for w, m, s in self._parts], axis=0)

    def quantile(self, p: Floats) -> Floats:
        """Newton's method on the normal score, kept between the components' own quantiles."""
        inside = (p > 0) & (p < 1)
        target = ndtri(np.where(inside, p, 0.5))
        side = np.where(target > 0, -1.0, 1.0)  # the nearer tail keeps its digits
        each = [m + s * target for _, m, s in self._parts]
        lower = reduce(np.minimum, each)
        upper = reduce(np.maximum, each)
        z = np.clip(target, lower, upper)
        for _ in range(_MOST_STEPS):
            score = side * ndtri(sum(w * ndtr(side * (z - m) / s) for w, m, s in self._parts))
            lower = np.where(score < target, z, lower)
            upper = np.where(score > target, z, upper)
            with np.errstate(all="ignore"):
                slope = np.exp(self.logpdf(z) + 0.5 * score**2) / normal.DENSITY_AT_ZERO
                step = (target - score) / slope
            settled = np.abs(step) < _LAST_STEP
            # A step that crosses most of the bracket may be one of a cycle.
            trusted = settled | (np.abs(step) < 0.75 * (upper - lower))
            z = np.where(trusted, z + step, (lower + upper) / 2)
            if np.all(settled | (upper - lower < _LAST_STEP**2)):
                break
        return np.where(inside, z, ndtri(p))

    def partial_mean(self, z: Floats) -> Floats:
        total = np.zeros(())
        for w, m, s in self._parts:
            score = (z - m) / s
            density = normal.DENSITY_AT_ZERO * np.exp(-0.5 * score**2)
            total = total + w * (m * ndtr(score) - s * density)
        return total

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        place = rng.random(size)
        noise = rng.standard_normal(size)
        z = np.empty(size)
        for w, m, s in self._parts:
            z = np.where(place >= 0, m + s * noise, z)
            place = place - w
        return z


@kernel
def _components(params: Vector) -> Matrix:
    """The weight, the mean and the standard deviation of each component, as in `NormalMixture`."""
    parts = np.empty((_COMPONENTS, 3))
    left = 1.0
    mean = 0.0
    deviation = 1.0
    centre = 0.0
    square = 0.0
    for k in range(_COMPONENTS):
        if k:
            deviation *= params[3 * k - 1]
            mean += params[3 * k - 2] * deviation
        weight = left * params[3 * k] if k < _COMPONENTS - 1 else left
        left -= weight
        centre += weight * mean
        square += weight * (mean * mean + deviation * deviation)
        parts[k, 0] = weight
        parts[k, 1] = mean
        parts[k, 2] = deviation
    spread = math.sqrt(square - centre * centre)
    for k in range(_COMPONENTS):
        parts[k, 1] = (parts[k, 1] - centre) / spread
        parts[k, 2] /= spread
    return parts


@Routine
@kernel
def _half_moments(power: float, params: Vector, _: Helpers, moments: Vector) -> float:
    """Sum the series of E[x**power; x > 0] in the mean d of a normal x with variance 1.

    Its term n is φ(d) d**n / n! times the integral of x**(power + n) exp(-x² / 2) over x > 0. The
    odd terms change their sign for the lower half.
    """
    first_even = 2 ** ((power - 1) / 2) * math.exp(math.lgamma((power + 1) / 2))
    first_odd = 2 ** (power / 2) * math.exp(math.lgamma(power / 2 + 1))
    parts = _components(params)
    moments[0] = 0.0
    moments[1] = 0.0
    for k in range(_COMPONENTS):
        d = parts[k, 1] / parts[k, 2]
        size = parts[k, 0] * parts[k, 2] ** power
        if not abs(d) < _FAR:
            moments[int(d > 0)] += size * abs(d) ** power * (1 + power * (power - 1) / (2 * d * d))
            continue
        density = normal.DENSITY_AT_ZERO * math.exp(-0.5 * d * d)
        even = density * first_even
        odd = density * first_odd * d
        evens = even
        odds = odd
        n = 0
        while even > 1e-17 * evens:
            even *= d * d * (power + n + 1) / ((n + 1) * (n + 2))
            odd *= d * d * (power + n + 2) / ((n + 2) * (n + 3))
            evens += even
            odds += odd
            n += 2
        moments[0] += size * (evens - odds)
        moments[1] += size * (evens + odds)
    return 0.0


@Routine
@kernel
def _scores(z: Vector, params: Vector, _: Helpers, scores: Vector, slopes: Matrix) -> float:
    parts = _components(params)
    for t in range(len(z)):
        side = 1.0 if z[t] < 0 else -1.0  # the nearer tail keeps its digits
        tail = 0.0
        density = 0.0
        for k in range(_COMPONENTS):
            x = (z[t] - parts[k, 1]) / parts[k, 2]
            tail += parts[k, 0] * math.erfc(-side * x / math.sqrt(2)) / 2
            density += parts[k, 0] / parts[k, 2] * math.exp(-0.5 * x * x)
        held = max(tail, LEAST_PROBABILITY)
        score = normal.quantile(held)
        excess = math.erfc(-score / math.sqrt(2)) / 2 - held  # for one step of Newton's method
        score -= excess * math.exp(0.5 * score * score) / normal.DENSITY_AT_ZERO
        scores[t] = side * score
        slopes[0, t] = density * math.exp(0.5 * score * score) if tail == held else 0.0
    return 0.0


class DirichletMixture(ErrorLaw):
    """A narrow component, a middle one, and a rare wide one.

    Component k takes the share `stick{k}` of the weight that is left. Its standard deviation is
    `ratio{k}` times that of the one before, and its mean lies `offset{k}` of them from that one's.
    """

    names = ("stick1", "offset2", "ratio2", "stick2", "offset3", "ratio3")
    half_moments = _half_moments
    scores = _scores

    def priors(self, prior: Declare) -> list[Value]:
        def stick(name: str, a: float, b: float) -> Value:
            admissible = _LEAST_SHARE, 1 - _LEAST_SHARE
            start = a / (a + b)
            return prior(name, pm.Beta, a, b, lower=0, upper=1, start=start, admissible=admissible)

        def offset(name: str, spread: float) -> Value:
            admissible = -_MOST_OFFSET, _MOST_OFFSET
            return prior(name, pm.Normal, 0, spread, start=0, unit=0.1, admissible=admissible)

        def ratio(name: str, median: float, spread: float) -> Value:
            bounds = {"lower": _LEAST_RATIO, "upper": _MOST_RATIO}
            return prior(name, pm.LogNormal, math.log(median), spread, start=median, **bounds)

        return [
            stick("stick1", 8, 8),
            offset("offset2", 0.3),
            ratio("ratio2", 1.7, 0.3),
            stick("stick2", 12, 2),
            offset("offset3", 0.6),
            ratio("ratio3", 2, 0.4),
        ]

    def at(self, *values: Value) -> NormalMixture:
        return NormalMixture(*values)
