"""A finite mixture of joint laws within each draw, such as the mixture over regimes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Integers
from .base import JointLaw
from .mixture import Mixture


@dataclass(frozen=True, eq=False)
class JointMixture(JointLaw):
    """Under draw d, the returns follow component k with probability ``weights[d, k]``."""

    weights: Floats
    components: Sequence[JointLaw]

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def dimension(self) -> int:
        return self.components[0].dimension

    def take(self, draws: Integers) -> "JointMixture":
        return JointMixture(self.weights[draws], [law.take(draws) for law in self.components])

    def select(self, series: list[int]) -> "JointMixture":
        return JointMixture(self.weights, [law.select(series) for law in self.components])

    def marginal(self, series: int) -> Mixture:
        return Mixture(self.weights, [law.marginal(series) for law in self.components])

    def portfolio(self, weights: Floats) -> Mixture:
        return Mixture(self.weights, [law.portfolio(weights) for law in self.components])

    def logpdf(self, x: Floats) -> Floats:
        each = np.column_stack([law.logpdf(x) for law in self.components])
        with np.errstate(divide="ignore"):  # a zero weight
            return np.logaddexp.reduce(each + np.log(self.weights), axis=1)

    def _average(self, values: list[Floats]) -> Floats:
        return np.einsum("dk,kd...->d...", self.weights, np.array(values))

    def mean(self) -> Floats:
        return self._average([law.mean() for law in self.components])

    def covariance(self) -> Floats:
        mean, moments = self.mean(), []
        for law in self.components:
            offset = law.mean() - mean
            moments.append(law.covariance() + offset[:, :, None] * offset[:, None, :])
        return self._average(moments)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        edges = np.cumsum(self.weights, axis=1)[:, None, :-1]
        chosen = (rng.random((self.size, count, 1)) > edges).sum(axis=-1, keepdims=True)
        return np.choose(chosen, [law.sample(rng, count) for law in self.components])
