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
from .state import Scores

REFIT_EVERY = 25
_LARGE_REVISION = 1.0  # in standard deviations: a smaller one barely moves the posterior
# The chance of a needless refit on any one day, over all the series.
_ALARM = 0.005
_CHECK_DRAWS = 24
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


def scores_since(fit: BaseFit, known: Scores) -> Scores:
    """The normal scores of the returns since the fit. The days that are `known` keep theirs.

    A factor model takes seconds for each day of hundreds of series, so no day is scored twice.
    """
    sample = fit.sample
    returns = sample.traded / sample.stretch[:-1]
    dates = list(map(format_date, returns.index))
    new = [row for row in range(sample.fitted, sample.days) if dates[row] not in known]
    scores = dict(known)
    for date, forecast in fit.forecasts(new[0], _CHECK_DRAWS) if new else ():
        day = returns.loc[date].dropna()
        # A zero may be an atom, and has no one score.
        names = [name for name in forecast.names if day.get(name, 0) != 0]
        below = np.clip([forecast.series(name).cdf(day[name]) for name in names], _EDGE, 1 - _EDGE)
        scores[format_date(date)] = dict(zip(names, ndtri(below).tolist(), strict=True))
    return scores


def misfit(scores: Scores, made: str) -> str:
    """What the scores since a fit was `made` have against it; empty if nothing.

    They are out of sample, so under a right model they are independent, and the sum of a series'
    squared scores is chi-square. That finds a volatility that the model has lost track of, in
    either direction, and a single return far out in its tail.
    """
    table = pd.DataFrame(list(scores.values()), dtype=float)
    if table.empty:
        return ""
    squares = (table**2).sum()
    level = _ALARM / (2 * len(squares))
    for chance, word in ((chdtrc, "more"), (chdtr, "less")):
        if names := list(squares.index[chance(table.count(), squares) < level]):
            return f"{joined(names)} moved far {word} since {made} than the last fit allows"
    return ""
