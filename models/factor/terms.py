"""The terms that make up a factor model's returns on one day."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Integers
from ..work import counted
from .fourier import Blur, Distributions
from .tables import ErrorTables

_SHOCK_NODES, _SHOCK_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Terms:
    """``location + loadings @ (factor_scale * f) + sqrt(W) * residual_scale * z``, by draw.

    The entries of f and z are independent errors of mean 0 and variance 1. The common shock W is
    lognormal with mean 1.

    Attributes
    ----------
    location, residual_scale
        By draw and series. A series that is itself a factor has no residual, and so a scale of 0.
    loadings
        By draw, series and factor.
    factor_scale
        By draw and factor.
    shock
        The standard deviation of log W, by draw.
    errors
        The laws of the factors' errors, and then those of the residuals'.
    factor_names
        What contributions by factor are labelled with.
    """

    location: Floats
    loadings: Floats
    factor_scale: Floats
    residual_scale: Floats
    shock: Floats
    errors: ErrorTables
    factor_names: tuple[str, ...] = ()
    recent_sums: dict[bytes, Distributions] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        """The number of posterior draws."""
        return len(self.location)

    @property
    def dimension(self) -> int:
        """The number of series."""
        return self.location.shape[1]

    @property
    def factors(self) -> int:
        """The number of factors."""
        return self.factor_scale.shape[1]

    @cached_property
    def exposures(self) -> Floats:
        """What a unit of each factor's error adds to each return: by draw, series and factor."""
        return self.loadings * self.factor_scale[:, None]

    @cached_property
    def exact(self) -> NDArray[np.bool_]:
        """Which series have no residual."""
        return ~self.residual_scale.any(axis=0)

    def roots(self, scores: Floats) -> Floats:
        """The square root of W at its normal scores, by draw and point."""
        shock = self.shock[:, None]
        return np.exp(shock * scores / 2 - shock**2 / 4)

    @cached_property
    def blur(self) -> Blur:
        """What the common shock does to a characteristic function."""
        return Blur(np.log(self.roots(_SHOCK_NODES)), _SHOCK_WEIGHTS / _SHOCK_WEIGHTS.sum())

    def take(self, draws: Integers) -> Self:
        """The terms under some of the draws."""
        return replace(
            self,
            location=self.location[draws],
            loadings=self.loadings[draws],
            factor_scale=self.factor_scale[draws],
            residual_scale=self.residual_scale[draws],
            shock=self.shock[draws],
            errors=self.errors.take(draws),
        )

    def select(self, series: Sequence[int]) -> Self:
        """The terms of some of the series, in this order."""
        series = list(series)
        columns = [*range(self.factors), *(self.factors + i for i in series)]
        return replace(
            self,
            location=self.location[:, series],
            loadings=self.loadings[:, series],
            residual_scale=self.residual_scale[:, series],
            errors=self.errors.select(columns),
        )

    def chunks(self, points: int) -> Iterator[tuple[Integers, Self]]:
        """A few draws at a time with their terms, so that so many points of each fit in memory."""
        step = max(1, _NUMBERS_AT_ONCE // (points * (self.dimension + self.factors + 1)))
        for first in counted(range(0, self.size, step)):
            rows = np.arange(first, min(first + step, self.size))
            yield rows, self if len(rows) == self.size else self.take(rows)

    def residuals(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulate the residuals before the common shock, by draw, repetition and series."""
        out = np.zeros((self.dimension, count, self.size))
        for i in np.flatnonzero(~self.exact).tolist():
            errors = self.errors[self.factors + i].sample(rng, (count, self.size))
            out[i] = self.residual_scale[:, i] * errors
        return out.T
