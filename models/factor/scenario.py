"""A factor model's paths under a scenario, from weighted points of the factors and the shock."""

import numpy as np

from ..arrays import Floats, Integers
from ..predictive.base import Given, Paths
from ..predictive.boxes import Box
from ..predictive.paths import effective, resample
from .hidden import Points, levelled
from .paths import FactorPaths, residual_paths
from .terms import Terms

_LEVELLED = 4


class ScenarioPaths:
    """Collects equally likely paths of the series that a scenario gives no value."""

    def __init__(self, law: Terms, box: Box, count: int) -> None:
        self.law = law
        self.box = box
        self.factors = np.empty((law.size, count, law.factors), np.float32)
        self.ranged = np.empty((law.size, count, len(box.ranged)), np.float32)
        self.roots = np.empty((law.size, count), np.float32)
        self.worth: list[float] = []

    def fill(self, rows: Integers, points: Points, rng: np.random.Generator) -> None:
        """Resample the points of some draws, and draw each series with a range within it."""
        part = self.law.take(rows)
        count = self.roots.shape[1]
        self.worth += map(effective, points.log_weights)
        # In their own order, Sobol' points would fall into step with the resampling and bias it.
        order = points.log_weights.argsort(axis=1)
        ranked = levelled(np.take_along_axis(points.log_weights, order, 1), _LEVELLED)
        picks = np.array([rng.permutation(resample(row, count)) for row in ranked])
        chosen = np.take_along_axis(order, picks, 1)
        factors = np.take_along_axis(points.factors, chosen[:, None], 2)
        roots = np.take_along_axis(points.roots, chosen, 1)
        self.factors[rows] = factors.mT
        self.roots[rows] = roots
        for k, i in enumerate(self.box.ranged.tolist()):
            self.ranged[rows, :, k] = self._within(part, i, factors, roots, rng)

    def _within(
        self, part: Terms, i: int, factors: Floats, roots: Floats, rng: np.random.Generator
    ) -> Floats:
        returns = part.location[:, i, None] + (part.exposures[:, [i]] @ factors)[:, 0]
        lower = self.box.lower[i]
        upper = self.box.upper[i]
        if not part.exact[i]:
            scale = part.residual_scale[:, i, None] * roots
            ends = (lower - returns) / scale, (upper - returns) / scale
            returns += scale * part.errors.between(part.factors + i, *ends, rng.random(scale.shape))
        return np.clip(returns, lower, upper)

    def result(self, rng: np.random.Generator) -> Given:
        """The law of the collected paths, with the number of effective points behind them."""
        paths = with_residuals(self.law, self.factors, self.roots, rng)
        law = paths.with_returns(self.box.ranged, self.ranged).simplest()
        return Given(law, float(np.median(self.worth)))


def with_residuals(
    terms: Terms, factors: Paths, roots: Paths, rng: np.random.Generator
) -> FactorPaths:
    """Add simulated residuals to paths of the factors' errors. They are centred, to cut noise."""
    count = residual_paths(terms.size, roots.shape[1], terms.dimension)
    residuals = np.empty((terms.size, count, terms.dimension), np.float32)
    for rows, part in terms.chunks(count):
        own = part.residuals(rng, count)
        residuals[rows] = own - own.mean(axis=1, keepdims=True)
    return FactorPaths(terms.location, terms.exposures, factors, roots, residuals)
