"""Carry a saved fit on to today's returns, or say why it has to be made again."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtrc, ndtri

from ...data.validation import format_date
from ...inference.result import BaseFit
from ...models.observations import Observations
from ..text import counted, joined, period
from .market import Market

REFIT_EVERY = 25
_LARGE_REVISION = 1.0  # in standard deviations: a smaller one barely moves the posterior
# The chance of a needless refit on any one day, over all the series.
_ALARM = 0.005
_CHECK_DRAWS = 50
_EDGE = 1e-15


def _revised_too_much(sample: Observations, returns: pd.DataFrame) -> list[str]:
    """The series whose returns are no longer near enough to those that the fit has seen."""
    seen = sample.given
    now = returns.loc[seen.index[0] : seen.index[-1], sample.names]
    dates = seen.index.union(now.index)
    moved = now.reindex(dates).fillna(0) - seen.reindex(dates).fillna(0)
    far = (moved.abs() > _LARGE_REVISION * seen.std()).any()
    inserted = now.drop(seen.index, errors="ignore").notna().any()
    return list(seen.columns[far | inserted])


def brought_up_to_date(fit: BaseFit, market: Market) -> BaseFit:
    """The fit with the same posterior, having seen its days as they now are, and the later ones."""
    sample = fit.sample
    seen = sample.given
    returns = market.returns[sample.names]
    measures = market.realized.reindex(returns.index, columns=sample.measured)
    now = returns.reindex(seen.index)
    if sample.trading is not None and not now.equals(seen):
        sample = sample.under(replace(sample.trading, given=now))
    if sample.measured:
        sample = replace(sample, realized=measures.reindex(seen.index))
    fit = replace(fit, sample=sample)
    later = returns[returns.index > seen.index[-1]]
    if later.empty:
        return fit
    return fit.update(later, realized=measures if sample.measured else None)


def due(fit: BaseFit, market: Market, made: pd.Timestamp, every: int) -> str:
    """Why a fit that was `made` on that date cannot simply be updated; empty if it can."""
    returns = market.returns
    age = int((returns.index > made).sum())
    if age >= every:
        return f"the last fit was {counted(age, period(returns.index))} old"
    if lacking := [name for name in fit.sample.names if name not in returns]:
        return f"the prices no longer hold {joined(lacking)}"
    if names := _revised_too_much(fit.sample, returns):
        return f"returns of {joined(names)} that it was fitted to have been revised"
    return ""


def misfit(fit: BaseFit) -> str:
    """What the returns since the fit have against it; empty if nothing.

    They are out of sample, so under a right model their normal scores are independent, and the sum
    of a series' squared scores is chi-square. That finds a volatility that the model has lost track
    of, in either direction, and a single return far out in its tail.
    """
    sample = fit.sample
    returns = (sample.traded / sample.stretch[:-1]).iloc[sample.fitted :]
    returns = returns.mask(returns == 0)  # a zero may be an atom, and has no one score
    if returns.isna().all(axis=None):
        return ""
    scores = pd.DataFrame(np.nan, returns.index, returns.columns)
    for date, forecast in fit.forecasts(sample.fitted, _CHECK_DRAWS):
        day = returns.loc[date].dropna()
        names = [name for name in day.index if name in forecast.names]
        below = [forecast.series(name).cdf(day[name]) for name in names]
        scores.loc[date, names] = ndtri(np.clip(below, _EDGE, 1 - _EDGE))
    scores = scores.dropna(axis=1, how="all")
    squares = (scores**2).sum()
    level = _ALARM / (2 * max(len(squares), 1))
    since = f"since {format_date(sample.returns.index[sample.fitted - 1])}"
    for chance, word in ((chdtrc, "more"), (chdtr, "less")):
        if names := list(squares.index[chance(scores.count(), squares) < level]):
            return f"{joined(names)} moved far {word} {since} than the last fit allows"
    return ""
