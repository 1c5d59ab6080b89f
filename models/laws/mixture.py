"""A finite mixture within each draw, as over regimes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import logsumexp

from ..kernels.compiled import Floats, Integers
from .base import Law


@dataclass(frozen=True, eq=False)
class Mixture(Law):
    """Under draw d, component k with probability ``weights[d, k]``."""

    weights: Floats
    components: Sequence[Law]

    @property
    def size(self) -> int:
        return len(self.weights)

    def take(self, draws: Integers) -> "Mixture":
        return Mixture(self.weights[draws], [law.take(draws) for law in self.components])

    def _average(self, values: list[Floats]) -> Floats:
        return (np.stack(values, axis=-1) * self.weights).sum(axis=-1)

    def logpdf(self, x: Any) -> Floats:
        each = np.stack([law.logpdf(x) for law in self.components], axis=-1)
        return logsumexp(each, b=self.weights, axis=-1)

    def cdf(self, x: Any) -> Floats:
        return self._average([law.cdf(x) for law in self.components])

    def quantile(self, p: Any) -> Floats:
        each = np.stack([law.quantile(p) for law in self.components])
        margin = 1e-6 * np.sqrt(self.variance())
        bracket = (each.min(axis=0) - margin, each.max(axis=0) + margin)
        draws, p = np.broadcast_arrays(np.arange(self.size), p)

        def excess(x: Floats, draws: Floats, p: Floats) -> Floats:
            return self.take(draws.astype(int).ravel()).cdf(x.ravel()).reshape(x.shape) - p

        return find_root(excess, bracket, args=(draws, p), tolerances={"xrtol": 1e-11}).x

    def partial_mean(self, x: Any) -> Floats:
        return self._average([law.partial_mean(x) for law in self.components])

    def mean(self) -> Floats:
        return self._average([law.mean() for law in self.components])

    def variance(self) -> Floats:
        mean = self.mean()
        return self._average([law.variance() + (law.mean() - mean) ** 2 for law in self.components])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        edges = np.cumsum(self.weights, axis=1)[:, None, :-1]
        chosen = (rng.random((self.size, count, 1)) > edges).sum(axis=-1)
        return np.choose(chosen, [law.sample(rng, count) for law in self.components])
