"""The law of a return whose volatility is itself uncertain.

It is symmetric, so it is stated through the log of the squared residual, where the log variance is
a plain shift. A `Shape` is the law of what is left, and serves every day alike.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import binom, log_ndtr, ndtr

from ..arrays import Floats, Integers
from ..errors.laws import Errors
from ..predictive.base import Law
from .student import StudentTails

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_FAR = 200.0  # a log square this far from its centre stands for zero or infinity
_NEAR_ZERO = np.exp(-_FAR / 2)


@dataclass(frozen=True, eq=False)
class Shape(ABC):
    """A log square Y: with probability ``weights[k, draw]``, ``means[k, draw]`` plus noise."""

    weights: Floats
    means: Floats
    _solved: dict[float, Floats] = field(default_factory=dict, init=False)

    @abstractmethod
    def take(self, draws: Integers) -> "Shape":
        """The law under some of the draws."""

    @abstractmethod
    def survival(self, y: Floats) -> Floats:
        """P(Y > y)."""

    @abstractmethod
    def logpdf(self, y: Floats) -> Floats:
        """The log density."""

    @abstractmethod
    def root_mean(self, y: Floats, offset: Floats) -> Floats:
        """E[sqrt(exp(Y) - offset); Y > y]."""

    @abstractmethod
    def square_mean(self, offset: Floats) -> Floats:
        """E[max(exp(Y) - offset, 0)]."""

    @abstractmethod
    def noise(self, rng: np.random.Generator, chosen: Integers) -> Floats:
        """Simulate Y less the mean of its component, which is given by repetition and draw."""

    def _gaps(self, y: Floats) -> Floats:
        return y[..., None, :] - self.means

    def _mixed(self, values: Floats) -> Floats:
        return np.einsum("...kd,kd->...d", values, self.weights)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulate Y by repetition and draw."""
        edges = self.weights.cumsum(axis=0)[:-1]
        uniforms = rng.random((self.means.shape[1], count))
        chosen = np.column_stack(list(map(np.searchsorted, edges.T, uniforms)))
        return np.take_along_axis(self.means, chosen, axis=0) + self.noise(rng, chosen)

    def inverse(self, share: Any) -> Floats:
        """The y that Y exceeds with this probability."""
        if np.ndim(share):
            return self._solve(share)
        if share not in self._solved:  # each day of a backtest asks for the same few
            self._solved[float(share)] = self._solve(share)
        return self._solved[share]

    def _solve(self, share: Any) -> Floats:
        """Newton's method on the log odds, which are nearly straight, kept within a bracket."""
        share, y = np.broadcast_arrays(np.clip(share, 1e-300, 1 - 1e-13), self._mixed(self.means))
        low = y - _FAR
        high = y + _FAR
        y = y + np.log1p(-np.log(share))
        for _ in range(100):
            tail = np.clip(self.survival(y), 1e-305, 1 - 1e-15)
            done = np.abs(tail - share) < 1e-11 * share
            if done.all():
                break
            low = np.where(tail > share, y, low)
            high = np.where(tail > share, high, y)
            excess = np.log(tail / (1 - tail)) - np.log(share / (1 - share))
            step = excess * tail * (1 - tail) / np.maximum(np.exp(self.logpdf(y)), 1e-300)
            new = y + np.clip(step, -10, 10)
            y = np.where(done, y, np.where((low < new) & (new < high), new, (low + high) / 2))
        return y


@dataclass(frozen=True, eq=False)
class ScaledErrors(Shape):
    """The noise is log(z²), for normal or t errors. There is no offset."""

    errors: Errors

    def take(self, draws: Integers) -> "ScaledErrors":
        return ScaledErrors(self.weights[:, draws], self.means[:, draws], self.errors.take(draws))

    def survival(self, y: Floats) -> Floats:
        z = -np.exp(self._gaps(y) / 2)
        return 2 * self._mixed(ndtr(z) if self.errors.name == "normal" else self.errors.cdf(z))

    def logpdf(self, y: Floats) -> Floats:
        half = self._gaps(y) / 2
        return _log_mixed(self.errors.logpdf(np.exp(half)) + half, self.weights)

    def root_mean(self, y: Floats, offset: Floats) -> Floats:
        each = self.errors.partial_mean(-np.exp(self._gaps(y) / 2))
        return -2 * self._mixed(np.exp(self.means / 2) * each)

    def square_mean(self, offset: Floats) -> Floats:
        return self._mixed(np.exp(self.means))

    def noise(self, rng: np.random.Generator, chosen: Integers) -> Floats:
        return np.log(self.errors.sample(rng, chosen.shape) ** 2 + 1e-300)


