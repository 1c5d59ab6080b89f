"""The laws of several models side by side: each draw belongs to one of them.

A model's weight is its share of the draws. So the mixture over the draws is the mixture of the
models, and an interval over the draws spans their disagreement.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np

from ..arrays import Floats, Integers
from .base import (
    Condition,
    Conditioning,
    Given,
    JointLaw,
    Law,
    PairMeasure,
    Paths,
    Transform,
    Values,
)
from .boxes import Box, Groups

_Part = TypeVar("_Part", Law, JointLaw)


def most_draws(weights: Floats, sizes: Sequence[int]) -> int:
    """The largest pool in these proportions that uses no draw twice."""
    return int(min(size / w for size, w in zip(sizes, weights, strict=True) if w) + 1e-6)


def allot(weights: Floats, sizes: Sequence[int], total: int) -> tuple[Integers, list[Integers]]:
    """The owner of each draw of a pool, and which of its own draws each owner gives.

    An owner's draws lie together, so that thinning the pool evenly keeps the weights.
    """
    counts = np.diff(np.round(np.cumsum(weights) * total).astype(int), prepend=0)
    picks = [np.arange(n) * size // max(n, 1) for n, size in zip(counts, sizes, strict=True)]
    return np.repeat(np.arange(len(counts)), counts), picks


def in_order(owner: Integers, values: Iterable[Floats], axis: int = 0) -> Floats:
    """Join arrays, one for each owner that has draws, along the axis of the draws."""
    places = np.argsort(np.argsort(owner, kind="stable"))
    return np.concatenate(list(values), axis).take(places, axis)


@dataclass(frozen=True, eq=False)
class Pool(Generic[_Part]):
    """Draw d is the next one of ``parts[owner[d]]``. Every part owns at least one."""

    parts: Sequence[_Part]
    owner: Integers

    @property
    def size(self) -> int:
        return len(self.owner)

    @cached_property
    def rows(self) -> list[Integers]:
        """The draws of each part."""
        return [np.flatnonzero(self.owner == k) for k in range(len(self.parts))]

    def _shared_out(self, draws: Integers) -> tuple[dict[int, Integers], Integers]:
        """By part, its own numbers for some draws; and their owners among just those parts."""
        kept, owner = np.unique(self.owner[draws], return_inverse=True)
        return {k: self.rows[k].searchsorted(draws[self.owner[draws] == k]) for k in kept}, owner

    def take(self, draws: Integers) -> Self:
        own, owner = self._shared_out(draws)
        return type(self)([self.parts[k].take(rows) for k, rows in own.items()], owner)

    def gather(self, figures: Callable[[_Part], Floats]) -> Floats:
        """The figures of every part, whose first axis is that of the draws."""
        return in_order(self.owner, map(figures, self.parts))

    def _at(self, x: Values, figures: Callable[[_Part, Floats], Floats], axis: int = -1) -> Floats:
        """The figures of every part at its own x, if the last axis of x is that of the draws."""
        x = np.asarray(x)
        by_draw = x.shape[-1:] == (self.size,)
        values = (
            figures(part, x[..., rows] if by_draw else x[()])
            for part, rows in zip(self.parts, self.rows, strict=True)
        )
        return in_order(self.owner, values, axis)

    def mean(self) -> Floats:
        return self.gather(lambda part: part.mean())

    def variance(self) -> Floats:
        return self.gather(lambda part: part.variance())

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.gather(lambda part: part.sample(rng, count))


class Pooled(Pool[Law], Law):
    """The law of one return under the draws of several models."""

    def logpdf(self, x: Values) -> Floats:
        return self._at(x, lambda part, x: part.logpdf(x))

    def cdf(self, x: Values) -> Floats:
        return self._at(x, lambda part, x: part.cdf(x))

    def quantile(self, p: Values) -> Floats:
        return self._at(p, lambda part, p: part.quantile(p))

    def partial_mean(self, x: Values) -> Floats:
        return self._at(x, lambda part, x: part.partial_mean(x))

    def log_score(self, x: float, zero_width: float) -> Floats:
        return self.gather(lambda part: part.log_score(x, zero_width))


class PooledJoint(Pool[JointLaw], JointLaw):
    """The law of several returns under the draws of several models."""

    @property
    def dimension(self) -> int:
        return self.parts[0].dimension

    @property
    def closed_form(self) -> bool:
        return all(part.closed_form for part in self.parts)

    @property
    def exact_sums(self) -> bool:
        return all(part.exact_sums for part in self.parts)

    @property
    def likeliest_is_mean(self) -> bool:
        return any(part.likeliest_is_mean for part in self.parts)

    @property
    def has_copula(self) -> bool:
        return all(part.has_copula for part in self.parts)

    @property
    def searches_for_mode(self) -> bool:
        return any(part.searches_for_mode for part in self.parts)

    @property
    def own_paths(self) -> int:
        return max(part.own_paths for part in self.parts)

    def select(self, series: list[int]) -> "PooledJoint":
        return PooledJoint([part.select(series) for part in self.parts], self.owner)

    def marginal(self, series: int) -> Pooled:
        return Pooled([part.marginal(series) for part in self.parts], self.owner)

    def shock_law(self) -> "PooledJoint":
        return PooledJoint([part.shock_law() for part in self.parts], self.owner)

    def halves(self) -> Sequence[JointLaw]:
        each = [part.halves() for part in self.parts]
        return [PooledJoint(parts, self.owner) for parts in zip(*each, strict=False)]

    def for_portfolio(self, weights: Floats) -> "PooledJoint":
        """A copula keeps its weight, though not all its draws."""
        parts = [part.for_portfolio(weights) for part in self.parts]
        shares = np.bincount(self.owner) / self.size
        sizes = [part.size for part in parts]
        if sum(sizes) == self.size:
            return PooledJoint(parts, self.owner)
        owner, picks = allot(shares, sizes, most_draws(shares, sizes))
        kept = [
            part if len(own) == part.size else part.take(own)
            for part, own in zip(parts, picks, strict=True)
            if len(own)
        ]
        return PooledJoint(kept, np.unique(owner, return_inverse=True)[1])

    def portfolio(self, weights: Floats) -> Pooled:
        pool = self.for_portfolio(weights)
        return Pooled([part.portfolio(weights) for part in pool.parts], pool.owner)

    def logpdf(self, x: Floats) -> Floats:
        return self.gather(lambda part: part.logpdf(x))

    def covariance(self) -> Floats:
        return self.gather(lambda part: part.covariance())

    def mean_covariance(self) -> Floats:
        each = [part.mean_covariance() for part in self.parts]
        return np.average(each, axis=0, weights=[part.size for part in self.parts])

    def as_paths(self, rng: np.random.Generator, count: int) -> Paths:
        return self.gather(lambda part: part.as_paths(rng, count))

    def dependence(self, pair: list[int], measure: PairMeasure) -> Floats:
        return self.gather(lambda part: part.dependence(pair, measure))

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        return self._at(quantiles, lambda part, own: part.portfolio_tails(weights, own), axis=-2)

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        return self.gather(lambda part: part.system_quantiles(system, groups, condition))

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        return self._at(
            cutoff, lambda part, own: part.tail_means(system, members, own, transform), 0
        )

    def likeliest(self, weights: Floats, target: float) -> Floats:
        return self.gather(lambda part: part.likeliest(weights, target))

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        parts = [part.given(box, rng) for part in self.parts]

        def under(draws: Integers, count: int) -> Given:
            own, owner = self._shared_out(draws)
            laws, paths = zip(
                *(parts[k].under(rows, count) for k, rows in own.items()), strict=True
            )
            return Given(PooledJoint(laws, owner), min(paths))

        return Conditioning(in_order(self.owner, (part.log_evidence for part in parts)), under)
