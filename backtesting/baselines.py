"""The three classical VaR forecasts, which serve as benchmarks for a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..data.errors import InputError
from ..models.arrays import Floats
from ..models.errors.laws import Errors
from ..models.predictive.base import Law
from ..models.predictive.location_scale import LocationScale
from ..models.predictive.simulated import Simulated


class Baseline(ABC):
    """A forecast without a posterior. It is updated daily, and its interval has zero width."""

    @abstractmethod
    def law(self, past: Floats, window: int) -> Law:
        """The law of the next return, given all those observed so far."""

    def summed_law(self, past: Floats, window: int, horizon: int) -> Law:
        """The law of the sum of the next returns. By default they are independent and normal."""
        one = self.law(past, window)
        return _normal(horizon * one.mean()[0], np.sqrt(horizon * one.variance()[0]))

    def laws(
        self, returns: Floats, start: int, window: int | None, horizon: int = 1
    ) -> Iterator[Law]:
        """The law over the horizon from each day from `start` on. A window of None expands."""
        seen = ~np.isnan(returns)
        observed = returns[seen]
        for count in (np.cumsum(seen) - seen)[start:]:
            past = observed[:count]
            if count < 2 or not np.ptp(past[-(window or count) :]):
                raise InputError("The returns of the window do not vary. Use a longer window.")
            length = window or count
            yield self.law(past, length) if horizon == 1 else self.summed_law(past, length, horizon)


def _normal(mean: float, deviation: float) -> Law:
    return LocationScale(np.array([mean]), np.array([deviation]), Errors("normal"))


@dataclass(frozen=True)
class HistoricalSimulation(Baseline):
    """For `backtest`: the next return is one of the last `window` returns, each as likely.

    The k-th worst of n returns is the (k - ½) / n quantile, with linear interpolation between.
    Over a longer horizon, the window's overlapping sums of so many returns take their place.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"].tail(750)
    >>> len(pr.backtest(pr.HistoricalSimulation(), returns, window=250).breaches())
    7
    """

    def law(self, past: Floats, window: int) -> Law:
        return Simulated(past[None, -window:])

    def summed_law(self, past: Floats, window: int, horizon: int) -> Law:
        if min(len(past), window) < 2 * horizon:
            raise InputError(
                f"{self} over {horizon} days needs {2 * horizon} returns. Use a longer window."
            )
        return Simulated(np.convolve(past[-window:], np.ones(horizon), "valid")[None])


@dataclass(frozen=True)
class VarianceCovariance(Baseline):
    """For `backtest`: a normal law with the mean and variance of the last `window` returns.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"].tail(750)
    >>> len(pr.backtest(pr.VarianceCovariance(), returns, window=250).breaches())
    18
    """

    def law(self, past: Floats, window: int) -> Law:
        return _normal(past[-window:].mean(), past[-window:].std(ddof=1))


@dataclass(frozen=True)
class EWMA(Baseline):
    """For `backtest`: RiskMetrics, a zero-mean normal law with exponentially weighted variance.

    Parameters
    ----------
    decay
        The weight of yesterday's variance. The weights are truncated at the window, and sum to 1.

    References
    ----------
    J.P. Morgan and Reuters (1996). RiskMetrics: Technical Document, fourth edition.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"].tail(750)
    >>> len(pr.backtest(pr.EWMA(decay=0.97), returns, window=250).breaches())
    12
    """

    decay: float = 0.94

    def __post_init__(self) -> None:
        if not (isinstance(self.decay, Real) and 0 < self.decay < 1):
            raise InputError(f"decay must lie between 0 and 1, as 0.94 does, not {self.decay!r}.")

    def law(self, past: Floats, window: int) -> Law:
        squares = past[-window:][::-1] ** 2
        weights = self.decay ** np.arange(len(squares))
        return _normal(0.0, np.average(squares, weights=weights) ** 0.5)
