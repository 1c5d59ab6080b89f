"""Methods without a posterior, which are benchmarks for a model, and the three classical ones."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..data.errors import InputError
from ..data.validation import MIN_OBSERVATIONS
from .arrays import Draws, Floats
from .base import Model, Simulator
from .errors.laws import Errors
from .observations import Observations
from .parameters import Data, Declare
from .predictive.base import Law, Simulated
from .predictive.location_scale import LocationScale


@dataclass(frozen=True, repr=False)
class PointModel(Model):
    """A method that is estimated and not sampled. Its fit has one draw, and intervals no width."""

    priors: Any = field(default=None, init=False)

    @abstractmethod
    def estimate(self, sample: Observations) -> Draws:
        """Estimate the parameters from the fitted days, by name and series."""

    def sampler(self, sample: Observations, stages: int | None) -> str:
        return "point"

    def check(self, sample: Observations) -> None:
        for what in sample.given_regressors:
            raise InputError(f"{self} takes no regressors. Leave {what} out.")

    def check_priors(self, sample: Observations) -> None:
        """There are none."""

    def own_zeros(self, names: list[str]) -> list[bool]:
        return [True] * len(names)  # so that the method stays the textbook's

    def data(self, sample: Observations) -> NoReturn:
        raise self._no_posterior()

    def define(self, prior: Declare, data: Data) -> NoReturn:
        raise self._no_posterior()

    def _no_posterior(self) -> InputError:
        return InputError(
            f"{self} is a baseline, without priors, a likelihood or a PyMC model. Give it to fit "
            "or backtest, and set it against other models by rank."
        )


@dataclass(frozen=True, repr=False)
class Baseline(PointModel):
    """A forecast of one series from a window of its returns, which moves on daily.

    Under `fit` the window is as long as the returns that are given.
    """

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

    def check(self, sample: Observations) -> None:
        super().check(sample)
        if len(sample.names) > 1:
            raise InputError(
                f"{self} is for one series, and got {len(sample.names)} columns. Give it one, or a "
                "portfolio's returns, or use FilteredHistoricalSimulation()."
            )

    def estimate(self, sample: Observations) -> Draws:
        return {"window": sample.returns.iloc[: sample.fitted].count().to_numpy(float)}

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[Law]:
        for day in range(start, sample.days + 1):
            yield self.law(_past(sample, day), int(draws["window"][0]))

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        past = _past(sample, start)

        def simulate(
            draw: int, paths: int, horizon: int, rng: np.random.Generator, uniforms: object = None
        ) -> Floats:
            return self.paths(past, int(draws["window"][0]), (paths, horizon), rng)[..., None]

        return simulate

    def paths(
        self, past: Floats, window: int, shape: tuple[int, int], rng: np.random.Generator
    ) -> Floats:
        """Simulate returns by path and day, whose sums have the `summed_law`."""
        one = self.law(past, window)
        return rng.normal(one.mean()[0], np.sqrt(one.variance()[0]), shape)


def _past(sample: Observations, day: int) -> Floats:
    """The returns before a day. The first days of a sample have too few, and take its first."""
    returns = sample.values[:, 0]
    seen = ~np.isnan(returns)
    return returns[seen][: max(seen[:day].sum(), MIN_OBSERVATIONS)]


def _normal(mean: float, deviation: float) -> Law:
    return LocationScale(np.array([mean]), np.array([deviation]), Errors("normal"))


@dataclass(frozen=True, repr=False)
class HistoricalSimulation(Baseline):
    """The next return is one of the last `window` returns, each as likely.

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
        self._check_horizon(past, window, horizon)
        return Simulated(np.convolve(past[-window:], np.ones(horizon), "valid")[None])

    def paths(
        self, past: Floats, window: int, shape: tuple[int, int], rng: np.random.Generator
    ) -> Floats:
        count, horizon = shape
        self._check_horizon(past, window, horizon)
        return rng.choice(sliding_window_view(past[-window:], horizon), count)

    def _check_horizon(self, past: Floats, window: int, horizon: int) -> None:
        if min(len(past), window) < 2 * horizon:
            raise InputError(
                f"{self} over {horizon} days needs {2 * horizon} returns. Use a longer window."
            )


@dataclass(frozen=True, repr=False)
class VarianceCovariance(Baseline):
    """A normal law with the mean and variance of the last `window` returns.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"].tail(750)
    >>> len(pr.backtest(pr.VarianceCovariance(), returns, window=250).breaches())
    18
    """

    def law(self, past: Floats, window: int) -> Law:
        return _normal(past[-window:].mean(), past[-window:].std(ddof=1))


@dataclass(frozen=True, repr=False)
class EWMA(Baseline):
    """RiskMetrics: a zero-mean normal law with exponentially weighted variance.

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
        super().__post_init__()
        if not (isinstance(self.decay, Real) and 0 < self.decay < 1):
            raise InputError(f"decay must lie between 0 and 1, as 0.94 does, not {self.decay!r}.")

    def law(self, past: Floats, window: int) -> Law:
        squares = past[-window:][::-1] ** 2
        weights = self.decay ** np.arange(len(squares))
        return _normal(0.0, np.average(squares, weights=weights) ** 0.5)
