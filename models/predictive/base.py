"""The interface between models and risk measures: a law of returns under each posterior draw."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..arrays import Floats, Integers


def thinned(total: int, wanted: int) -> Integers:
    """Pick at most `wanted` of `total` draws, evenly, so that each chain keeps its share."""
    count = min(total, wanted)
    return np.arange(count) * total // count


class Law(ABC):
    """The law of one return, under each of `size` draws.

    Arguments are numbers, or arrays whose last axis is that of the draws, or has length 1.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of draws."""

    @abstractmethod
    def take(self, draws: Integers) -> "Law":
        """The law under some of the draws."""

    @abstractmethod
    def logpdf(self, x: Any) -> Floats:
        """The log density."""

    @abstractmethod
    def cdf(self, x: Any) -> Floats:
        """P(r ≤ x)."""

    @abstractmethod
    def quantile(self, p: Any) -> Floats:
        """The inverse of `cdf`."""

    @abstractmethod
    def partial_mean(self, x: Any) -> Floats:
        """E[r; r ≤ x]."""

    @abstractmethod
    def mean(self) -> Floats:
        """The mean."""

    @abstractmethod
    def variance(self) -> Floats:
        """The variance."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulate returns by draw and repetition."""
        return self.quantile(rng.random((count, self.size))).T

    def predictive_quantile(self, p: float) -> float:
        """A quantile of the mixture over the draws, which is not the mean of their quantiles."""
        each = self.quantile(p)
        lowest, highest = float(each.min()), float(each.max())
        margin = 1e-6 * max(abs(lowest), abs(highest))
        if highest - lowest <= margin:
            return float(each.mean())
        return brentq(
            lambda x: self.cdf(x).mean() - p, lowest - margin, highest + margin, xtol=1e-4 * margin
        )

    def times(self, factor: float) -> "Law":
        """The law of the return multiplied by a nonzero factor."""
        return self if factor == 1 else Scaled(self, factor)

    def log_score(self, x: float, zero_width: float) -> Floats:
        """The log density. An exact zero is censored, and scores log P(|r| < zero_width)."""
        if x != 0:
            return self.logpdf(x)
        return np.log(np.maximum(self.cdf(zero_width) - self.cdf(-zero_width), 1e-300))


@dataclass(frozen=True, eq=False)
class Scaled(Law):
    """The law of a return multiplied by a factor, which is negative for a short position."""

    law: Law
    factor: float

    @property
    def size(self) -> int:
        return self.law.size

    def _turned(self, probability: Any) -> Any:
        return probability if self.factor > 0 else 1 - probability

    def take(self, draws: Integers) -> "Scaled":
        return Scaled(self.law.take(draws), self.factor)

    def logpdf(self, x: Any) -> Floats:
        return self.law.logpdf(x / self.factor) - np.log(abs(self.factor))

    def cdf(self, x: Any) -> Floats:
        return self._turned(self.law.cdf(x / self.factor))

    def quantile(self, p: Any) -> Floats:
        return self.factor * self.law.quantile(self._turned(p))

    def predictive_quantile(self, p: float) -> float:
        return self.factor * self.law.predictive_quantile(self._turned(p))

    def partial_mean(self, x: Any) -> Floats:
        below = self.law.partial_mean(x / self.factor)
        return self.factor * (below if self.factor > 0 else self.law.mean() - below)

    def mean(self) -> Floats:
        return self.factor * self.law.mean()

    def variance(self) -> Floats:
        return self.factor**2 * self.law.variance()

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.factor * self.law.sample(rng, count)


class JointLaw(ABC):
    """The law of `dimension` returns of one period, under each of `size` draws."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of draws."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of series."""

    @abstractmethod
    def take(self, draws: Integers) -> "JointLaw":
        """The law under some of the draws."""

    @abstractmethod
    def select(self, series: list[int]) -> "JointLaw":
        """The law of some of the series, in this order."""

    @abstractmethod
    def marginal(self, series: int) -> Law:
        """The law of one series."""

    @abstractmethod
    def portfolio(self, weights: Floats) -> Law:
        """The law of a weighted sum. Where it is simulated, it may keep only `thinned` draws."""

    @abstractmethod
    def logpdf(self, x: Floats) -> Floats:
        """The log density at one vector of returns, by draw. A NaN series is integrated out."""

    @abstractmethod
    def covariance(self) -> Floats:
        """The covariance matrices, by draw."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulate returns by draw, repetition and series."""

    def mean(self) -> Floats:
        """The means by draw and series."""
        return np.column_stack([self.marginal(i).mean() for i in range(self.dimension)])

    def variance(self) -> Floats:
        """The variances by draw and series."""
        return np.column_stack([self.marginal(i).variance() for i in range(self.dimension)])

    def correlation(self) -> Floats:
        """The correlation matrices, by draw."""
        covariance = self.covariance()
        deviation = np.sqrt(np.einsum("dii->di", covariance))
        return covariance / deviation[:, :, None] / deviation[:, None, :]
