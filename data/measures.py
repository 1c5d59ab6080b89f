"""Check a realised measure, and line it up with the returns whose variance it measures."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.stats import linregress

from .errors import InputError
from .guards import OTHER_UNITS, doubt
from .validation import MIN_OBSERVATIONS, as_table, format_date, is_labelled

_FEWEST_DAYS = 100  # to judge a measure by
_STANDARD_ERRORS = 3  # by which a fault must show
# A sound measure's rank correlation with the size of the day's return lies between these two.
_LEAST_CORRELATION = 0.15
_AS_THE_RETURN = 0.97
_MONTH = 20
# The log of a month's variance rises with that of its measure at a slope of 1; of a volatility, 2.
_STEEPEST = 1.4


def as_measures(realized: object, returns: pd.DataFrame) -> pd.DataFrame:
    """Give the measures on the dates of the returns, with a column for each series that has one.

    Other dates and other columns are dropped. The only measure of an only series may have any name.
    """
    if realized is None:
        return pd.DataFrame(index=returns.index)
    if isinstance(realized, Mapping):
        realized = pd.DataFrame({name: pd.Series(each) for name, each in realized.items()})
    table = as_table(realized, "realized")
    names = list(returns.columns)
    if not is_labelled(realized, table):
        if table.shape != returns.shape:
            raise InputError(
                f"realized has the shape {table.shape}, and the returns {returns.shape}. Give it "
                "dates and names, or a value for each return, with NaN at a gap."
            )
        table = pd.DataFrame(table.to_numpy(), returns.index, names)
    elif table.shape[1] == len(names) == 1:
        table = table.set_axis(names, axis=1)
    if not (shared := [name for name in names if name in table]):
        raise InputError(
            f"realized has the columns {list(table)}, and the returns {names}. Name each measure "
            "after its series. From bars or intraday prices, realized_variance makes one."
        )
    table = _on_dates(table[shared], returns.index)
    for row, column in np.argwhere(table.to_numpy() < 0):
        raise InputError(
            f"realized is {table.iat[row, column]:g} for {shared[column]!r} on "
            f"{format_date(table.index[row])}. It is a variance, and not its logarithm: mark a "
            "gap with NaN."
        )
    return table


def _on_dates(table: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    """Line rows up with these dates. Daily ones match by their day, in any zone and at any hour."""
    if isinstance(dates, pd.DatetimeIndex) and isinstance(table.index, pd.DatetimeIndex):
        own = table.index.tz_convert(dates.tz) if table.index.tz and dates.tz else table.index
        days = own.tz_localize(None).normalize()
        wanted = dates.tz_localize(None).normalize()
        if days.is_unique and wanted.is_unique:
            return table.set_axis(days).reindex(wanted).set_axis(dates)
    return table.reindex(dates)


def usable_measures(measures: pd.DataFrame, returns: pd.DataFrame) -> pd.DataFrame:
    """Drop the series that have too few measures above zero on days with a return, and say so."""
    if not measures.shape[1]:
        return measures
    usable = ((measures > 0) & returns[measures.columns].notna()).sum() >= MIN_OBSERVATIONS
    if dropped := list(measures.columns[~usable]):
        first, last = map(format_date, returns.index[[0, -1]])
        doubt(
            "prices",
            f"The realised measure of {dropped} is left out: it has fewer than {MIN_OBSERVATIONS} "
            f"values above zero on the dates of the returns, {first} to {last}.",
        )
    return measures.loc[:, usable]


def warn_of_measures(measures: pd.DataFrame, returns: pd.DataFrame) -> None:
    """Warn of a measure that would mislead a model, by how it goes with its series' returns."""
    for name in measures:
        days = pd.DataFrame({"measure": measures[name], "size": returns[name].abs()})
        days = days[days["measure"] > 0].dropna()
        if len(days) < _FEWEST_DAYS or (days.nunique() < MIN_OBSERVATIONS).any():
            continue
        if fault := _wrong_dates(days):
            doubt("dates", f"The realised measure of {name!r} {fault}")
        elif fault := _wrong_kind(days):
            doubt("prices", f"The realised measure of {name!r} {fault}")


def _wrong_dates(days: pd.DataFrame) -> str:
    """Say so if the measure goes with the return of the day before its date, or the day after."""
    changes = days.rank().diff()  # which the slow level of the volatility does not enter
    fits = {lag: changes["measure"].corr(changes["size"].shift(lag)) for lag in (0, 1, -1)}
    needed = max(2 * fits[0], 0) + _STANDARD_ERRORS * np.sqrt(2 / len(days))
    cure = "Date it by the day on which it was observed."
    if fits[1] > needed:
        return f"goes with the return of the day before, as if it had been lagged. {cure}"
    if fits[-1] > needed:
        return f"goes with the next day's return, so each forecast would see its own day. {cure}"
    return ""


def _wrong_kind(days: pd.DataFrame) -> str:
    """Say so if the measure is not in proportion to the variance, or adds nothing to the return."""
    same_day = days.corr("spearman").iat[0, 1]
    if same_day > _AS_THE_RETURN:
        return (
            "only repeats the size of the day's return, which biases a model of both. Leave it out."
        )
    if same_day < _LEAST_CORRELATION - _STANDARD_ERRORS / 2 / np.sqrt(len(days)):
        return "hardly moves with the size of its returns. Is it stale, or of another series?"
    months = np.arange(len(days)) // _MONTH
    means = days.groupby(months).mean().iloc[:-1]
    logs = np.log(means[means["size"] > 0])
    found = linregress(logs["measure"], 2 * logs["size"]) if len(logs) > 2 else None
    if found and found.slope - _STANDARD_ERRORS * found.stderr > _STEEPEST:
        return "moves only as much as a volatility does. If it is one, square it."
    return ""


def check_measures_continue(fitted: pd.DataFrame, new: pd.DataFrame) -> None:
    """Warn of later measures that seem to be in other units than the fitted ones."""
    for name in new:
        ratio = (
            new[name].where(new[name] > 0).median() / fitted[name].where(fitted[name] > 0).median()
        )
        if ratio > OTHER_UNITS**2 or ratio < OTHER_UNITS**-2:
            doubt(
                "units",
                f"The new realised measures of {name!r} are typically {ratio:.3g} times the fitted "
                "ones. Are they in the same units?",
            )
