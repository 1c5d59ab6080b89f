"""A finite mixture of laws within each draw, such as the mixture over regimes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import logit

from ...data.validation import check_count
from ..arrays import Floats, Integers
from .base import Law, Values

_MOST_STEPS = 100
_LAST_STEP = 1e-5  # in log odds: Newton's next step would be about its square


def _invert(
    law: Callable[[Floats], tuple[Floats, Floats]],
    p: Values,
    x: Floats,
    lower: Floats,
    upper: Floats,
) -> Floats:
    """Solve cdf(x) = p within a bracket, where `law` gives the cdf and the density.

    Newton's method works on the log odds, which are nearly linear in both tails. Bisection takes
    over where a step leaves the bracket or fails to shrink.
    """
    done = ~(lower < upper)
    last = np.full(np.shape(x), np.inf)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            if done.all():
                break
            below, density = law(x)
            miss = logit(p) - logit(np.minimum(below, 1))
            lower = np.where(miss > 0, x, lower)
            upper = np.where(miss > 0, upper, x)
            ahead = x + miss * below * (1 - below) / density
            newton = (lower <= ahead) & (ahead <= upper) & (np.abs(ahead - x) < 0.7 * last)
            ahead = np.where(done | (miss == 0), x, np.where(newton, ahead, (lower + upper) / 2))
            done = done | (newton & (np.abs(miss) < _LAST_STEP)) | (ahead == x)
            last = np.where(newton, np.abs(ahead - x), np.inf)
            x = ahead
    return x


def chosen_components(weights: Floats, rng: np.random.Generator, count: int) -> Integers:
    """Simulate which component applies, by draw and repetition."""
    edges = np.cumsum(weights, axis=1)[:, None, :-1]
    return (rng.random((len(weights), count, 1)) > edges).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Mixture(Law):
    """Under draw d, the return follows component k with probability ``weights[d, k]``."""

    weights: Floats
    components: Sequence[Law]
    _quantiles: dict[float, Floats] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        return len(self.weights)

    def take(self, draws: Integers) -> "Mixture":
        return Mixture(self.weights[draws], [law.take(draws) for law in self.components])

    def in_regime(self, regime: int) -> tuple[Law, Floats]:
        regime = check_count("regime", regime, 0, len(self.components) - 1)
        return self.components[regime], self.weights[:, regime]

    def _average(self, values: list[Floats]) -> Floats:
        return reduce(np.add, map(np.multiply, self.weights.T, values))

    def logpdf(self, x: Values) -> Floats:
        each = np.stack([law.logpdf(x) for law in self.components], axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):  # a zero weight; NaN at a gap
            return np.logaddexp.reduce(each + np.log(self.weights), axis=-1)

    def cdf(self, x: Values) -> Floats:
        return self._average([law.cdf(x) for law in self.components])

    def _density(self, x: Values) -> Floats:
        return self._average([np.exp(law.logpdf(x)) for law in self.components])

    def quantile(self, p: Values) -> Floats:
        if not isinstance(p, float):
            return self._quantile(np.asarray(p))
        if p not in self._quantiles:  # cached, as risk measures ask for it repeatedly
            self._quantiles[p] = self._quantile(p)
        return self._quantiles[p].copy()

    def _quantile(self, p: Values) -> Floats:
        each = [law.quantile(p) for law in self.components]
        lowest = np.min(each, axis=0)
        highest = np.max(each, axis=0)
        with np.errstate(invalid="ignore"):  # an infinite quantile, at p = 0 or 1, stays as it is
            start = np.where(np.isinf(lowest), lowest, self._average(each))
        return _invert(lambda x: (self.cdf(x), self._density(x)), p, start, lowest, highest)

    def predictive_quantile(self, p: float) -> float:
        def pooled(x: Floats) -> tuple[Any, Any]:
            return self.cdf(x).mean(), self._density(x).mean()

        each = self.quantile(p)
        return float(_invert(pooled, p, *map(np.asarray, (each.mean(), each.min(), each.max()))))

    def partial_mean(self, x: Values) -> Floats:
        return self._average([law.partial_mean(x) for law in self.components])

    def mean(self) -> Floats:
        return self._average([law.mean() for law in self.components])

    def variance(self) -> Floats:
        mean = self.mean()
        return self._average([law.variance() + (law.mean() - mean) ** 2 for law in self.components])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        chosen = chosen_components(self.weights, rng, count)
        return np.choose(chosen, [law.sample(rng, count) for law in self.components])
