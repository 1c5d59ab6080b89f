"""What past returns say of the log variance, under each draw's parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from ..arrays import Draws, Floats
from ..errors.laws import Errors
from ..mean.kernels import Filtered, MeanCoefficients, filter_mean
from ..observations import Observations
from ..predictive.base import thinned
from .density import Dynamics
from .grid import run_filter, sample_paths
from .laws import LatentVolatilityLaw, NormalMixture, ScaledErrors, ScaledStudent, Shape
from .mixture import comparable_level, error_law, log_squares
from .student import StudentTails, student_tails

# The grid spans so many stationary standard deviations either way, and at most so far.
_SPAN = 9.0
_WIDEST = 20.0
_COARSEST = 0.4
_MOST_POINTS = 1000
_FORGOTTEN = 25.0  # a filter starts where the start's effect is down to exp(-25)
_VAGUE_NOISE = 6.0  # a day says of h at least what an observation with this variance would
_GOLDEN = (np.sqrt(5) - 1) / 2
_SMOOTHED_DRAWS = 200
_PATHS_OF_ONE = 1000


@dataclass(frozen=True, eq=False)
class Pass:
    """One run of the filter. `run_filter` describes its results."""

    grid: Floats
    terms: Floats
    states: Floats
    predicted: Floats
    filtered: Floats


class StateFilter:
    """Filters one sample under an `SV` model and each of some draws."""

    def __init__(self, model: Any, draws: Draws, sample: Observations) -> None:
        self.model = model
        self.draws = draws
        self.sample = sample
        self.size = len(draws["phi"])
        self.offset = model.offset_for(sample, draws)
        self.returns = sample.values[:, 0]
        self.seen = ~np.isnan(sample.values[:, 0])
        zeros = np.zeros(self.size)
        self.phi = draws["phi"]
        self.sigma = draws["sigma"]
        self.mixture = error_law(draws, model.kappa, self.offset) if model.errors == "dpm" else None
        self.level = zeros if self.mixture else draws["level"]
        self.nu = draws.get("nu", zeros + np.inf)
        self.rho = draws.get("rho", zeros)
        self.stationary_sd = self.sigma / np.sqrt(1 - self.phi**2)
        self._zero_widths = np.where(self.returns == 0, sample.zero_width[0], 0.0)
        self._telling = np.flatnonzero(np.abs(self.returns) > 0)
        self._latest_mean: tuple[int, Filtered] | None = None

    @property
    def sampled(self) -> bool:
        """Whether the draws are of a posterior, with states, or parameters that a user gave."""
        return "h_last" in self.draws

    def mean(self, draw: int) -> MeanCoefficients:
        """The coefficients of the mean. Those that the model lacks are empty, or for mu zero."""
        own = {k: self.draws[k][draw] for k in MeanCoefficients._fields if k in self.draws}
        return MeanCoefficients(np.zeros(1), *[np.empty(0)] * 3)._replace(**own)

    def filtered_mean(self, draw: int) -> Filtered:
        """The residuals and the conditional means."""
        latest = self._latest_mean  # a forecast asks for one draw's more than once
        if latest is None or latest[0] != draw:
            found = filter_mean(self.mean(draw), self.sample.values, self.sample.regressors, 0)
            self._latest_mean = latest = draw, found
        return latest[1]

    def _dynamics(self, draw: int) -> Dynamics:
        return Dynamics(*(x[draw] for x in (self.level, self.phi, self.sigma, self.nu, self.rho)))

    def _data(self, draw: int) -> Floats:
        if self.mixture:
            return self._log_squares
        return np.where(self.seen, self.filtered_mean(draw).residuals[0], np.nan)

    @cached_property
    def _log_squares(self) -> Floats:
        return log_squares(self.sample, self.model.offset)[0]

    def _grid(self, draw: int) -> Floats:
        spacing = min(self.step_sd(seen=True)[draw], _COARSEST)
        if self.mixture:
            spacing = min(spacing, 0.7 * self.mixture.deviations[0, draw])
        half = min(_SPAN * self.stationary_sd[draw], _WIDEST)
        points = min(int(half / spacing), _MOST_POINTS // 2)
        return self.level[draw] + half / (points + 1) * np.arange(-points - 1, points + 2)

    def _curve(self, draw: int, grid: Floats) -> tuple[Floats, tuple[float, float]]:
        """The log density of the mixture's error, tabulated wherever the grid may ask for it."""
        if not self.mixture:
            return np.empty(0), (0.0, 0.0)
        law = self.mixture.take(np.array([draw]))
        gap = min(law.deviations[0, 0], 1.0) / 8
        origin = np.log(self.offset) - grid[-1] - 2 * gap
        count = int((np.nanmax(self._log_squares) - grid[0] - origin) / gap) + 4
        return law.logpdf(origin + gap * np.arange(count)[:, None])[:, 0].copy(), (origin, gap)

    def _first_day(self, draw: int, day: int) -> int:
        """A day so long before this one that the filter has forgotten all that came earlier."""
        phi = abs(self.phi[draw])
        step = self.sigma[draw] ** 2 * (1 - self.rho[draw] ** 2)
        b = _VAGUE_NOISE * (1 - phi**2) - step
        spread = (np.sqrt(b**2 + 4 * step * _VAGUE_NOISE) - b) / 2  # a Kalman filter's, settled
        rate = np.log1p(spread / _VAGUE_NOISE) - np.log(max(phi, 0.5))
        back = np.searchsorted(self._telling, min(day, self.sample.fitted)) - _FORGOTTEN / rate
        return int(self._telling[int(back)]) if back >= 1 else 0

    def run(
        self, draw: int, first: int = 0, states: int = 0, predicted: int = 0, filtered: int = 0
    ) -> Pass:
        """Filter from day `first`, and keep each result for so many of the last days."""
        grid = self._grid(draw)
        kept = np.empty(states), np.empty((predicted, len(grid))), np.empty((filtered, len(grid)))
        data = self._data(draw)[first:]
        widths = self._zero_widths[first:]
        # Evenly spread, over all draws and over any run of them, and the same for every day.
        uniform = (draw + 0.5) * _GOLDEN % 1
        terms = run_filter(
            grid, self._dynamics(draw), data, widths, *self._curve(draw, grid), uniform, *kept
        )
        return Pass(grid, terms, *kept)

    def pointwise(self, draw: int) -> Floats:
        """The log density of each return given those before; for a zero, its log probability."""
        if not self.mixture:
            return self.run(draw).terms
        # The filter passes over the days of the zero component, and knows no Jacobian.
        returns = self.returns
        y = np.log(self.returns**2 + self.offset)
        zeros = returns == 0
        tiny = (np.abs(returns) > 0) & np.isnan(self._log_squares)
        result = self.run(draw, predicted=(self.sample.days + 1) * int((zeros | tiny).any()))
        terms = result.terms
        law = self.mixture.take(np.array([draw]))
        days = self._telling
        for day in np.flatnonzero(tiny):
            heights = np.exp(law.logpdf(y[day] - result.grid[:, None])[:, 0])
            terms[day] = np.log(result.predicted[day] @ heights + 1e-300)
        terms[days] += np.log(np.abs(returns[days])) - y[days]
        if zeros.any():
            edge = np.log(self.sample.zero_width[0] ** 2 + self.offset) - result.grid
            below = ndtr((edge[:, None] - law.means.T) / law.deviations.T) @ law.weights[:, 0]
            terms[zeros] = np.log(result.predicted[:-1][zeros] @ below + 1e-300)
        return terms

    def volatility(self) -> Floats:
        """The standard deviation given h, by draw and day, with h drawn given the whole sample."""
        days = self.sample.days
        scales = np.ones(self.size)
        levels = np.zeros(self.size)
        if self.mixture:
            levels = comparable_level(self.draws)
            scales = np.sqrt(self.mixture.square_mean(np.full(self.size, self.offset)))
        if "h" in self.draws and self.draws["h"].shape[1] == days:
            return scales[:, None] * np.exp(self.draws["h"] / 2)
        if self.size == 1:
            return scales * np.exp(self._smoothed(0, _PATHS_OF_ONE) / 2).mean(axis=0, keepdims=True)
        picks = thinned(self.size, _SMOOTHED_DRAWS)
        paths = np.empty((self.size, days))
        for draw, end in zip(picks, [*picks[1:], self.size], strict=True):
            paths[draw:end] = levels[draw] + self._smoothed(draw, end - draw)
        # Neighbours share a path's law, but each keeps its own mixture's shape: empty clusters
        # make a rare draw's variance huge, and sharing that would multiply its weight.
        return scales[:, None] * np.exp((paths - levels[:, None]) / 2)

    def _smoothed(self, draw: int, count: int) -> Floats:
        result = self.run(draw, filtered=self.sample.days)
        paths = np.random.default_rng(draw).random((count, self.sample.days))
        dynamics = self._dynamics(draw)
        data = self._data(draw)
        sample_paths(result.grid, dynamics, data, result.filtered, paths)
        return paths

    def step_sd(self, *, seen: bool) -> Floats:
        """The standard deviation of h given the day before, whose return was seen or not."""
        return self.sigma * np.sqrt(1 - self.rho**2 * seen)

    def deviation(self, day: int) -> Floats:
        """The standard deviation of a day's h about its entry of `outlook`."""
        return self.step_sd(seen=self.seen[day - 1]) if day else self.stationary_sd

    def outlook(self, draw: int, start: int, stop: int) -> tuple[Floats, Floats]:
        """The mean return of each day from `start` to before `stop`, and the mean of its h.

        That is given the h of the day before: the draw's own on the last fitted day, and
        otherwise one drawn from the filter.
        """
        days = self.sample.days
        fitted = self.sample.fitted
        mean = self.filtered_mean(draw)
        level, phi, sigma, _, rho = self._dynamics(draw)
        before = max(start - 1, 0)
        states = np.empty(days - before)
        if (start, stop) != (fitted, fitted + 1) and stop > 1:
            states = self.run(draw, self._first_day(draw, before), states=days - before).states
        if start <= fitted < stop:
            states[fitted - 1 - before] = self.draws["h_last"][draw]
        states = states[: stop - 1 - before]
        residuals = mean.residuals[0, before : stop - 1]
        means = level + phi * (states - level) + rho * sigma * residuals * np.exp(-states / 2)
        return mean.location[0, start:stop], means if start else np.append(level, means)

    def _shape(self, deviation: Floats) -> Shape:
        """The shape of the law where h is normal about its centre."""
        if own := self.mixture:
            return NormalMixture(own.weights, own.means, np.hypot(own.deviations, deviation))
        nodes, weights = hermegauss(int(min(6 + 16 * deviation.max(), 60)))
        shares = np.outer(weights / weights.sum(), np.ones(self.size))
        return self._scaled(shares, np.outer(nodes, deviation))

    def _scaled(self, weights: Floats, nodes: Floats) -> Shape:
        """The shape of normal or t errors at these log variances."""
        if self.model.errors == "t":
            return ScaledStudent(weights, nodes, self._errors, self._tails)
        return ScaledErrors(weights, nodes, self._errors)

    @cached_property
    def _tails(self) -> StudentTails:
        return student_tails(self.nu)

    @cached_property
    def _errors(self) -> Errors:
        return Errors(self.model.errors, self.draws)

    def laws(self, start: int) -> Iterator[LatentVolatilityLaw]:
        """The law of each day from `start` on."""
        stop = self.sample.last_forecast_day + 1
        if not self.sampled:
            yield from self._integrated_laws(start, stop)
            return
        location, centre = np.empty((2, stop - start, self.size))
        for draw in range(self.size):
            location[:, draw], centre[:, draw] = self.outlook(draw, start, stop)
        shapes: dict[int, Shape] = {}
        for day in range(start, stop):
            kind = int(self.seen[day - 1]) if day else -1
            shapes[kind] = shapes.get(kind) or self._shape(self.deviation(day))
            row = day - start
            yield LatentVolatilityLaw(
                location[row].copy(), centre[row].copy(), self.offset, shapes[kind]
            )

    def predicted(self, draw: int, start: int) -> Pass:
        """The laws of h from day `start` on, given past returns alone."""
        return self.run(draw, self._first_day(draw, start), predicted=self.sample.days + 1 - start)

    def _integrated_laws(self, start: int, stop: int) -> Iterator[LatentVolatilityLaw]:
        passes = [self.predicted(draw, start) for draw in range(self.size)]
        location = np.array([self.filtered_mean(draw).location[0] for draw in range(self.size)])
        for day in range(start, stop):
            weights, nodes = np.zeros((2, max(len(p.grid) for p in passes), self.size))
            for draw, p in enumerate(passes):
                weights[: len(p.grid), draw] = p.predicted[day - start]
                nodes[: len(p.grid), draw] = p.grid - self.level[draw]
            used = weights.max(axis=1) > 1e-18
            shape = self._over_grid(weights[used], nodes[used])
            yield LatentVolatilityLaw(location[:, day], self.level, self.offset, shape)

    def _over_grid(self, weights: Floats, nodes: Floats) -> Shape:
        if not (own := self.mixture):
            return self._scaled(weights, nodes)
        parts = weights[:, None] * own.weights, nodes[:, None] + own.means, own.deviations
        return NormalMixture(*(x.reshape(-1, self.size) for x in np.broadcast_arrays(*parts)))
