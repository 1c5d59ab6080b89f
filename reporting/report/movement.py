"""How the VaR has moved: the same model's forecast a week, a month and a year before."""

import pandas as pd

from ...data.validation import MIN_OBSERVATIONS
from ...inference.forecasting.forecast import Forecast
from .contents import Movement, Report
from .losses import Converter

_AGO = {
    "a year": pd.DateOffset(years=1),
    "a month": pd.DateOffset(months=1),
    "a week": pd.DateOffset(weeks=1),
}
_DRAWS = 400


def _earlier_dates(index: pd.Index) -> dict[str, pd.Timestamp]:
    """The date nearest to each earlier time, if the sample has one that is near enough."""
    dates = {}
    for label, span in _AGO.items():
        target = index[-1] - span
        row = int(abs(index - target).argmin())
        if row >= MIN_OBSERVATIONS and abs(index[row] - target) <= (index[-1] - target) / 2:
            dates[label] = index[row]
    return dates


def _forecasts(report: Report, date: pd.Timestamp | None) -> list[Forecast]:
    """One period after the date, from each fit that had begun by then."""
    found = []
    for fit in report.distinct_fits:
        index = fit.sample.returns.index
        if date is None:
            found.append(fit.forecast(draws=_DRAWS))
        elif index[0] <= date < index[-1]:
            found.append(fit.forecast(at=index[index > date][0], draws=_DRAWS))
    return found


def movement(report: Report, convert: Converter) -> Movement | None:
    """Forecast from the earlier dates, with today's parameters. None if the sample is too short."""
    if not (dates := _earlier_dates(report.returns.index)):
        return None
    request = report.request
    weights = report.weights
    alpha = request.levels[0]
    below = alpha if report.source.tail == "lower" else 1 - alpha
    times: dict[str, pd.Timestamp | None] = {**dates}
    var = pd.DataFrame(index=report.names, columns=[*dates, "now"], dtype=float)
    portfolio = pd.Series(index=var.columns, dtype=float)
    if request.horizon > 1:
        times["now"] = None
    else:
        var["now"] = report.shown.var["value"]
        if weights:
            portfolio["now"] = report.shown.portfolio["portfolio_var"].value
    for label, date in times.items():
        for forecast in _forecasts(report, date):
            trading = [name for name in forecast.names if name not in forecast.absent]
            for name in trading:
                quantile = forecast.series(name).marginals()[0].predictive_quantile(below)
                var.loc[name, label] = report.source.shown(quantile)
            if weights and set(weights) <= set(trading):
                portfolio[label] = convert.portfolio_quantile(forecast, weights, alpha)
    return Movement(dates, var, portfolio if weights else None)
