"""Run a factor model over a sample under posterior draws: each day's law, and simulated paths.

The assets are filtered one at a time, each under a batch of draws, and only the days that are
wanted are kept. So memory grows with draws × assets × factors, and not with the days as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ..arrays import Draws, Floats
from ..base import Simulator
from ..errors.laws import Errors
from ..garch.base import VarianceModel
from ..garch.likelihood import Garch
from ..observations import Observations
from ..parallel import in_threads, one_blas_thread
from ..parameters import Data, given
from .common import COMMON_NAMES, CommonShock, Readings, Tally
from .design import Design
from .law import FactorLaw
from .moving import WILD, Regression, calm_of, gains_of, residual_returns, with_factors
from .paths import FactorSimulator
from .scaling import VolatilityPaths
from .stages import FACTOR_PREFIX, Motion
from .tables import ErrorTables

_BATCH_NUMBERS = 75_000  # of draws × days, so that an asset's arrays stay in the cache
_SPAN_NUMBERS = 10_000_000  # of days × draws × assets, kept from one pass of the filter
_LAW_NUMBERS = 2_000_000  # of days × draws × series × factors, in a law of several days
_DRAWS_AT_ONCE = 16  # whose residuals a simulator keeps, as each thread works on one
_POOL_DECAY = 0.97  # a day, of the surprises that the latent factors share
_POOL_CUT = 4.0  # standard deviations, at which such a surprise is cut


class Moments(NamedTuple):
    """What `FactorLaw` takes of one day, by draw."""

    location: Floats
    loadings: Floats
    factor_scale: Floats
    residual_scale: Floats
    shock: Floats


class _FactorMoments(NamedTuple):
    """The factors' means and deviations, and what the law multiplies the deviations by.

    Each runs over day, draw and factor.
    """

    location: Floats
    scale: Floats
    multipliers: Floats


class _Span(NamedTuple):
    """One pass of the filter.

    The residuals' `location` and `scale`, and the `news`, run over some days, draw and asset. The
    common level's `mean` and `variance` run over those days and draw. `memory` is of the first.
    """

    location: Floats
    scale: Floats
    news: Floats
    mean: Floats
    variance: Floats
    memory: Floats


@dataclass(frozen=True, eq=False)
class Filter:
    """A factor model under some draws, on one sample."""

    factor_model: VarianceModel
    residual_model: VarianceModel
    design: Design
    draws: Draws

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(self.draws["loadings"])

    @cached_property
    def _motion(self) -> Motion:
        """The parameters of the loadings' motion, by draw."""
        still = Motion()._asdict()
        return Motion(*(self.draws.get(name, np.full(self.size, x)) for name, x in still.items()))

    @cached_property
    def _common(self) -> CommonShock:
        return CommonShock(*(self.draws.get(name, np.zeros(self.size)) for name in COMMON_NAMES))

    @cached_property
    def factors(self) -> list[tuple[Draws, Observations]]:
        """Each factor's draws as its model would have them alone, and its returns."""
        columns = [self.design.parts.column(k) for k in range(len(self.design.factor_names))]
        names = self.factor_model.variables(columns[0]).dims
        return [
            ({name: self.draws[FACTOR_PREFIX + name][:, k] for name in names}, column)
            for k, column in enumerate(columns)
        ]

    @cached_property
    def assets(self) -> list[tuple[Draws, Data]]:
        """The draws of each asset's residual, and the data of its model."""
        columns = [self.design.residuals.column(i) for i in range(len(self.design.asset_names))]
        names = self.residual_model.variables(columns[0]).dims
        return [
            ({name: self.draws[name][:, i] for name in names}, self.residual_model.data(column))
            for i, column in enumerate(columns)
        ]

    def _garch(self, asset: int, rows: slice | int, **more: bool) -> Garch:
        own, data = self.assets[asset]
        values = {name: np.asarray(x[rows]) for name, x in own.items()}
        return self.residual_model.define(given(values), data | more)

    def _batches(self) -> list[slice]:
        """The draws in batches, each small enough for the processor's cache."""
        size = max(1, _BATCH_NUMBERS // self.design.sample.days)
        return [slice(first, min(first + size, self.size)) for first in range(0, self.size, size)]

    def _gains(self, rows: slice) -> Floats:
        discount = self._motion.discount[rows]
        shrinkage = self._motion.shrinkage[rows]
        return gains_of(discount, shrinkage, self.design.factors, self.design.spread)

    def _regressed(
        self, assets: int | slice, rows: int | slice, gains: Floats
    ) -> tuple[Floats, Floats]:
        """The residual returns and the news by day: of one asset by draw, or of a draw by asset."""
        design = self.design
        loadings = self.draws["loadings"][rows, assets]
        motion = self._motion.discount[rows], self._motion.scaling[rows]
        return residual_returns(
            loadings, *motion, gains, design.factors, design.regressed(assets), 1
        )

    def _ages(self, rows: slice, day: int) -> Floats:
        """By draw, the weight of each earlier day in the moving averages of this one."""
        discount = self._motion.discount[rows, None]
        return (1 - discount) * discount ** np.arange(day)[::-1]

    def _recent(self, day: int) -> Floats:
        """The moving average of the factors' outer products on a day, by draw."""
        factors = self.design.factors
        calmed = factors.returns[:, :day] * factors.calm[:day]
        products = np.einsum("jt,kt->tjk", calmed, calmed)
        left = self._motion.discount[:, None, None] ** day * self.design.spread
        return left + np.tensordot(self._ages(slice(None), day), products, 1)

    def _span(self, start: int, stop: int) -> _Span:
        """Filter every asset, and keep the days from `start` to before `stop`."""
        design = self.design
        sample = design.sample
        count = len(design.asset_names)
        location, scale, news = np.zeros((3, stop - start, self.size, count))
        level = np.zeros((2, stop - start, self.size))
        memory = np.empty(self.draws["loadings"].shape)

        def run(rows: slice) -> None:
            gains = self._gains(rows)
            tally = Tally(len(gains), sample.days, sample.fitted)
            ages = self._ages(rows, start)
            for i in range(count):
                residuals, own = self._regressed(i, rows, gains)
                mean, variance = self._garch(i, rows).filter(residuals.T)
                location[:, rows, i] = mean.location[:, start:stop].T
                scale[:, rows, i] = np.sqrt(variance[:, start:stop].T)
                news[: sample.days - start, rows, i] = own[:, start:stop].T
                memory[rows, i] = (ages * own[:, :start]) @ design.factors.returns[:, :start].T
                if design.has_common_shock:
                    tally.add(mean.residuals, variance, mean.seen)
            if design.has_common_shock:
                process = CommonShock(*(self.draws[name][rows] for name in COMMON_NAMES))
                for out, path in zip(level, process.filter(tally.readings()), strict=True):
                    out[:, rows] = path[:, start:stop].T

        first, *others = self._batches()
        with one_blas_thread():
            run(first)  # alone, since it fills the caches that the others read
            in_threads(run, others)
        return _Span(location, scale, news, level[0], level[1], memory)

    def readings(self) -> Readings:
        """The readings of the common shock under the first draw."""
        sample = self.design.sample
        tally = Tally(1, sample.days, sample.fitted)
        rows = slice(1)
        gains = self._gains(rows)
        for i in range(len(self.assets)):
            mean, variance = self._garch(i, rows).filter(self._regressed(i, rows, gains)[0].T)
            tally.add(mean.residuals, variance, mean.seen)
        return tally.readings()

    def _moving(
        self, memory: Floats, news: Floats, start: int, assets: list[int] | slice = slice(None)
    ) -> Iterator[Floats]:
        """The loadings by draw, asset and factor, on as many days from `start` as have news."""
        design = self.design
        discount, shrinkage, scaling = (x[:, None, None] for x in self._motion)
        usual = self.draws["loadings"][:, assets]
        recent = self._recent(start)
        for day, own in enumerate(news, start):
            inverse = np.linalg.inv(shrinkage * design.spread + (1 - shrinkage) * recent)
            loadings = usual + memory @ ((1 - shrinkage) * inverse)
            loadings[..., :1] += scaling * usual[..., :1] * design.swings[assets, day, None]
            yield loadings
            if day < design.sample.days:
                f = design.factors.returns[:, day]
                square = np.outer(f, f) * design.factors.calm[day] ** 2
                memory = discount * memory + (1 - discount) * own[:, :, None] * f
                recent = discount * recent + (1 - discount) * square

    def loadings(self, asset_names: list[str], factor_names: list[str]) -> Floats:
        """Some loadings by draw, day, asset and factor. Each day's rest on the days before."""
        assets = list(map(self.design.asset_names.index, asset_names))
        factors = list(map(self.design.factor_names.index, factor_names))
        news = np.empty((self.design.sample.days, self.size, len(assets)))
        for rows in self._batches():
            gains = self._gains(rows)
            for k, i in enumerate(assets):
                news[:, rows, k] = self._regressed(i, rows, gains)[1].T
        memory = np.zeros((self.size, len(assets), len(self.design.factor_names)))
        days = self._moving(memory, news, 0, assets)
        return np.stack([each[..., factors] for each in days], axis=1)

    def _factor_moments(self, start: int) -> _FactorMoments:
        """Filter every factor, and keep the days from `start` on.

        Beside the design's `signal`, the lesser latent factors learn from each other. One series
        alone takes long to show that its variance has left the fitted level, and they tend to leave
        it together. So each variance grows with the others' recent squared surprises.
        """
        design = self.design
        model = self.factor_model
        first = max(len(design.portfolios.observed), 1)
        if len(self.factors[first:]) < 2 or not design.sample.fitted:
            first = len(self.factors)  # no factor has another to learn from
        each = [model.moments(own, column, start) for own, column in self.factors[:first]]
        excesses = []
        for own, column in self.factors[first:]:
            location, scale = model.moments(own, column)
            # These are copies, since a view would keep all the days in memory.
            each.append((location[:, start:].copy(), scale[:, start:].copy()))
            excesses.append(_excess(column, location, scale)[:, start:].T.copy())
        location, scale = np.transpose(each, (1, 3, 2, 0))
        multipliers = np.tile(design.signal, (len(scale), self.size, 1))
        if excesses:
            excess = np.dstack(excesses)
            of_others = excess.sum(axis=2, keepdims=True) - excess
            multipliers[..., first:] *= np.sqrt(1 + of_others / len(excesses))
        return _FactorMoments(location, scale, multipliers)

    def _of_parts(self, own: Floats) -> Floats:
        """Every series' loadings on the factors' independent parts, from those of the assets."""
        design = self.design
        observed = design.portfolios.observed
        loadings = np.empty((self.size, len(design.sample.names), own.shape[2]))
        loadings[:, observed] = design.mixing[: len(observed)]
        loadings[:, design.portfolios.assets] = own @ design.mixing
        return loadings

    def moments(self, start: int) -> Iterator[Moments]:
        """The moments of each day that can be forecast, from `start` on."""
        design = self.design
        portfolios = design.portfolios
        assets = portfolios.assets
        inflation = portfolios.inflation
        shape = self.size, len(design.sample.names)
        factor_location, factor_scale, multipliers = self._factor_moments(start)
        factor_scale *= multipliers
        del multipliers  # or this generator would keep them in memory
        end = design.sample.last_forecast_day + 1
        length = max(1, _SPAN_NUMBERS // (self.size * len(assets)))
        for first in range(start, end, length):
            span = self._span(first, min(first + length, end))
            moving = self._moving(span.memory, span.news, first)
            for k, own in enumerate(moving):
                day = first + k - start
                loadings = self._of_parts(own)
                location = np.einsum("dnk,dk->dn", loadings, factor_location[day])
                location[:, assets] += span.location[k]
                multiplier, shock = self._common.forecast(span.mean[k], span.variance[k])
                scale = np.zeros(shape)
                scale[:, assets] = span.scale[k] * inflation * np.sqrt(multiplier)[:, None]
                yield Moments(location, loadings, factor_scale[day], scale, shock)

    @cached_property
    def _errors(self) -> ErrorTables:
        """The error law of each factor, and then of each series' residual."""
        factors = [Errors(self.factor_model.errors, own) for own, _ in self.factors]
        series = [Errors("normal")] * len(self.design.sample.names)
        for i, (own, _) in zip(self.design.portfolios.assets, self.assets, strict=True):
            series[i] = Errors(self.residual_model.errors, own)
        return ErrorTables([*factors, *series], draws=self.size)

    def laws(self, start: int) -> Iterator[FactorLaw]:
        """The law of each day that can be forecast, from `start` on."""
        names = tuple(self.design.factor_names)
        for day in self.moments(start):
            yield FactorLaw(*day, errors=self._errors, factor_names=names)

    def pointwise(self) -> Floats:
        """The joint log density of each day's returns, by draw and day."""
        values = self.design.sample.values
        names = tuple(self.design.factor_names)
        length = max(1, _LAW_NUMBERS // (self.size * values.shape[1] * len(names)))
        days = self.moments(0)
        terms = []
        for first in range(0, len(values), length):
            returns = values[first : first + length]
            each = zip(*(next(days) for _ in returns), strict=True)
            joined = Moments(*map(np.concatenate, each))
            errors = self._errors.take(np.tile(np.arange(self.size), len(returns)))
            law = FactorLaw(*joined, errors=errors, factor_names=names)
            terms.append(law.logpdf(np.repeat(returns, self.size, axis=0)))
        found = np.concatenate(terms).reshape(len(values), self.size).T
        return np.where(np.isnan(values).all(axis=1), 0, found)

    def _first_day(self, start: int) -> _Span:
        """The state from which a simulation starts: without a sample, that of the long run."""
        if self.design.sample.days:
            return self._span(start, start + 1)
        zeros = np.zeros((1, *self.draws["loadings"].shape[:2]))
        level = np.zeros((1, self.size)), self._common.level[None] ** 2
        return _Span(zeros, zeros, zeros, *level, np.zeros(self.draws["loadings"].shape))

    def _histories(self, draw: int) -> list[tuple[Garch, Observations]]:
        """Each asset's model under one draw, with the residual returns that it has seen."""
        design = self.design
        gains = self._gains(slice(draw, draw + 1))
        residuals = self._regressed(slice(None), draw, gains)[0]
        return [
            (self._garch(i, draw, dated=True), replace(design.residuals, returns=pd.DataFrame(own)))
            for i, own in enumerate(residuals)
        ]

    def _regression(self, draw: int, day: int, memory: Floats, recent: Floats) -> Regression:
        """The state of the regressions on a day of the sample, under one draw."""
        design = self.design
        scales = design.spread, design.limits, design.volatilities.on(day)
        motion = (x[draw] for x in self._motion)
        return Regression(self.draws["loadings"][draw], memory, recent, *scales, *motion)

    def _first_regression(self, draw: int, factors: Floats, residuals: Floats) -> Regression:
        """The state of the regressions without a sample. The simulated days set their scales."""
        loadings = self.draws["loadings"][draw]
        factors = factors.reshape(-1, factors.shape[-1]).T
        residuals = residuals.reshape(len(residuals), -1)
        spread = np.diag(np.mean(factors**2, axis=1))
        limits = WILD * np.sqrt(np.mean(residuals**2, axis=1))
        returns = np.vstack([factors[0], loadings @ factors + residuals])
        scales = spread, limits, VolatilityPaths(returns, returns.shape[1]).on(0)
        motion = (x[draw] for x in self._motion)
        return Regression(loadings, np.zeros(loadings.shape), spread, *scales, *motion)

    def simulator(self, start: int) -> Simulator:
        """Simulate the factors and the residuals, and then move the loadings along each path."""
        design = self.design
        portfolios = design.portfolios
        of_factors = [self.factor_model.simulator(own, one, start) for own, one in self.factors]
        errors = [Errors(self.residual_model.errors, own) for own, _ in self.assets]
        histories = lru_cache(_DRAWS_AT_ONCE)(self._histories)
        state = self._first_day(start)
        recent = self._recent(start)
        moments = self._factor_moments(start) if portfolios.latent else None
        before = design.factors.calm[start - 1] if start else 1.0

        def common(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            parts = np.concatenate([each(draw, paths, horizon, rng) for each in of_factors], axis=2)
            if moments is not None:  # as in the law, about the first day's means
                parts += (moments.multipliers[0, draw] - 1) * (parts - moments.location[0, draw])
            return parts

        def loadings() -> Floats:
            moving = self._moving(state.memory, state.news, start)
            return self._of_parts(next(moving))

        def simulate(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            parts = common(draw, paths, horizon, rng)
            size: Floats | float = 1.0
            if design.has_common_shock:
                process = CommonShock(*(self.draws[name][draw] for name in COMMON_NAMES))
                level = state.mean[0, draw], state.variance[0, draw]
                size = np.sqrt(process.simulate(*level, (paths, horizon), rng))
            residuals = np.empty((len(errors), paths, horizon))
            for i, (garch, past) in enumerate(histories(draw)):
                z = errors[i].take(draw).sample(rng, (paths, horizon))
                residuals[i] = garch.simulate(past, start, size * z)
            if portfolios.latent:
                centre = state.location[0, draw, :, None, None]
                residuals += (portfolios.inflation[:, None, None] - 1) * (residuals - centre)
            factors = parts @ design.mixing.T

            if design.sample.fitted:
                regression = self._regression(draw, start, state.memory[draw], recent[draw])
            else:
                regression = self._first_regression(draw, factors, residuals)
            calm = calm_of(factors, regression.spread, before)
            assets = with_factors(regression, factors, calm, residuals)
            returns = np.empty((paths, horizon, len(design.sample.names)))
            returns[..., portfolios.observed] = factors[..., : len(portfolios.observed)]
            returns[..., portfolios.assets] = assets.transpose(1, 2, 0)
            return np.concatenate([returns, parts], axis=2)

        return FactorSimulator(simulate, common, len(of_factors), loadings)


def _excess(column: Observations, location: Floats, scale: Floats) -> Floats:
    """By draw and day, how far a factor's earlier squared surprises exceed the fitted days'."""
    returns = np.append(column.values, np.nan)
    squares = np.minimum(((returns - location) / scale) ** 2, _POOL_CUT**2)
    squares /= np.nanmean(squares[:, : column.fitted], axis=1, keepdims=True)
    return lfilter([0, 1 - _POOL_DECAY], [1, -_POOL_DECAY], np.nan_to_num(squares - 1))
