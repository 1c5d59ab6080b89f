"""The laws of several models side by side: each draw belongs to one of them.

A model's weight is its share of the draws. So the mixture over the draws is the mixture of the
models, and an interval over the draws spans their disagreement.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
from scipy.optimize import brentq

from ..arrays import Floats, Integers
from .base import JointLaw, Law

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

    def take(self, draws: Integers) -> Self:
        kept, owner = np.unique(self.owner[draws], return_inverse=True)
        own = [np.searchsorted(self.rows[k], draws[self.owner[draws] == k]) for k in kept]
        return type(self)([self.parts[k].take(i) for k, i in zip(kept, own, strict=True)], owner)

    def gather(self, figures: Callable[[_Part], Floats]) -> Floats:
        """The figures of every part, whose first axis is that of the draws."""
        return in_order(self.owner, map(figures, self.parts))

    def mean(self) -> Floats:
        return self.gather(lambda part: part.mean())

    def variance(self) -> Floats:
        return self.gather(lambda part: part.variance())

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.gather(lambda part: part.sample(rng, count))


class Pooled(Pool[Law], Law):
    """The law of one return under the draws of several models."""

    def _at(self, x: Any, function: Callable[[Law, Any], Floats]) -> Floats:
        by_draw = np.shape(x)[-1:] == (self.size,)
        values = (
            function(part, np.asarray(x)[..., rows] if by_draw else x)
            for part, rows in zip(self.parts, self.rows, strict=True)
        )
        return in_order(self.owner, values, axis=-1)

    def logpdf(self, x: Any) -> Floats:
        return self._at(x, lambda part, x: part.logpdf(x))

    def cdf(self, x: Any) -> Floats:
        return self._at(x, lambda part, x: part.cdf(x))

    def quantile(self, p: Any) -> Floats:
        return self._at(p, lambda part, p: part.quantile(p))

    def partial_mean(self, x: Any) -> Floats:
        return self._at(x, lambda part, x: part.partial_mean(x))

    def log_score(self, x: float, zero_width: float) -> Floats:
        return self.gather(lambda part: part.log_score(x, zero_width))

    def predictive_quantile(self, p: float) -> float:
        def excess(x: float) -> float:
            return sum(part.cdf(x).sum() for part in self.parts) / self.size - p

        each = self.quantile(p)
        lowest, highest = float(each.min()), float(each.max())
        # A simulated law has steps, which may put the root just beyond either end.
        if excess(lowest) >= 0:
            return lowest
        if excess(highest) <= 0:
            return highest
        return brentq(excess, lowest, highest, xtol=1e-10 * max(abs(lowest), abs(highest)))


class PooledJoint(Pool[JointLaw], JointLaw):
    """The law of several returns under the draws of several models."""

    @property
    def dimension(self) -> int:
        return self.parts[0].dimension

    def select(self, series: list[int]) -> "PooledJoint":
        return PooledJoint([part.select(series) for part in self.parts], self.owner)

    def marginal(self, series: int) -> Pooled:
        return Pooled([part.marginal(series) for part in self.parts], self.owner)

    def paths(self, weights: Floats) -> "PooledJoint":
        """The pool behind a portfolio. A copula keeps its weight, though not all its draws."""
        parts = [part.paths(weights) if hasattr(part, "paths") else part for part in self.parts]
        shares, sizes = np.bincount(self.owner) / self.size, [part.size for part in parts]
        owner, picks = allot(shares, sizes, most_draws(shares, sizes))
        kept = [
            part if len(own) == part.size else part.take(own)
            for part, own in zip(parts, picks, strict=True)
            if len(own)
        ]
        return PooledJoint(kept, np.unique(owner, return_inverse=True)[1])

    def portfolio(self, weights: Floats) -> Pooled:
        pool = self.paths(weights)
        return Pooled([part.portfolio(weights) for part in pool.parts], pool.owner)

    def logpdf(self, x: Floats) -> Floats:
        return self.gather(lambda part: part.logpdf(x))

    def covariance(self) -> Floats:
        return self.gather(lambda part: part.covariance())
