"""A factor model's paths under a scenario, from weighted points of the factors and the shock."""

import numpy as np

from ..arrays import Floats, Integers
from ..predictive.base import Given
from ..predictive.boxes import Box
from ..predictive.paths import effective, resample
from .hidden import Points, levelled
from .paths import FactorPaths, residual_paths
from .terms import Terms

_LEVELLED = 4


class ScenarioPaths:
    """Collects equally likely paths of the series that a scenario gives no value.

    A series with a range is drawn within it, and kept as a factor on which it alone loads.
    """

    def __init__(self, law: Terms, box: Box, count: int) -> None:
        self.law = law
        self.box = box
        kept = residual_paths(law.size, count, law.dimension)
        self.factors = np.empty((law.size, count, law.factors + len(box.ranged)), np.float32)
        self.roots = np.empty((law.size, count), np.float32)
        self.residuals = np.empty((law.size, kept, law.dimension), np.float32)
        self.worth: list[float] = []

    def fill(self, rows: Integers, points: Points, rng: np.random.Generator) -> None:
        """Resample the points of some draws, and simulate their residuals."""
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
        ranged = [self._within(part, i, factors, roots, rng) for i in self.box.ranged.tolist()]
        self.factors[rows] = np.hstack([factors, *(returns[:, None] for returns in ranged)]).mT
        self.roots[rows] = roots
        for first, some in part.chunks(self.residuals.shape[1]):
            residuals = some.residuals(rng, self.residuals.shape[1])
            self.residuals[rows[first]] = residuals - residuals.mean(axis=1, keepdims=True)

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

    def result(self) -> Given:
        """The law of the paths."""
        law = self.law
        ranged = self.box.ranged
        location = law.location.copy()
        loadings = np.pad(law.exposures, [(0, 0), (0, 0), (0, len(ranged))])
        location[:, ranged] = 0
        loadings[:, ranged] = np.eye(loadings.shape[2])[law.factors :]
        self.residuals[..., ranged] = 0
        paths = FactorPaths(location, loadings, self.factors, self.roots, self.residuals)
        small = self.residuals.shape[1] == paths.own_paths
        return Given(paths.written_out() if small else paths, float(np.median(self.worth)))
