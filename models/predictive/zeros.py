"""Laws with an atom at zero, for series that often do not move."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from ..standstills import Standstills
from .base import JointLaw, Law, thinned
from .pooled import PooledJoint
from .simulated import SimulatedJoint

_PATHS, _FEWEST_PATHS = 2**18, 8192  # of a portfolio: over all the draws, and under each


@dataclass(frozen=True, eq=False)
class WithZeros(Law):
    """Under draw d the return is 0 with probability ``share[d]``, or else follows `moving`."""

    moving: Law
    share: Floats

    @property
    def size(self) -> int:
        return self.moving.size

    def take(self, draws: Integers) -> "WithZeros":
        return WithZeros(self.moving.take(draws), self.share[draws])

    def times(self, factor: float) -> "WithZeros":
        return WithZeros(self.moving.times(factor), self.share)

    def logpdf(self, x: Any) -> Floats:
        """The log density of the continuous part. `log_score` counts the atom too."""
        return np.log1p(-self.share) + self.moving.logpdf(x)

    def cdf(self, x: Any) -> Floats:
        return (1 - self.share) * self.moving.cdf(x) + self.share * (np.asarray(x) >= 0)

    def quantile(self, p: Any) -> Floats:
        rest = 1 - self.share
        losses = rest * self.moving.cdf(0.0)
        at_zero = (losses <= p) & (p <= losses + self.share)
        level = np.where(at_zero, 0.5, np.where(p < losses, p / rest, 1 - (1 - p) / rest))
        return np.where(at_zero, 0.0, self.moving.quantile(level))

    def predictive_quantile(self, p: float) -> float:
        up_to_zero = self.cdf(0.0).mean()
        if up_to_zero - self.share.mean() <= p <= up_to_zero:
            return 0.0
        return super().predictive_quantile(p)

    def partial_mean(self, x: Any) -> Floats:
        return (1 - self.share) * self.moving.partial_mean(x)

    def mean(self) -> Floats:
        return (1 - self.share) * self.moving.mean()

    def variance(self) -> Floats:
        return (1 - self.share) * (self.moving.variance() + self.share * self.moving.mean() ** 2)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        returns = self.moving.sample(rng, count)
        return np.where(rng.random(returns.shape) < self.share[:, None], 0.0, returns)


@dataclass(frozen=True, eq=False)
class JointWithZeros(JointLaw):
    """Each return of `moving` is 0 instead, on the days on which `standstills` says so."""

    moving: JointLaw
    standstills: Standstills

    def __post_init__(self) -> None:
        if not isinstance(self.standstills, Standstills):  # probabilities by draw and series
            object.__setattr__(self, "standstills", Standstills.independent(self.standstills))

    @cached_property
    def shares(self) -> Floats:
        """The probability of a zero, by draw and series."""
        return self.standstills.shares

    @property
    def size(self) -> int:
        return self.moving.size

    @property
    def dimension(self) -> int:
        return self.moving.dimension

    def take(self, draws: Integers) -> "JointWithZeros":
        return JointWithZeros(self.moving.take(draws), self.standstills.take(draws))

    def select(self, series: list[int]) -> "JointWithZeros":
        return JointWithZeros(self.moving.select(series), self.standstills.select(series))

    def marginal(self, series: int) -> Law:
        law, share = self.moving.marginal(series), self.shares[:, series]
        return WithZeros(law, share) if share.any() else law

    def affects(self, weights: Floats) -> bool:
        """Whether a portfolio holds any series with an atom."""
        return bool(self.shares[:, weights != 0].any())

    def paths(self, weights: Floats) -> SimulatedJoint | PooledJoint:
        """Returns under thinned draws, the same in every call."""
        if isinstance(pool := self.moving, PooledJoint):
            parts = zip(pool.parts, pool.rows, strict=True)
            each = [JointWithZeros(part, self.standstills.take(rows)) for part, rows in parts]
            return PooledJoint(each, pool.owner).paths(weights)
        law = self.take(thinned(self.size, 200 if self.dimension <= 5 else 100))
        rng, count = np.random.default_rng(0), max(_FEWEST_PATHS, _PATHS // law.size)
        if hasattr(law.moving, "paths"):  # a copula's, which are more even than random ones
            return SimulatedJoint(law.standstills.impose(law.moving.paths(weights).returns, rng))
        return SimulatedJoint(law.sample(rng, count))

    def portfolio(self, weights: Floats) -> Law:
        if not self.affects(weights):
            return self.moving.portfolio(weights)
        return self.paths(weights).portfolio(weights)

    def logpdf(self, x: Floats) -> Floats:
        """A zero of a series with an atom counts by its probability."""
        still = (x == 0) & self.shares.any(axis=0)
        pattern = self.standstills.log_probability(still, ~still & ~np.isnan(x))
        return pattern + self.moving.logpdf(np.where(still, np.nan, x))

    def covariance(self) -> Floats:
        means = self.moving.mean()
        squares = self.moving.covariance() + means[:, :, None] * means[:, None, :]
        means = means * (1 - self.shares)
        return squares * self.standstills.both_move() - means[:, :, None] * means[:, None, :]

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.standstills.impose(self.moving.sample(rng, count), rng)