@dataclass(frozen=True, eq=False)
class ScaledStudent(ScaledErrors):
    """The same for t errors, with faster tails."""

    tails: StudentTails

    def take(self, draws: Integers) -> "ScaledStudent":
        own = self.errors.take(draws), self.tails.take(draws)
        return ScaledStudent(self.weights[:, draws], self.means[:, draws], *own)

    def survival(self, y: Floats) -> Floats:
        return np.minimum(self.tails.beyond(y, self.weights, self._scales), 1)

    @cached_property
    def _scales(self) -> Floats:
        return np.exp(-self.means)

    @cached_property
    def _sizes(self) -> Floats:
        """Each component's part of E[sqrt(exp(Y))]."""
        return -2 * self.errors.partial_mean(0.0) * self.weights * np.exp(self.means / 2)

    def root_mean(self, y: Floats, offset: Floats) -> Floats:
        return self.tails.beyond(y, self._sizes, self._scales, sizes=True)


@dataclass(frozen=True, eq=False)
class NormalMixture(Shape):
    """The noise is normal, with the standard deviation ``deviations[k, draw]``."""

    deviations: Floats

    def take(self, draws: Integers) -> "NormalMixture":
        return NormalMixture(*(x[:, draws] for x in (self.weights, self.means, self.deviations)))

    def survival(self, y: Floats) -> Floats:
        return self._mixed(ndtr(-self._gaps(y) / self.deviations))

    def logpdf(self, y: Floats) -> Floats:
        each = -0.5 * (self._gaps(y) / self.deviations) ** 2
        return _log_mixed(each, self.weights / self.deviations) - _LOG_ROOT_2PI

    def _tilted(self, power: float, y: Floats) -> Floats:
        """E[exp(power * (Y - y)); Y > y]."""
        z = self._gaps(y) / self.deviations
        tilt = power * self.deviations
        return self._mixed(np.exp(tilt * (tilt / 2 - z) + log_ndtr(tilt - z)))

    def root_mean(self, y: Floats, offset: Floats) -> Floats:
        # The binomial series of the root. In a tail the ratio is tiny, and two terms are enough.
        ratio = offset * np.exp(-y)
        total = self._tilted(0.5, y)
        for k in range(1, 40):
            if ratio.max() ** k < 1e-9:
                break
            total = total + binom(0.5, k) * (-ratio) ** k * self._tilted(0.5 - k, y)
        return np.exp(y / 2) * total

    def square_mean(self, offset: Floats) -> Floats:
        return offset * (self._tilted(1.0, np.log(offset)) - self.survival(np.log(offset)))

    def noise(self, rng: np.random.Generator, chosen: Integers) -> Floats:
        deviations = np.take_along_axis(self.deviations, chosen, axis=0)
        return deviations * rng.standard_normal(chosen.shape)


def _log_mixed(logs: Floats, weights: Floats) -> Floats:
    """The log of a weighted sum over components. SciPy's is several times slower."""
    logs = logs + np.log(np.maximum(weights, 1e-300))
    top = logs.max(axis=-2)
    return top + np.log(np.exp(logs - top[..., None, :]).sum(axis=-2))


@dataclass(frozen=True, eq=False)
class LatentVolatilityLaw(Law):
    """``location ± sqrt(max(exp(centre + Y) - offset, 0))``, with either sign equally likely."""

    location: Floats
    centre: Floats
    offset: float
    shape: Shape

    @property
    def size(self) -> int:
        return len(self.centre)

    def take(self, draws: Integers) -> "LatentVolatilityLaw":
        return LatentVolatilityLaw(
            self.location[draws], self.centre[draws], self.offset, self.shape.take(draws)
        )

    def _square(self, x: Any) -> Floats:
        """The squared residual in units of exp(centre), kept from zero and infinity."""
        size = np.abs(x - self.location) * self._precision
        return np.minimum(np.maximum(size, _NEAR_ZERO), 1 / _NEAR_ZERO) ** 2

    @cached_property
    def _precision(self) -> Floats:
        return np.exp(-self.centre / 2)

    @cached_property
    def _offset(self) -> Floats:
        return self.offset * self._precision**2

    def _size(self, y: Floats) -> Floats:
        return np.sqrt(np.maximum(np.exp(self.centre + y) - self.offset, 0))

    def logpdf(self, x: Any) -> Floats:
        square = self._square(x)
        y = np.log(square + self._offset)
        return self.shape.logpdf(y) - y + (np.log(square) - self.centre) / 2

    def cdf(self, x: Any) -> Floats:
        tail = self.shape.survival(np.log(self._square(x) + self._offset)) / 2
        return np.where(x < self.location, tail, 1 - tail)

    def quantile(self, p: Any) -> Floats:
        y = self.shape.inverse(2 * np.minimum(p, 1 - p))
        return self.location + np.sign(p - 0.5) * self._size(y)

    def partial_mean(self, x: Any) -> Floats:
        y = np.log(self._square(x) + self._offset)
        beyond = np.exp(self.centre / 2) * self.shape.root_mean(y, self._offset)
        return (self.location * self.cdf(x) if self.location.any() else 0) - beyond / 2

    def mean(self) -> Floats:
        return self.location

    def variance(self) -> Floats:
        return np.exp(self.centre) * self.shape.square_mean(self._offset)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        sizes = self._size(self.shape.sample(rng, count))
        return (self.location + rng.choice([-1.0, 1.0], sizes.shape) * sizes).T
