"""The forecasts of one window of a VaR backtest: VaR, ES and scores, day by day."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ..data.errors import InputError
from ..data.validation import MIN_OBSERVATIONS, format_date
from ..inference.forecasting.doubts import volatility
from ..inference.result import Fit
from ..models.arrays import Floats
from ..models.base import Model
from ..models.baselines import Baseline
from ..models.observations import Observations
from ..models.predictive.base import Law, Simulated
from ..models.predictive.quantile import OneQuantile
from ..models.quantile.model import QuantileRegression
from ..risk.tail import lower_quantile, mean_below
from .capital import ES_ALPHA, VAR_ALPHA
from .holdings import Holdings
from .horizon import summed_law, without_noise
from .result import LEVEL_COLUMNS, score_columns
from .weights import portfolio_returns
from .window import NOT_FINITE, Outcome, Window, diagnostics

_INTERVAL = (0.05, 0.95)
_TAIL_DRAWS = 8  # simulated breaches a day, for the Acerbi-Székely test


@dataclass(frozen=True, eq=False, kw_only=True)
class VarWindow(Window):
    """A window of one series or portfolio. For the upper tail, it is given a short position.

    Its outcome has the "levels", which are `LEVEL_COLUMNS` by day and alpha; the "tails", returns
    simulated given a breach, by day and alpha; and the "scores", which are `score_columns` by day.

    Attributes
    ----------
    daily, realised, zero_widths
        For each day to forecast: its own return, that over the horizon, which is scored, and the
        half-width that censors a zero.
    daily_widths, widths
        For each day to forecast: how many times wider than the sample's returns its own return is,
        and that over the horizon, since the returns of closed days are carried into them.
    carried
        Whether any return up to the last of those days is carried.
    weights
        For each day to forecast, the weights of the sample's series, or of `assets`.
    holdings
        For each day to forecast, the book that takes the place of the weights, if there is one.
    assets
        Where weights by date meet a model of one series: the returns of what may be held. The
        sample is then their past under the weights of the first day.
    length
        How many returns a baseline uses; None for all.
    paths
        How many are simulated for a day, over all the draws, if the horizon is above 1.
    """

    model: Model | Baseline
    daily: Floats
    realised: Floats
    zero_widths: Floats
    daily_widths: Floats
    widths: Floats
    carried: bool
    alphas: tuple[float, ...]
    weights: Floats
    holdings: Holdings | None = None
    assets: pd.DataFrame | None
    length: int | None
    horizon: int
    paths: int

    def forecast(self, rng: np.random.Generator, cores: int | None) -> Outcome:
        model = self.model
        refit: dict[str, Any] = {"converged": True}
        if isinstance(model, Baseline):
            laws = _baseline_laws(model, self)
        else:
            fit = self.refit(model, self.sample, self.settings(rng, cores))
            revalued = self.holdings is not None and self.assets is None
            laws = (_book_laws if revalued else _model_laws)(fit, self, rng)
            refit = diagnostics(fit)
        days = []
        for day, (law, one_day) in enumerate(laws):
            widened = _widened(law, self.widths[day])
            alone = _widened(one_day, self.daily_widths[day])
            days.append(_day(widened, alone, self.realised[day], self.zero_widths[day], self, rng))
        levels, tails, scores = map(np.array, zip(*days, strict=True))
        if self.holdings:  # a flat book risks nothing
            levels[self.holdings.flat] = 0
            scores[self.holdings.flat] *= 0
        arrays = {"levels": levels, "tails": tails, "scores": scores}
        return Outcome(arrays, refit, {"carried": self.carried})

    def outdates(self, kept: Outcome) -> bool:
        """A release that carried no returns over closures dropped them."""
        return self.carried and not kept.facts.get("carried")

    def blank(self) -> dict[str, Floats]:
        """The arrays that stand for those of a failed window."""
        alphas = len(self.alphas)
        return {
            "levels": np.full((self.days, alphas, len(LEVEL_COLUMNS)), np.nan),
            "tails": np.full((self.days, alphas, _TAIL_DRAWS), np.nan),
            "scores": np.full((self.days, len(score_columns(self.horizon))), np.nan),
        }


def _widened(law: Law, width: float) -> Law:
    if width == 1:
        return law
    # A simulated law stays one, since it is scored by ranks.
    return Simulated(width * law.returns) if isinstance(law, Simulated) else law.times(width)


def _holdings(window: VarWindow) -> Iterator[tuple[Observations, int, Floats]]:
    """For each run of days that share a past: that sample, their first row in it, their weights.

    The past of a portfolio whose weights change is what today's weights would have returned.
    """
    sample = window.sample
    weights = window.weights
    if window.assets is None:
        yield sample, sample.fitted, weights
        return
    changes = np.flatnonzero(np.diff(weights, axis=0).any(axis=1)) + 1
    books = window.holdings
    for first, stop in books.runs() if books else pairwise([0, *changes, len(weights)]):
        if books:
            past = books.past(first, window.assets).to_frame()
        else:
            past = portfolio_returns(window.assets, weights[first]).to_frame()
        factor = 1.0 if isinstance(window.model, Baseline) else _factor(window, past, first)
        held = np.full((stop - first, 1), factor)
        yield _with_returns(sample, past / factor), sample.fitted + first, held


def _with_returns(sample: Observations, returns: pd.DataFrame) -> Observations:
    assert sample.trading is not None
    return sample.under(replace(sample.trading, given=returns))


def _factor(window: VarWindow, past: pd.DataFrame, day: int) -> float:
    """Give the ratio of a portfolio's scale to the fitted one's, negative if it is its opposite."""
    fitted = window.sample
    other = _with_returns(fitted, past)
    ours = fitted.values[: fitted.fitted, 0]
    theirs = other.values[: fitted.fitted, 0]
    if np.sum(np.abs(theirs) > 0) < min(MIN_OBSERVATIONS, int(np.sum(np.abs(ours) > 0))):
        raise InputError(
            f"The portfolio of {format_date(past.index[fitted.fitted + day])} has too few returns "
            "among the fitted days. Hold a series only once it has a past, or refit more often."
        )
    short = np.nansum(ours * theirs) < 0 and not isinstance(window.model, QuantileRegression)
    return float(other.scale[0] / fitted.scale[0] * (-1 if short else 1))


def _baseline_laws(model: Baseline, window: VarWindow) -> Iterator[tuple[Law, Law]]:
    """For each day, the law over the horizon, and that of the day alone."""
    for sample, first, weights in _holdings(window):
        returns = sample.values[: first + len(weights), 0]
        daily = model.laws(returns, first, window.length)
        if window.horizon == 1:
            yield from ((law, law) for law in daily)
        else:
            summed = model.laws(returns, first, window.length, window.horizon)
            yield from zip(summed, daily, strict=True)


def _model_laws(
    fitted: Fit, window: VarWindow, rng: np.random.Generator
) -> Iterator[tuple[Law, Law]]:
    """For each day, a fit's law over the horizon, and that of the day alone.

    The return that ends a halt spans the halt, and so its law is widened.
    """
    for sample, first, weights in _holdings(window):
        fit = fitted if sample is fitted.sample else replace(fitted, sample=sample)
        forecasts = zip(weights, fit.forecasts(first, window.draws), strict=False)
        for day, (held, (_, forecast)) in enumerate(forecasts, first):
            stretch = np.array([forecast.stretch.get(name, 1.0) for name in forecast.names])
            law = one_day = forecast.portfolio(stretch * held).marginals()[0]
            if window.horizon > 1:
                draws = fit.draws(window.draws)
                paths = math.ceil(window.paths / forecast.law.size)
                law = summed_law(fit, draws, day, held, window.horizon, paths, rng)
            yield law, one_day


def _book_laws(fit: Fit, window: VarWindow, rng: np.random.Generator) -> Iterator[tuple[Law, Law]]:
    """For each day, the law of the book's profit over the horizon, and that of the day alone."""
    assert window.holdings is not None
    for day, (date, forecast) in enumerate(fit.forecasts(window.sample.fitted, window.draws)):
        law = one_day = window.holdings.law(day, forecast, rng)
        if window.horizon > 1:
            paths = math.ceil(window.paths / forecast.law.size)
            seed = int(rng.integers(2**62))
            summed = fit.forecast(window.horizon, date, seed=seed, draws=window.draws, paths=paths)
            law = window.holdings.law(day, summed, rng)
        yield law, one_day


