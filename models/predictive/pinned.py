"""Laws in which a scenario has given some series their returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data.errors import InputError
from ..arrays import Floats, Integers
from .base import (
    Condition,
    Conditioning,
    Given,
    JointLaw,
    Law,
    PairMeasure,
    Paths,
    Scaled,
    Transform,
    Values,
)
from .boxes import Box, Groups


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

    def logpdf(self, x: Values) -> Floats:
        return np.where(x == self.mean(), np.inf, -np.inf)

    def cdf(self, x: Values) -> Floats:
        return (x >= self.mean()).astype(float)

    def quantile(self, p: Values) -> Floats:
        return self.mean() + np.zeros(np.shape(p))

    def partial_mean(self, x: Values) -> Floats:
        return self.value * self.cdf(x)

    def mean(self) -> Floats:
        return np.full(self.size, self.value)

    def variance(self) -> Floats:
        return np.zeros(self.size)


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

    @property
    def exact_sums(self) -> bool:
        return self.rest.exact_sums

    @property
    def likeliest_is_mean(self) -> bool:
        return self.rest.likeliest_is_mean

    @property
    def has_copula(self) -> bool:
        return self.rest.has_copula

    @property
    def searches_for_mode(self) -> bool:
        return self.rest.searches_for_mode

    @property
    def own_paths(self) -> int:
        return self.rest.own_paths

    def within_rest(self, series: Sequence[int]) -> list[int]:
        """The positions in `rest` of some free series."""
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
            return self.rest.marginal(*self.within_rest([series]))
        return Certain(float(self.values[series]), self.size)

    def portfolio(self, weights: Floats) -> Law:
        if not weights[self.free].any():
            return Certain(self.shift(weights), self.size)
        return Scaled(self.rest.portfolio(weights[self.free]), 1.0, self.shift(weights))

    def logpdf(self, x: Floats) -> Floats:
        """The density of the free series, which is 0 if another is not at its value."""
        if np.nansum(np.abs(x - self.values)):
            return np.full(self.size, -np.inf)
        return self.rest.logpdf(x[self.free])

    def mean(self) -> Floats:
        return self.filled(self.rest.mean())

    def variance(self) -> Floats:
        return np.where(np.isnan(self.values), self.filled(self.rest.variance()), 0.0)

    def covariance(self) -> Floats:
        matrix = np.zeros((self.size, self.dimension, self.dimension))
        matrix[:, self.free[:, None], self.free] = self.rest.covariance()
        return matrix

    def mean_covariance(self) -> Floats:
        matrix = np.zeros((self.dimension, self.dimension))
        matrix[self.free[:, None], self.free] = self.rest.mean_covariance()
        return matrix

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.filled(self.rest.sample(rng, count))

    def as_paths(self, rng: np.random.Generator, count: int) -> Paths:
        return self.filled(self.rest.as_paths(rng, count))

    def halves(self) -> Sequence[JointLaw]:
        return [Pinned(half, self.values) for half in self.rest.halves()]

    def without_zeros(self) -> JointLaw:
        rest = self.rest.without_zeros()
        return self if rest is self.rest else Pinned(rest, self.values)

    def dependence(self, pair: list[int], measure: PairMeasure) -> Floats:
        if not np.isnan(self.values[pair]).all():
            return np.full(self.size, np.nan)
        return self.rest.dependence(self.within_rest(pair), measure)

    def for_portfolio(self, weights: Floats) -> JointLaw:
        if not weights[self.free].any():
            return self
        return Pinned(self.rest.for_portfolio(weights[self.free]), self.values)

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        tails = np.ones((3, *quantiles.shape, len(self.free)))
        if weights[self.free].any():
            tails = self.rest.portfolio_tails(weights[self.free], quantiles - self.shift(weights))
        else:  # the portfolio is certain, so its tail is everything
            tails[:2] = self.rest.mean()
        sums, edges, shares = self.filled(tails)
        shares[:] = tails[2, ..., :1]
        return np.stack([np.where(np.isnan(self.values), sums, shares * sums), edges, shares])

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        (system,) = self.within_rest([system])
        groups = [tuple(self.within_rest(group)) for group in groups]
        return self.rest.system_quantiles(system, groups, condition)

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        system, *members = self.within_rest([system, *members])
        return self.rest.tail_means(system, members, cutoff, transform)

    def likeliest(self, weights: Floats, target: float) -> Floats:
        if not weights[self.free].any():
            raise InputError("The scenario fixes every series held, and so the portfolio's return.")
        return self.filled(self.rest.likeliest(weights[self.free], target - self.shift(weights)))

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        """The box may limit only the free series."""
        log_evidence, of_rest = self.rest.given(box.select(self.free), rng)

        def under(draws: Integers, count: int) -> Given:
            rest, paths = of_rest(draws, count)
            return Given(Pinned(rest, self.values[box.free]), paths)

        return Conditioning(log_evidence, under)
