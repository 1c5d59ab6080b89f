"""The returns of one day under a copula-MGARCH."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...arrays import Floats, Integers
from ...predictive.base import (
    Condition,
    JointLaw,
    Law,
    Paths,
    SimulatedJoint,
    Transform,
    own_simulation,
    simulated_draws,
    stand_ins,
    thinned,
)
from ...predictive.boxes import Groups
from ..law import BLOCKS
from .margin import MgarchMargin, tabulate
from .shocks import Shocks, matrix_power

# The draws under which the shape of the standardised returns is simulated, for a series' own law
# and the conditional measures. Each stands for its neighbours, with their own means and scales.
SHAPES = 32
_MOST_BLOCKS = 2560  # of quasi-random points, over all those draws and series: 80 MB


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
        seen = self.series[~np.isnan(x)]
        if not len(seen):
            return np.zeros(self.size)
        shocks, log_jacobian = self._unmixed(seen, x[None, None, ~np.isnan(x)])
        return log_jacobian + self.shocks.logpdf(seen, shocks[0].T)

    def log_densities(self, x: Floats) -> Floats:
        shocks, log_jacobian = self._unmixed(self.series, x)
        return log_jacobian + self.shock_law().log_densities(shocks)

    def _unmixed(self, seen: Integers, x: Floats) -> tuple[Floats, Floats]:
        """The shocks behind some series' returns by point, draw and series; and the Jacobian."""
        r, v = (matrix[:, seen][:, :, seen] for matrix in (self.matrix, self.shocks.covariance))
        unmixing = matrix_power(v, 0.5) @ matrix_power(r, -0.5) / self.scale[:, None, seen]
        shocks = np.einsum("dij,pdj->pdi", unmixing, x - self.location[:, seen])
        return shocks, np.linalg.slogdet(unmixing)[1]

    def shock_law(self) -> JointLaw:
        return self.shocks.law.select(self.series.tolist())

    @cached_property
    def _root(self) -> Floats:
        """The rows of R^(1/2) that make these series."""
        return matrix_power(self.matrix, 0.5)[:, self.series]

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        z = [root @ self.shocks.uncorrelated(d, rng, count) for d, root in enumerate(self._root)]
        return self.mean()[:, None] + self.scale[:, None, self.series] * np.swapaxes(z, 1, 2)

    def for_portfolio(self, weights: Floats) -> SimulatedJoint:
        """Quasi-random returns under thinned draws, spread most evenly along this portfolio."""
        law = self.take(thinned(self.size, simulated_draws(self.dimension)))
        # Not the day's exposures, so that the days of a backtest can share their shocks.
        direction = np.zeros(self.scale.shape[1])
        direction[self.series] = weights
        shocks = law.shocks.paths("portfolio", direction, law.shocks.fair_share)
        returns = (law.scale[:, self.series, None] * law._root).astype(np.float32) @ shocks
        returns += law.mean()[:, :, None].astype(np.float32)
        return SimulatedJoint(returns.transpose(0, 2, 1))

    def portfolio(self, weights: Floats) -> Law:
        return self.for_portfolio(weights).portfolio(weights)

    @cached_property
    def _shapes(self) -> "MgarchLaw":
        return self.take(thinned(self.size, SHAPES))

    def _standardised(self) -> Paths:
        """Standardised returns under `SHAPES` draws."""
        law = self._shapes
        blocks = min(max(_MOST_BLOCKS // law.scale.size, 1), BLOCKS)
        shocks = law.shocks.paths("conditional", np.ones(self.scale.shape[1]), blocks)
        return law._root.astype(np.float32) @ shocks

    def _tables(self, series: int) -> Floats:
        # Along an axis the points are not turned, so each shock keeps a coordinate to itself.
        law = self._shapes
        axis = np.eye(self.scale.shape[1])[0]
        shocks = law.shocks.paths("margins", axis, law.shocks.fair_share)
        z = law._root[:, [series]].astype(np.float32) @ shocks
        return tabulate(z[:, 0], law.shocks.far_quantiles[self.series[series]])

    def marginal(self, series: int) -> MgarchMargin:
        own = self.series[series]
        tables = partial(self._tables, series)
        rows = stand_ins(self.size, SHAPES)
        return MgarchMargin(self.location[:, own], self.scale[:, own], tables, rows)

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        paths = SimulatedJoint(self._standardised().mT)
        with own_simulation("a larger alpha or a smaller group"):
            standard = paths.system_quantiles(system, groups, condition)
        own = self.series[[system]]
        return self.location[:, own] + self.scale[:, own] * standard[stand_ins(self.size, SHAPES)]

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        location = self.mean()
        scale = self.scale[:, self.series]
        ends = (cutoff - location[:, system]) / scale[:, system]
        shapes = stand_ins(self.size, SHAPES)
        # Only the paths that some draw will count are scaled to each draw's own returns.
        fallen = [
            z[:, z[system] <= ends[shapes == k].max()].T for k, z in enumerate(self._standardised())
        ]
        means = []
        with own_simulation("a milder threshold"):
            for d, shape in enumerate(shapes):
                paths = SimulatedJoint((location[d] + scale[d] * fallen[shape])[None])
                means.append(paths.tail_means(system, members, cutoff[[d]], transform))
        return np.concatenate(means)
