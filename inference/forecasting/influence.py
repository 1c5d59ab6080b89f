"""Notice when one or two days account for most of a forecast.

Two things must hold, and neither needs the model to run again. The days make up most of a weighted
mean of the squared returns, with a memory such as volatility models have. And the forecast is over
twice as wide as that mean is without them, which shows that the model has followed them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from ...data.validation import format_date
from ...models.arrays import Floats, Integers
from ...models.observations import Observations
from ...models.predictive.base import Law
from ...models.predictive.quantile import Quantiles
from .forecast import Forecast

_AnyForecast = TypeVar("_AnyForecast", bound=Forecast)

_DECAYS = (0.94, 0.98)  # a day's weight against the next day's, in a short memory and a long one
_RECENT = 250  # days; an earlier one has under 1% of the last one's weight
_FEWEST_DAYS = 20
_WIDER = 2
_SHARE = 1 - 1 / _WIDER**2  # of a variance: without it, the standard deviation is half as large
_SECOND = 0.1  # the second day is named if it weighs this much beside the first


class _Dominance(NamedTuple):
    """The rows that make up most of a series' variance, and its standard deviation without them."""

    series: int
    rows: Integers
    deviation: float


def with_dominant_days(forecast: _AnyForecast, sample: Observations, day: int) -> _AnyForecast:
    """Add a note for each series whose forecast, from row `day` on, rests on one or two days."""
    notes: dict[str, str] = {}
    for series, rows, deviation in _dominances(sample, day):
        name = sample.names[series]
        if name in notes:
            continue
        # A lull is no measure of what the forecast would be, since models revert to their mean.
        sizes = np.abs(sample.values[: max(day, sample.fitted), series])
        usual = max(deviation, float(sizes[sizes > 0].mean()))
        factor = _width(forecast.series(name).marginals()[0]) / np.sqrt(forecast.horizon) / usual
        if factor > _WIDER:
            notes[name] = _note(sample.given[name].iloc[rows].to_dict(), name, factor)
    if not notes:
        return forecast
    return replace(forecast, provenance=replace(forecast.provenance, notes=tuple(notes.items())))


def _dominances(sample: Observations, day: int) -> Iterator[_Dominance]:
    """Among the recent days, which set the state, and the fitted ones, which set the parameters."""
    start = max(day - _RECENT, 0)
    ages = np.arange(day - start, dtype=np.float64)[::-1]
    for decay in _DECAYS:
        yield from _dominated(sample.values[start:day], decay**ages, start)
    yield from _dominated(sample.values[: sample.fitted], np.ones(sample.fitted), 0)


def _dominated(returns: Floats, weights: Floats, start: int) -> Iterator[_Dominance]:
    """The series in which two days make up most of the weighted squares. Row 0 is day `start`."""
    if len(returns) < _FEWEST_DAYS:
        return
    parts = np.fmax(returns**2, 0) * weights[:, None]  # a gap counts as nothing
    totals = parts.sum(axis=0)
    for series in np.flatnonzero(2 * parts.max(axis=0) > _SHARE * totals).tolist():
        own = parts[:, series]
        rows = np.argsort(own)[-2:]
        rows = np.sort(rows[own[rows] >= _SECOND * own.max()])
        others = ~np.isnan(returns[:, series])
        others[rows] = False
        if own[rows].sum() > _SHARE * totals[series] and others.sum() >= _FEWEST_DAYS:
            deviation = np.sqrt(own[others].sum() / weights[others].sum())
            yield _Dominance(series, start + rows, float(deviation))


def _width(law: Law) -> float:
    """The root mean square of the return under the median draw, or what a quantile says of it."""
    if isinstance(law, Quantiles):
        return abs(law.predictive_quantile(law.alpha)) / max(abs(ndtri(law.alpha)), 1)
    return float(np.sqrt(np.median(law.variance() + law.mean() ** 2)))


def _note(returns: dict[object, float], name: str, factor: float) -> str:
    days = " and ".join(f"{format_date(date)} ({value:+.3g})" for date, value in returns.items())
    subject = "One day accounts" if len(returns) == 1 else "Two days account"
    return (
        f"{subject} for most of the forecast of {name}: {days}. It is {factor:.1f} times as wide "
        "as the other days suggest. Check those prices."
    )
