"""Several returns, each with a law of its own, joined by a copula."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import cycle
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, Integers
from ..predictive.base import JointLaw, Law, thinned
from ..predictive.simulated import Simulated, SimulatedJoint
from .base import SHARED_NORMALS, Dependence
from .monotone import map_points
from .scores import score, tabulate

# Draws take the blocks of one Sobol' sequence in turn: each block is even by itself, and they are
# more so together. Where there are few draws, each takes several.
BLOCKS, PATHS = 32, 8192


@lru_cache(maxsize=2)
def quasi_normals(dimension: int) -> np.ndarray[Any, Any]:
    """Quasi-random standard normals by block, row and path."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension + SHARED_NORMALS, bits=30, rng=np.random.default_rng(0))
    blocks = (sequence.random(PATHS).T + 2.0**-31 for _ in range(BLOCKS))
    return np.array([ndtri(block).astype(np.float32) for block in blocks])


@dataclass(frozen=True, eq=False)
class CopulaLaw(JointLaw):
    """The series have the laws `margins`, and their probability transforms have `copula`."""

    margins: tuple[Law, ...]
    copula: Dependence

    @property
    def size(self) -> int:
        return self.copula.size

    @property
    def dimension(self) -> int:
        return len(self.margins)

    def take(self, draws: Integers) -> "CopulaLaw":
        return CopulaLaw(tuple(law.take(draws) for law in self.margins), self.copula.take(draws))

    def select(self, series: list[int]) -> "CopulaLaw":
        return CopulaLaw(tuple(self.margins[i] for i in series), self.copula.select(series))

    def marginal(self, series: int) -> Law:
        return self.margins[series]

    def logpdf(self, x: Floats) -> Floats:
        seen = np.flatnonzero(~np.isnan(x)).tolist()
        total = sum((self.margins[i].logpdf(x[i]) for i in seen), np.zeros(self.size))
        if len(seen) < 2:
            return total
        scores = np.array([score(self.margins[i], x[i]) for i in seen])
        return total + self.copula.select(seen).logpdf(scores)

    @cached_property
    def _quantiles(self) -> list[tuple[Floats, Floats]]:
        return [tabulate(law) for law in self.margins]

    def returns(self, draw: int, normals: Floats, weights: Floats) -> Floats:
        """Returns by series and path, from normals and weights as `Dependence.scores` has them."""
        values = self.copula.scores(draw, normals, weights)
        for (scores, returns), row in zip(self._quantiles, values, strict=True):
            map_points(scores[draw], returns[draw], row)
        return values

    @cached_property
    def _thinned(self) -> "CopulaLaw":
        return self.take(thinned(self.size, 200 if self.dimension <= 5 else 100))

    def paths(self, weights: Floats) -> SimulatedJoint:
        """Quasi-random returns under thinned draws, spread most evenly along this portfolio."""
        law, blocks = self._thinned, cycle(quasi_normals(self.dimension))
        each = max(BLOCKS >> (law.size - 1).bit_length(), 1)
        exposures = weights * np.sqrt(law.variance())
        returns = np.empty((law.size, self.dimension, each, PATHS), np.float32)
        for draw, k in np.ndindex(law.size, each):
            returns[draw, :, k] = law.returns(draw, next(blocks).astype(float), exposures[draw])
        return SimulatedJoint(returns.reshape(law.size, self.dimension, -1).transpose(0, 2, 1))

    def portfolio(self, weights: Floats) -> Simulated:
        return self.paths(weights).portfolio(weights)

    @cached_property
    def _correlation(self) -> Floats:
        kept = self.paths(np.ones(self.dimension)).correlation()
        return kept[np.arange(self.size) * len(kept) // self.size]

    def correlation(self) -> Floats:
        """Pearson's correlation. It is simulated, so neighbouring draws share one."""
        return self._correlation

    def covariance(self) -> Floats:
        deviation = np.sqrt(self.variance())
        return self.correlation() * deviation[:, :, None] * deviation[:, None, :]

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        shape, weights = (self.dimension + SHARED_NORMALS, count), np.ones(self.dimension)
        draws = range(self.size)
        return np.array([self.returns(d, rng.standard_normal(shape), weights).T for d in draws])
