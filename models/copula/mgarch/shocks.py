"""The shocks of a copula-MGARCH under each draw. Their law is the same on every day."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle
from typing import Any, cast

import numpy as np
from scipy.special import ndtr

from ...arrays import Draws, Floats, Integers
from ...dcc.recursion import to_correlation
from ...errors.laws import ERROR_LAWS, Errors
from ...parameters import given
from ...predictive.base import Paths, thinned
from ...predictive.location_scale import LocationScale
from ..archimedean import Archimedean
from ..base import SHARED_NORMALS
from ..law import BLOCKS, PATHS, CopulaLaw, quasi_normals
from .covariance import GRID, covariance, moment_table, span_of

FAR_SCORES = np.arange(1, 12.5) / 2


def matrix_power(matrices: Floats, power: float) -> Floats:
    """The symmetric power of each positive definite matrix."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * values[..., None, :] ** power @ vectors.swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class Shocks:
    """Standardised errors joined by a copula. The days of a forecast share what it works out."""

    law: CopulaLaw
    _kept: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, errors: Sequence[tuple[str, Draws]], copula: Archimedean) -> "Shocks":
        """From the name of each series' error law, with draws that hold its parameters."""
        zeros = np.zeros(copula.size)
        ones = np.ones(copula.size)
        return cls(CopulaLaw(tuple(LocationScale(zeros, ones, Errors(*x)) for x in errors), copula))

    @property
    def copula(self) -> Archimedean:
        """The copula."""
        return cast(Archimedean, self.law.copula)

    def _latest(self, kind: Any, key: Any, make: Any) -> Any:
        """Keep one result of each kind, for as long as it is asked for with the same key."""
        kept = self._kept.get(kind)
        if kept is None or kept[0] != key:
            kept = self._kept[kind] = key, make()
        return kept[1]

    def take(self, draws: Integers) -> "Shocks":
        """The shocks under some of the draws."""
        if np.array_equal(draws, np.arange(self.law.size)):
            return self
        return cast(
            Shocks,
            self._latest(
                ("draws", len(draws)), draws.tolist(), lambda: Shocks(self.law.take(draws))
            ),
        )

    def thinned(self, most: int) -> "Shocks":
        """The shocks under at most so many draws."""
        return self.take(thinned(self.law.size, most))

    def _scores(self, series: int, values: Floats) -> Floats:
        """The normal scores of one series' shocks, by row and draw."""
        errors = cast(LocationScale, self.law.margins[series]).errors
        return ERROR_LAWS[errors.name].define(given(errors.values)).scores(values)

    def logpdf(self, series: Integers, values: Floats) -> Floats:
        """The log density of some of the shocks, at values by series and draw."""
        pairs = list(zip(series.tolist(), values, strict=True))
        scores = np.array([self._scores(i, own[None])[0] for i, own in pairs])
        return self.copula.logpdf(scores) + sum(self.law.margins[i].logpdf(x) for i, x in pairs)

    @cached_property
    def covariance(self) -> Floats:
        """V, by draw."""
        kind = type(self.copula)
        (size, n) = (self.law.size, self.law.dimension)
        table = moment_table(kind, self.copula.survival)
        grid = np.tile(GRID[:, None], size)
        scores = np.array([self._scores(i, grid) for i in range(n)])
        rows = zip(scores.T, self.copula.theta, strict=True)
        packed = [covariance(own, theta, table, span_of(kind))[0][0] for own, theta in rows]
        matrices = np.empty((size, n, n))
        to_correlation(np.array(packed), matrices)
        return matrices

    @cached_property
    def _whitening(self) -> Floats:
        return matrix_power(self.covariance, -0.5)

    @cached_property
    def far_quantiles(self) -> Floats:
        """Each shock's quantiles by series, draw and tail, at the distances `FAR_SCORES`."""
        levels = ndtr(np.outer([-1, 1], FAR_SCORES))[..., None]
        return np.array([law.quantile(levels) for law in self.law.margins]).transpose(0, 3, 1, 2)

    def uncorrelated(self, draw: int, rng: np.random.Generator, count: int) -> Floats:
        """Simulate V^(-1/2) times the shocks under one draw, by series and path."""
        n = self.law.dimension
        normals = rng.standard_normal((SHARED_NORMALS + n, count))
        return self._whitening[draw] @ self.law.returns(draw, normals, np.ones(n))

    def paths(self, purpose: str, direction: Floats, blocks: int) -> Paths:
        """The same from so many blocks of quasi-random points, most even along a direction."""

        def make() -> Paths:
            size = self.law.size
            n = self.law.dimension
            out = np.empty((size, n, blocks, PATHS), np.float32)
            points = cycle(quasi_normals(n))
            for draw, k in np.ndindex(size, blocks):
                shocks = self.law.returns(draw, next(points).astype(float), direction)
                out[draw, :, k] = self._whitening[draw] @ shocks
            return out.reshape(size, n, -1)

        return cast(Paths, self._latest(purpose, (direction.tolist(), blocks), make))

    @property
    def fair_share(self) -> int:
        """How many blocks each draw gets, where few draws share them all."""
        return max(BLOCKS >> (self.law.size - 1).bit_length(), 1)