def _day(
    law: Law,
    one_day: Law,
    realised: float,
    zero_width: float,
    window: VarWindow,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, list[float]]:
    """The levels, tails and scores of one day."""
    alphas = window.alphas
    summed = window.horizon > 1
    if isinstance(law, OneQuantile):  # a quantile regression has no law beyond its VaR
        var, each = lower_quantile(law, law.alpha)
        levels = np.array([[var, np.nan, *np.quantile(each, _INTERVAL)]])
        return levels, np.full((1, _TAIL_DRAWS), np.nan), [np.nan] * len(score_columns(1))
    levels = np.array([_level(law, alpha, summed) for alpha in alphas])
    if not np.isfinite(levels).all():
        raise FloatingPointError(NOT_FINITE)
    if ES_ALPHA in alphas:
        basel_es = levels[alphas.index(ES_ALPHA), 1]
    elif VAR_ALPHA in alphas or summed:
        basel_es = mean_below(law, ES_ALPHA, law.predictive_quantile(ES_ALPHA)).mean()
    else:
        basel_es = np.nan
    scores = [volatility(law), *_scores(law, realised, zero_width, rng.random()), basel_es]
    if summed:
        scores.append(one_day.predictive_quantile(VAR_ALPHA))
    return levels, _breaches(law, levels[:, 0], rng), scores


