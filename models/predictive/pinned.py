"""Laws in which a scenario has given some series their returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from .base import JointLaw, Law


@dataclass(frozen=True, eq=False)
class Certain(Law):
    """A return that is known."""

    value: float
    draws: int

    @property
    def size(self) -> int:
        return self.draws

    def take(self, draws: Integers) -> "Certain":
        return Certain(self.value, len(draws))

    def times(self, factor: float) -> "Certain":
        return Certain(factor * self.value, self.draws)

    def logpdf(self, x: Any) -> Floats:
        return np.where(x == self.mean(), np.inf, -np.inf)

    def cdf(self, x: Any) -> Floats:
        return (x >= self.mean()).astype(float)

    def quantile(self, p: Any) -> Floats:
        return self.mean() + np.zeros(np.shape(p))

    def predictive_quantile(self, p: float) -> float:
        return self.value

    def partial_mean(self, x: Any) -> Floats:
        return self.value * self.cdf(x)

    def mean(self) -> Floats:
        return np.full(self.size, self.value)

    def variance(self) -> Floats:
        return np.zeros(self.size)


@dataclass(frozen=True, eq=False)
class Shifted(Law):
    """The law of a return plus a constant."""

    law: Law
    shift: float

    @property
    def size(self) -> int:
        return self.law.size

    def take(self, draws: Integers) -> "Shifted":
        return Shifted(self.law.take(draws), self.shift)

    def times(self, factor: float) -> "Shifted":
        return Shifted(self.law.times(factor), factor * self.shift)

    def logpdf(self, x: Any) -> Floats:
        return self.law.logpdf(x - self.shift)

    def cdf(self, x: Any) -> Floats:
        return self.law.cdf(x - self.shift)

    def quantile(self, p: Any) -> Floats:
        return self.law.quantile(p) + self.shift

    def predictive_quantile(self, p: float) -> float:
        return self.law.predictive_quantile(p) + self.shift

    def partial_mean(self, x: Any) -> Floats:
        return self.law.partial_mean(x - self.shift) + self.shift * self.cdf(x)

    def mean(self) -> Floats:
        return self.law.mean() + self.shift

    def variance(self) -> Floats:
        return self.law.variance()

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.law.sample(rng, count) + self.shift


@dataclass(frozen=True, eq=False)
class Pinned(JointLaw):
    """The series have the returns `values`. Those for which it is NaN have the law `rest`."""

    rest: JointLaw
    values: Floats

    @property
    def size(self) -> int:
        return self.rest.size

    @property
    def dimension(self) -> int:
        return len(self.values)

    @property
    def free(self) -> Integers:
        """The series of `rest`."""
        return np.flatnonzero(np.isnan(self.values))

    def within_rest(self, series: Any) -> Any:
        """The positions in `rest` of one free series, or of a list of them."""
        return self.free.searchsorted(series).tolist()

    def filled(self, returns: Floats) -> Floats:
        """Extend the last axis from the free series to all, with the given values."""
        full = np.tile(self.values, (*returns.shape[:-1], 1))
        full[..., self.free] = returns
        return full

    def shift(self, weights: Floats) -> float:
        """What the given values add to a portfolio's return."""
        return float(np.nan_to_num(self.values) @ weights)

    def take(self, draws: Integers) -> "Pinned":
        return Pinned(self.rest.take(draws), self.values)

    def select(self, series: list[int]) -> "Pinned":
        free = [i for i in series if i in self.free]
        return Pinned(self.rest.select(self.within_rest(free)), self.values[series])

    def marginal(self, series: int) -> Law:
        if series in self.free:
            return self.rest.marginal(self.within_rest(series))
        return Certain(float(self.values[series]), self.size)

    def portfolio(self, weights: Floats) -> Law:
        if not weights[self.free].any():
            return Certain(self.shift(weights), self.size)
        return Shifted(self.rest.portfolio(weights[self.free]), self.shift(weights))

    def logpdf(self, x: Floats) -> Floats:
        """The density of the free series, which is 0 if another is not at its value."""
        if np.nansum(np.abs(x - self.values)):
            return np.full(self.size, -np.inf)
        return self.rest.logpdf(x[self.free])

    def mean(self) -> Floats:
        return self.filled(self.rest.mean())

    def variance(self) -> Floats:
        return self.filled(self.rest.variance()) * np.isnan(self.values) + 0.0

    def covariance(self) -> Floats:
        matrix = np.zeros((self.size, self.dimension, self.dimension))
        matrix[:, self.free[:, None], self.free] = self.rest.covariance()
        return matrix

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.filled(self.rest.sample(rng, count))
