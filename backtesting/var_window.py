"""The forecasts of one window of a VaR backtest: VaR, ES and scores, day by day."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import MIN_OBSERVATIONS, format_date
from ..inference.result import Fit
from ..models.arrays import Floats
from ..models.base import Model
from ..models.baselines import Baseline
from ..models.observations import Observations
from ..models.predictive.base import JointLaw, Law, Simulated
from ..models.quantile.model import QuantileRegression
from .daily import TAIL_DRAWS, Day, daily_figures
from .holdings import Holdings
from .horizon import summed_law
from .result import LEVEL_COLUMNS, score_columns
from .weights import portfolio_returns
from .window import Outcome, Window, diagnostics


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
        days = (self._day(day, law, one_day) for day, (law, one_day) in enumerate(laws))
        arrays = daily_figures(days, self.alphas, rng)
        if self.holdings:  # a flat book risks nothing
            arrays["levels"][self.holdings.flat] = 0
            arrays["scores"][self.holdings.flat] *= 0
        return Outcome(arrays, refit, {"carried": self.carried})

    def _day(self, day: int, law: Law, one_day: Law) -> Day:
        alone = _widened(one_day, self.daily_widths[day]) if self.horizon > 1 else None
        widened = _widened(law, self.widths[day])
        return Day(widened, self.realised[day], self.zero_widths[day], alone)

    def outdates(self, kept: Outcome) -> bool:
        """A release that carried no returns over closures dropped them."""
        return self.carried and not kept.facts.get("carried")

    def blank(self) -> dict[str, Floats]:
        """The arrays that stand for those of a failed window."""
        alphas = len(self.alphas)
        return {
            "levels": np.full((self.days, alphas, len(LEVEL_COLUMNS)), np.nan),
            "tails": np.full((self.days, alphas, TAIL_DRAWS), np.nan),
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
        draws = fit.draws(window.draws)
        laws = zip(weights, fit.predict(draws, sample, first), strict=False)
        for day, (held, own) in enumerate(laws, first):
            spanned = held * sample.stretch[day]
            one_day = own.portfolio(spanned) if isinstance(own, JointLaw) else own.times(spanned[0])
            law = one_day
            if window.horizon > 1:
                paths = math.ceil(window.paths / own.size)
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
