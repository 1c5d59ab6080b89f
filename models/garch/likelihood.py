"""A variance model at the values of its parameters: its filter, its density and its simulation."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pytensor.tensor import TensorVariable

from .._pymc.graphs import backend
from ..arrays import Floats
from ..errors.laws import StandardErrors
from ..mean.kernels import Filtered, MeanCoefficients, add_mean, filter_mean
from ..mean.lagged import without_lags
from ..observations import Observations
from ..parameters import Data
from . import level
from .prior import Value
from .recursion import MEASURE_SD, Recursion
from .residuals import standardise

Inputs = dict[TensorVariable, Value]
_SEEDING_ERRORS = 16  # few, and in single precision, so that rounding in other units moves none


@dataclass(frozen=True, eq=False)
class Garch:
    """A mean, a recursion and errors, for one series, for each of several, or for each draw.

    `values` holds the recursion's coefficients by name. Its "omega" is the intercept with any
    regressors at their mean. If `data` has "dated", there is one series under one draw, and a
    value that would run over several runs over the dates instead.
    """

    mean: MeanCoefficients
    recursion: Recursion
    values: Mapping[str, Value]
    errors: StandardErrors
    data: Data

    @cached_property
    def inputs(self) -> Inputs:
        """The value of each input of the recursion."""
        return self.recursion.inputs(self.values, self.errors)

    @property
    def measured(self) -> bool:
        """Whether it models a realised measure."""
        return self.recursion.has_measure

    def _is_dated(self, value: Value) -> bool:
        return "dated" in self.data and getattr(value, "ndim", 0) == 1

    @cached_property
    def _daily(self) -> Inputs:
        """The inputs that vary, from the first day to the day after the sample or beyond."""
        daily = {
            variable: backend(value).concatenate([value, value[-1:]])
            for variable, value in self.inputs.items()
            if self._is_dated(value) and variable is not self.recursion.memory
        }
        if "variance_regressors" in self.data:
            omega = self.recursion.parameters["omega", None]
            coef = self.values["variance_coef"]
            effects = (coef[..., None] * self.data["variance_regressors"]).sum(axis=-2)
            daily[omega] = effects + daily.get(omega, self.inputs[omega][..., None])
        return daily

    def _arguments(self, residuals: Value, seen: Value, initial: Value) -> tuple[Inputs, Inputs]:
        """The recursion's constants and series. A date's value enters the step that leads to it."""
        constants = self.inputs | {x: value[..., 0] for x, value in self._daily.items()}
        constants[self.recursion.initial] = initial
        series = {x: value[..., 1:] for x, value in self._daily.items()}
        if self.measured:
            logs = self.data["log_measures"]
            if self._shifts:  # at the present level, as the residuals are
                logs = logs + 2 * backend(self._growth).log(self._growth[:, :-1])
            series[self.recursion.log_measure] = logs
            series[self.recursion.measured] = self.data["measured"]
        return constants, {self.recursion.residual: residuals, self.recursion.seen: seen} | series

    def _split_mean(self) -> tuple[MeanCoefficients, Value | None]:
        """The coefficients of the mean's filter, and a dated mu, which is taken off before it."""
        if self._is_dated(self.mean.mu):
            return self.mean._replace(mu=np.zeros(())), self.mean.mu
        return self.mean, None

    def filter_mean(self, returns: Value) -> Filtered:
        """The residuals of returns by day and series, with any volatility in the mean left in."""
        mean, mu = self._split_mean()
        if mu is not None:
            returns = returns - mu[:, None]
        return filter_mean(mean, returns, self.data["regressors"], self.data["fitted"])

    @property
    def _shifts(self) -> bool:
        return level.NAME in self.values

    @cached_property
    def _growth(self) -> Value:
        """The present level of volatility over each day's, to the day after the sample."""
        return level.growth(self.values[level.NAME], self.data["ramps"])

    def _at_present_level(self, mean: Filtered) -> Filtered:
        """The residuals as the recursion takes them."""
        if not self._shifts:
            return mean
        return mean._replace(
            residuals=mean.residuals * self._growth[:, :-1],
            mean_square=mean.mean_square * self._growth[:, 0] ** 2,
        )

    def _states(self, mean: Filtered) -> tuple[Value, ...]:
        """The recursion's states by row, up to the day after the sample."""
        shocks = self._at_present_level(mean)
        arguments = self._arguments(shocks.residuals, mean.seen, shocks.mean_square)
        return self.recursion.recurrence(self._daily).run(*arguments)

    def filter(self, returns: Value) -> tuple[Filtered, Value]:
        """The residuals, and the variances by row up to the day after the sample."""
        mean = self.filter_mean(returns)
        variance, *others = self._states(mean)
        if self._shifts:
            variance = variance / self._growth**2
        if "lambda" in self.values:
            premia = others[0] / self._growth if self._shifts else others[0]
            residuals = mean.residuals - mean.seen * premia[:, :-1]
            mean = mean._replace(residuals=residuals, location=mean.location + premia)
        return mean, variance

    def simulate(self, sample: Observations, start: int, z: Floats) -> Floats:
        """Turn errors, by path and day from `start`, into returns. There is one row."""
        past = self.filter_mean(sample.values)
        shocks = self._at_present_level(past)
        initial = shocks.mean_square
        if not sample.fitted:
            stable = self.recursion.long_run(self.inputs, 1.0)[1]
            initial = np.where(np.isfinite(stable), stable, self.recursion.restart(self.inputs))
        arguments = self._arguments(shocks.residuals[:, :start], past.seen[:, :start], initial)
        noises = [z, _measure_noise(z)] if self.measured else [z]
        residuals = self.recursion.recurrence(self._daily).simulate(*arguments, *noises)
        if self._shifts:
            days = start + np.arange(z.shape[1])
            residuals = residuals / self._growth[0].take(days, mode="clip")
        mean, mu = self._split_mean()
        mean = without_lags(mean, self.data)
        returns = add_mean(mean, self.data["regressors"], past, start, residuals)
        return returns if mu is None else returns + mu[start : start + z.shape[1]]

    def terms(self, returns: Value) -> Value:
        """The log density by row and day."""
        mean, variance = self.filter(returns)
        smoothing = self.data["smoothing"]
        if any(map(self._is_dated, self.errors.values)):  # a law has one shape for each row
            return self.errors.logp(mean.residuals.T, variance[:, :-1].T, mean.seen.T, smoothing).T
        return self.errors.logp(mean.residuals, variance, mean.seen, smoothing)

    def logp(self, returns: Value) -> Value:
        """The log density of each day, summed over the series."""
        return self.terms(returns).sum(axis=0)

    def measure_terms(self, returns: Value) -> Value:
        """The log density of the log of the realised measure given the return, by row and day."""
        surprises = self._states(self.filter_mean(returns))[1 + ("lambda" in self.values)][:, 1:]
        xp = backend(surprises)
        spread = xp.reshape(self.values[MEASURE_SD], (-1, 1))
        constant = xp.log(spread) + math.log(2 * math.pi) / 2
        return -0.5 * (surprises / spread) ** 2 - self.data["measured"] * constant

    def measure_logp(self, returns: Value) -> Value:
        """The log density of each day's realised measures, summed over the series."""
        return self.measure_terms(returns).sum(axis=0)

    def standardised(self, returns: Value) -> tuple[Value, Value]:
        """The errors z by day and series, and each day's log Jacobian from the returns to them."""
        mean, variance = self.filter(returns)
        return standardise(mean.residuals, variance, mean.seen)[:2]

    def scores(self, returns: Value) -> Value:
        """The normal score of each error, by day and series."""
        return self.errors.scores(self.standardised(returns)[0])


def _measure_noise(z: Floats) -> Floats:
    """Normal noise for the realised measure, independent of the errors z and seeded by them.

    So the errors settle a path under every model, as the joint models that draw them assume.
    """
    seed = zlib.crc32(z.flat[:_SEEDING_ERRORS].astype(np.float32).tobytes())
    return np.random.default_rng(seed).standard_normal(z.shape)
