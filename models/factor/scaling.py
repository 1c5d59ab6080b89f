"""Betas that scale with volatility, as they do under a constant correlation.

An asset's long-run loading on the market, which is the first observed factor, is multiplied by
``1 + scaling * swing``. The swing is the asset's volatility over the market's, as a multiple of its
usual value, less 1. So a `scaling` of 0 holds the beta, and one of 1 holds the correlation.

Both volatilities follow the returns by a GARCH at set weights. They depend on no parameter, and so
are computed once for a sample.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Vector

_ALPHA = 0.035
_BETA = 0.96
_CUT = 3.0  # standard deviations: one jump is the asset's own news, and says little of its beta


class Volatilities(NamedTuple):
    """The state of the market's volatility and of the assets' on one day.

    Attributes
    ----------
    levels, variances
        The mean square of the fitted returns, and the day's variance as a multiple of it. The
        market comes first, and then the assets.
    usual
        By asset, the mean over the fitted days of the root of its `variances` over the market's.
    """

    levels: Vector
    variances: Vector
    usual: Vector


@inlined
def next_variance(variance: float, square: float) -> float:
    """Move a variance on by a day's squared return. Both are multiples of the series' level."""
    return 1 - _ALPHA - _BETA + _BETA * variance + _ALPHA * min(square, _CUT**2 * variance)


@inlined
def swing_of(variance: float, market: float, usual: float) -> float:
    """An asset's swing, from its variance, the market's, and the usual root of their ratio."""
    return math.sqrt(variance / market) / usual - 1


@Operation
@kernel
def _variances(squares: Matrix) -> Matrix:
    """The variances by series and day, to the day after. Across a gap they follow the market's."""
    count, days = squares.shape
    variances = np.ones((count, days + 1))
    for i in range(count):
        for t in range(days):
            square = squares[i, t]
            if math.isnan(square):
                market = 1.0 if math.isnan(squares[0, t]) else squares[0, t] / variances[0, t]
                square = market * variances[i, t]
            variances[i, t + 1] = next_variance(variances[i, t], square)
    return variances


@Operation
@kernel
def _swings(variances: Matrix, usual: Vector) -> Matrix:
    """The swings by asset and day, from variances by series and day with the market's first."""
    days = variances.shape[1]
    swings = np.empty((len(usual), days))
    for i in range(len(usual)):
        for t in range(days):
            swings[i, t] = swing_of(variances[1 + i, t], variances[0, t], usual[i])
    return swings


class VolatilityPaths:
    """The volatilities over a sample, from returns by series and day with the market's first."""

    def __init__(self, returns: Floats, fitted: int) -> None:
        squares = returns**2
        self._levels = np.nanmean(squares[:, :fitted], axis=1)
        self._variances = _variances(squares / self._levels[:, None])
        ratios = np.sqrt(self._variances[1:] / self._variances[0])
        self._usual = np.mean(ratios[:, :fitted], axis=1, where=~np.isnan(returns[1:, :fitted]))
        self.swings = _swings(self._variances, self._usual)

    def on(self, day: int) -> Volatilities:
        """The state on a day, which rests on the days before it."""
        return Volatilities(self._levels, self._variances[:, day], self._usual)
