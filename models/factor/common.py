"""The common shock: a multiplier of all the residual variances, whose mean is 1.

Its logarithm is a lasting level, which is an AR(1) process, plus a shock of one day. The mean over
the assets of log z², for their standardised residuals z, reads it with an error that falls with
their number. A Kalman filter follows the level from those readings, whatever the law of z.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.signal import lfilter

from .._numba.compiled import summing_kernel
from .._numba.elementary import log
from .._pymc.graphs import backend
from .._pymc.ops import Operation
from .._pymc.recurrence import Draw, Recurrence
from ..arrays import Floats, Matrix
from ..garch.prior import Value
from ..parameters import Declare

COMMON_NAMES = ("common_persistence", "common_level", "common_shock")
_OFFSET = 0.05  # added to z², so that a residual near zero has no wild logarithm
_UNSEEN = 1e12  # the variance of a day's reading where no asset has a return
_ROUGH_DECAY = 0.9


class Readings(NamedTuple):
    """By row and day: the logarithm of the multiplier less its mean, and the error's variance."""

    values: Value
    noise: Value


@Operation
@summing_kernel
def _log_squares(residuals: Matrix, variances: Matrix, seen: Matrix) -> tuple[Matrix, Matrix]:
    """log z² by row and day, and its slope in the log of the variance of z; 0 at a gap."""
    logs = np.empty(residuals.shape)
    slopes = np.empty(residuals.shape)
    for k in range(len(residuals)):
        for t in range(residuals.shape[1]):
            square = residuals[k, t] ** 2 / variances[k, t]
            logs[k, t] = seen[k, t] * log(square + _OFFSET)
            slopes[k, t] = square / (square + _OFFSET)
    return logs, slopes


class Tally:
    """Gathers the readings asset by asset. They are centred and scaled on the fitted days."""

    def __init__(self, rows: int, days: int, fitted: int) -> None:
        self._fitted = fitted
        self._sums = np.zeros((rows, days))
        self._counts = np.zeros(days)
        self._squares = np.zeros(rows)
        self._slopes = np.zeros(rows)

    def add(self, residuals: Floats, variances: Floats, seen: Floats) -> None:
        """Count one asset. Its residuals are by row and day, and zero at a gap."""
        logs, slopes = _log_squares(residuals, variances, seen)
        fitted = slice(self._fitted)
        means = logs[:, fitted].sum(axis=1) / max(seen[0, fitted].sum(), 1)
        logs -= means[:, None] * seen[0]
        self._sums += logs
        self._counts += seen[0]
        self._squares += np.einsum("kt,kt->k", logs[:, fitted], logs[:, fitted])
        self._slopes += slopes[:, fitted].sum(axis=1)

    def readings(self) -> Readings:
        """The readings of the assets so far. The spread within the days gives their error."""
        counts = self._counts[: self._fitted]
        means = self._sums / np.maximum(self._counts, 1)
        between = means[:, : self._fitted] ** 2 @ counts
        within = (self._squares - between) / max(np.maximum(counts - 1, 0).sum(), 1)
        slope = self._slopes / counts.sum()
        noise = (within / slope**2)[:, None] / np.maximum(self._counts, 1)
        return Readings(means / slope[:, None], np.where(self._counts > 0, noise, _UNSEEN))


def rough_shocks(readings: Readings, fitted: int) -> Floats:
    """Estimate each day's own shock, as a multiplier of mean 1, from one row of readings."""
    values = readings.values[0]
    noise = readings.noise[0]
    surprises = values - lfilter([0, 1 - _ROUGH_DECAY], [1, -_ROUGH_DECAY], values)
    seen = noise[:fitted] < _UNSEEN
    variance = max(
        np.average((surprises**2 - noise)[:fitted][seen], weights=1 / noise[:fitted][seen]), 0
    )
    shocks = np.exp(surprises * variance / (variance + noise))
    return shocks / shocks[:fitted].mean()


@cache
def _kalman_filter() -> tuple[Recurrence, list[pt.TensorVariable]]:
    """The recursion of the level's mean and variance, and its parameters."""
    parameters = [pt.dscalar(name) for name in COMMON_NAMES]
    persistence, level, shock = parameters
    reading, noise, mean, variance, z = (pt.dscalar() for _ in range(5))
    total = variance + shock**2 + noise
    gain = variance / total
    following = [
        persistence * (mean + gain * (reading - mean)),
        persistence**2 * variance * (1 - gain) + (1 - persistence**2) * level**2,
    ]
    drawn = mean + pt.sqrt(total) * z
    first = [pt.zeros(()), level**2]
    draw = Draw(z, {reading: drawn}, drawn)
    return Recurrence([reading, noise], [mean, variance], first, following, draw, 2), parameters


@dataclass(frozen=True, eq=False)
class CommonShock:
    """The process at the values of its parameters, which are numbers or have one for each row.

    `level` and `shock` are the standard deviations of its two parts.
    """

    persistence: Value
    level: Value
    shock: Value

    @classmethod
    def define(cls, prior: Declare) -> "CommonShock":
        """Declare the parameters."""
        persistence = prior(COMMON_NAMES[0], pm.Beta, 5, 2, lower=0, upper=1, start=0.8)
        sizes = [prior(name, pm.HalfNormal, 0.3, lower=0, start=0.2) for name in COMMON_NAMES[1:]]
        return cls(persistence, *sizes)

    def filter(self, readings: Readings) -> tuple[Value, ...]:
        """The mean and the variance of the level, by row, up to the day after the readings."""
        recurrence, parameters = _kalman_filter()
        values = self.persistence, self.level, self.shock
        constants = dict(zip(parameters, values, strict=True))
        return recurrence.run(constants, dict(zip(recurrence.series, readings, strict=True)))

    def logp(self, readings: Readings) -> Value:
        """The log density of each day's reading, of which there is one row."""
        mean, variance = (path[0, :-1] for path in self.filter(readings))
        total = variance + self.shock**2 + readings.noise[0]
        xp = backend(total)
        terms = xp.log(2 * math.pi * total) + (readings.values[0] - mean) ** 2 / total
        return -0.5 * terms * (readings.noise[0] < _UNSEEN)

    def forecast(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A day's expected multiplier, and the sd of its logarithm, from those of the level."""
        return np.exp(mean + (variance - self.level**2) / 2), np.sqrt(variance + self.shock**2)

    def simulate(
        self, mean: float, variance: float, shape: tuple[int, int], rng: np.random.Generator
    ) -> Floats:
        """Multipliers by path and day, from the mean and the variance of the first day's level."""
        steps = self.level * np.sqrt(1 - self.persistence**2) * rng.standard_normal(shape)
        steps[:, 0] = mean + np.sqrt(variance) * rng.standard_normal(shape[0])
        logs = lfilter([1], [1, -self.persistence], steps) + self.shock * rng.standard_normal(shape)
        return np.exp(logs - (self.level**2 + self.shock**2) / 2)
