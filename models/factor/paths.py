"""Simulated returns of many series, kept as their factors and a smaller set of residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..arrays import Floats, Integers
from ..base import Simulator
from ..predictive.base import (
    Condition,
    Conditioning,
    Given,
    Groups,
    JointLaw,
    PairMeasure,
    Paths,
    Simulated,
    SimulatedJoint,
    Transform,
)
from ..predictive.boxes import Box
from ..predictive.pooled import PooledJoint
from ..standstills import Standstills

_MOST_RESIDUALS = 2**26
_FEWEST_RESIDUALS = 100


def residual_paths(draws: int, paths: int, series: int) -> int:
    """How many paths of the residuals to keep under each draw: all, if they fit in 256 MB."""
    return min(paths, max(_FEWEST_RESIDUALS, _MOST_RESIDUALS // (draws * series)))


@dataclass(frozen=True, eq=False)
class FactorSimulator:
    """A `Simulator` that can also simulate its factors alone, which costs far less.

    Attributes
    ----------
    both, factors
        `both` simulates the series with the factors after them, and `factors` the factors alone.
    count
        The number of factors.
    loadings
        Gives the loadings of the first day, by draw, series and factor.
    """

    both: Simulator
    factors: Simulator
    count: int
    loadings: Callable[[], Floats]

    def __call__(
        self,
        draw: int,
        paths: int,
        horizon: int,
        rng: np.random.Generator,
        uniforms: Floats | None = None,
    ) -> Floats:
        return self.both(draw, paths, horizon, rng)[..., : -self.count]

    def law(self, both: Paths, factors: Paths) -> "FactorPaths":
        """The law of sums over the horizon, from some of `both` and many more of `factors`."""
        loadings = self.loadings()
        for sums, own in zip(both, loadings, strict=True):
            sums[:, : -self.count] -= sums[:, -self.count :] @ own.T
        roots = np.ones(factors.shape[:2], np.float32)
        location = np.zeros(loadings.shape[:2])
        return FactorPaths(location, loadings, factors, roots, both[..., : -self.count])


@dataclass(frozen=True, eq=False)
class FactorPaths(JointLaw):
    """On path p the returns are ``location + loadings @ factors[p] + roots[p] * residuals[q]``.

    Every array has the draws first. The residuals have fewer paths than the factors, and q goes
    round them. An operation writes out one draw's returns at a time.
    """

    location: Floats
    loadings: Floats
    factors: Paths
    roots: Paths
    residuals: Paths

    searches_for_mode = False

    @property
    def size(self) -> int:
        return len(self.location)

    @property
    def dimension(self) -> int:
        return self.location.shape[1]

    @property
    def own_paths(self) -> int:
        return self.factors.shape[1]

    def take(self, draws: Integers) -> "FactorPaths":
        arrays = self.location, self.loadings, self.factors, self.roots, self.residuals
        return FactorPaths(*(array[draws] for array in arrays))

    def select(self, series: list[int]) -> "FactorPaths":
        return replace(
            self,
            location=self.location[:, series],
            loadings=self.loadings[:, series],
            residuals=self.residuals[..., series],
        )

    def halves(self) -> Sequence[JointLaw]:
        split = (np.array_split(x, 2, axis=1) for x in (self.factors, self.roots, self.residuals))
        return [
            FactorPaths(self.location, self.loadings, *half) for half in zip(*split, strict=True)
        ]

    def _returns(self, draw: int, paths: Integers) -> Paths:
        returns = self.residuals[draw, paths % self.residuals.shape[1]]
        returns *= self.roots[draw, paths, None]
        returns += self.factors[draw, paths] @ self.loadings[draw].T.astype(returns.dtype)
        returns += self.location[draw]
        return returns

    def with_returns(self, series: Integers, returns: Paths) -> "FactorPaths":
        """The law with these paths of some series. Each becomes a factor that is its alone."""
        others = ~np.isin(np.arange(self.dimension), series)
        loadings = np.pad(self.loadings, [(0, 0), (0, 0), (0, len(series))])
        loadings[:, series] = np.eye(loadings.shape[2])[self.loadings.shape[2] :]
        factors = np.concatenate([self.factors, returns], axis=2, dtype=self.factors.dtype)
        residuals = self.residuals * others
        return FactorPaths(self.location * others, loadings, factors, self.roots, residuals)

    def standing_still(
        self, standstills: Standstills, rng: np.random.Generator, count: int
    ) -> "FactorPaths":
        (thin,) = np.nonzero(standstills.shares.any(axis=0))
        returns = self.select(thin.tolist()).written_out().returns
        return self.with_returns(thin, standstills.select(thin).impose(returns, rng))

    def written_out(self) -> SimulatedJoint:
        """The same law with all its returns, which must fit in memory."""
        return SimulatedJoint(self.as_paths(np.random.default_rng(0), self.own_paths))

    def simplest(self) -> JointLaw:
        """The returns written out, which is faster, if that takes no more memory."""
        return self.written_out() if self.residuals.shape[1] == self.own_paths else self

    def _of_draw(self, draw: int) -> SimulatedJoint:
        return SimulatedJoint(self._returns(draw, np.arange(self.own_paths))[None])

    def _each(
        self, figures: Callable[[SimulatedJoint, list[int]], Floats], axis: int = 0
    ) -> Floats:
        return np.concatenate([figures(self._of_draw(d), [d]) for d in range(self.size)], axis)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        chosen = rng.integers(self.own_paths, size=(self.size, count))
        return np.array([self._returns(d, paths) for d, paths in enumerate(chosen)], float)

    def as_paths(self, rng: np.random.Generator, count: int) -> Paths:
        if count > self.own_paths:
            return self.sample(rng, count)
        out = np.empty((self.size, count, self.dimension), self.residuals.dtype)
        for d in range(self.size):
            out[d] = self._returns(d, np.arange(count))
        return out

    def logpdf(self, x: Floats) -> Floats:
        return self._each(lambda law, _: law.logpdf(x))

    def portfolio(self, weights: Floats) -> Simulated:
        held = np.flatnonzero(weights)
        sums = np.empty((self.size, self.own_paths))
        for d, row in enumerate(sums):
            own = np.resize(self.residuals[d][:, held] @ weights[held], len(row))
            common = self.factors[d] @ (weights[held] @ self.loadings[d, held])
            row[:] = self.location[d] @ weights + common + self.roots[d] * own
        return Simulated(sums)

    def mean(self) -> Floats:
        common = self.loadings @ self.factors.mean(axis=1, dtype=float)[..., None]
        own = self.residuals.mean(axis=1, dtype=float) * self.roots.mean(axis=1, keepdims=True)
        return self.location + common[..., 0] + own

    def variance(self) -> Floats:
        out = np.empty(self.location.shape)
        for d, loadings in enumerate(self.loadings):
            common = loadings @ np.atleast_2d(np.cov(self.factors[d].T, ddof=0)) * loadings
            out[d] = common.sum(axis=1) + np.mean(self.roots[d] ** 2) * self.residuals[d].var(
                axis=0
            )
        return out

    def covariance(self) -> Floats:
        return self._each(lambda law, _: law.covariance())

    def mean_covariance(self) -> Floats:
        each = (self._of_draw(d).covariance()[0] for d in range(self.size))
        return reduce(np.add, each) / self.size

    def dependence(self, pair: list[int], measure: PairMeasure) -> Floats:
        return self.select(pair).written_out().dependence([0, 1], measure)

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        return self._each(lambda law, d: law.portfolio_tails(weights, quantiles[..., d]), -2)

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        return self._each(lambda law, _: law.system_quantiles(system, groups, condition))

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        return self._each(lambda law, d: law.tail_means(system, members, cutoff[d], transform))

    def likeliest(self, weights: Floats, target: float) -> Floats:
        return self._each(lambda law, _: law.likeliest(weights, target))

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        each = [self._of_draw(d).given(box, rng) for d in range(self.size)]

        def under(draws: Integers, count: int) -> Given:
            laws = {d: each[d].under(np.zeros(1, int), count) for d in set(draws.tolist())}
            parts, paths = zip(*(laws[d] for d in draws.tolist()), strict=True)
            return Given(PooledJoint(parts, np.arange(len(parts))), float(np.median(paths)))

        return Conditioning(np.concatenate([own.log_evidence for own in each]), under)
