"""The returns of one day under a copula-MGARCH."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...arrays import Floats, Integers
from ...predictive.base import JointLaw, thinned
from ...predictive.simulated import Simulated, SimulatedJoint
from .margin import MgarchMargin, tabulate
from .shocks import Paths, Shocks, matrix_power

# The draws under which the shape of the standardised returns is simulated, for a series' own law
# and the conditional measures. Each stands for its neighbours, with their own means and scales.
SHAPES = 32


@dataclass(frozen=True, eq=False)
class MgarchLaw(JointLaw):
    """The entries `series` of ``location + scale * (R^(1/2) V^(-1/2) shocks)``, with R `matrix`.

    The arrays cover all the series of the model, since each return hangs on every shock.
    """

    location: Floats
    scale: Floats
    matrix: Floats
    shocks: Shocks
    series: Integers

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def dimension(self) -> int:
        return len(self.series)

    def take(self, draws: Integers) -> "MgarchLaw":
        arrays = self.location[draws], self.scale[draws], self.matrix[draws]
        return MgarchLaw(*arrays, self.shocks.take(draws), self.series)

    def select(self, series: list[int]) -> "MgarchLaw":
        return replace(self, series=self.series[series])

    def mean(self) -> Floats:
        return self.location[:, self.series]

    def variance(self) -> Floats:
        return self.scale[:, self.series] ** 2

    def correlation(self) -> Floats:
        return self.matrix[:, self.series][:, :, self.series]

    def covariance(self) -> Floats:
        scale = self.scale[:, self.series]
        return self.correlation() * scale[:, :, None] * scale[:, None, :]

    def logpdf(self, x: Floats) -> Floats:
        """As in the likelihood: the series seen follow the same model, without the others.

        That has their mean and covariance, but only approximates the integral over the others.
        """
        seen, x = self.series[~np.isnan(x)], x[~np.isnan(x)]
        if not len(seen):
            return np.zeros(self.size)
        r, v = (matrix[:, seen][:, :, seen] for matrix in (self.matrix, self.shocks.covariance))
        unmixing = matrix_power(v, 0.5) @ matrix_power(r, -0.5) / self.scale[:, None, seen]
        shocks = np.einsum("dij,dj->id", unmixing, x - self.location[:, seen])
        return np.linalg.slogdet(unmixing)[1] + self.shocks.logpdf(seen, shocks)

    @cached_property
    def _root(self) -> Floats:
        """The rows of R^(1/2) that make these series."""
        return matrix_power(self.matrix, 0.5)[:, self.series]

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        z = [root @ self.shocks.uncorrelated(d, rng, count) for d, root in enumerate(self._root)]
        return self.mean()[:, None] + self.scale[:, None, self.series] * np.swapaxes(z, 1, 2)

    def paths(self, weights: Floats) -> SimulatedJoint:
        """Quasi-random returns under thinned draws, spread most evenly along this portfolio."""
        law = self.take(thinned(self.size, 200 if self.scale.shape[1] <= 5 else 100))
        # Not the day's exposures, so that the days of a backtest can share their shocks.
        direction = np.zeros(self.scale.shape[1])
        direction[self.series] = weights
        shocks = law.shocks.paths("portfolio", direction, law.shocks.fair_share)
        returns = (law.scale[:, self.series, None] * law._root).astype(np.float32) @ shocks
        returns += law.mean()[:, :, None].astype(np.float32)
        return SimulatedJoint(returns.transpose(0, 2, 1))

    def portfolio(self, weights: Floats) -> Simulated:
        return self.paths(weights).portfolio(weights)

    @cached_property
    def _shapes(self) -> "MgarchLaw":
        return self.take(thinned(self.size, SHAPES))

    @property
    def shape_of_draw(self) -> Integers:
        """For each draw, the row of `standardised` that stands for it."""
        return np.searchsorted(thinned(self.size, SHAPES), np.arange(self.size), "right") - 1

    def standardised(self, blocks: int) -> Paths:
        """Standardised returns under `SHAPES` draws, from so many blocks of points for each."""
        law = self._shapes
        shocks = law.shocks.paths("conditional", np.ones(self.scale.shape[1]), blocks)
        return law._root.astype(np.float32) @ shocks

    def _tables(self, series: int) -> Floats:
        # Along an axis the points are not turned, so each shock keeps a coordinate to itself.
        law, axis = self._shapes, np.eye(self.scale.shape[1])[0]
        shocks = law.shocks.paths("margins", axis, law.shocks.fair_share)
        z = law._root[:, [series]].astype(np.float32) @ shocks
        return tabulate(z[:, 0], law.shocks.far_quantiles[self.series[series]])

    def marginal(self, series: int) -> MgarchMargin:
        own, tables = self.series[series], partial(self._tables, series)
        return MgarchMargin(self.location[:, own], self.scale[:, own], tables, self.shape_of_draw)