def _level(law: Law, alpha: float, summed: bool) -> list[float]:
    var, each = lower_quantile(law, alpha)
    if summed and isinstance(law, Simulated):
        each = without_noise(each, law, alpha)
    return [var, mean_below(law, alpha, var).mean(), *np.quantile(each, _INTERVAL)]


def _breaches(law: Law, var: Floats, rng: np.random.Generator) -> Floats:
    """Simulate returns below each VaR: pick a draw by its tail mass, then invert its cdf."""
    masses = np.maximum(law.cdf(var[:, None]), 1e-300)
    draws = np.array([rng.choice(law.size, _TAIL_DRAWS, p=row / row.sum()) for row in masses])
    depths = (np.arange(1, _TAIL_DRAWS + 1) - rng.random(draws.shape)) / _TAIL_DRAWS
    shares = depths * np.take_along_axis(masses, draws, axis=1)
    return law.take(draws.ravel()).quantile(shares.ravel()).reshape(draws.shape)


def _scores(law: Law, x: float, zero_width: float, uniform: float) -> tuple[float, float]:
    """The probability integral transform, randomised at an atom, and the log score."""
    if np.isnan(x):
        return np.nan, np.nan
    edges = (-zero_width, zero_width) if x == 0 else (np.nextafter(x, -np.inf), x)
    below, above = law.cdf(np.array(edges)[:, None]).mean(axis=1)
    if not isinstance(law, Simulated):
        score = logsumexp(law.log_score(x, zero_width)) - np.log(law.size)
        return below + uniform * (above - below), score
    # A finite set of returns: the new one takes a rank among them, and the density is smoothed.
    count = law.returns.size
    with np.errstate(divide="ignore", invalid="ignore"):  # no width where most returns are equal
        score = logsumexp(law.logpdf(x)) - np.log(law.size)
    if x == 0:
        score = np.log(np.fmax(above - below, 2 * zero_width * np.exp(score)))
    return (count * below + uniform * (count * (above - below) + 1)) / (count + 1), score
