"""Check a realised measure, and line it up with the returns whose variance it measures."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .errors import InputError
from .guards import OTHER_UNITS, doubt
from .validation import MIN_OBSERVATIONS, as_table, format_date, is_labelled

# In standard errors: by how much the measure of a neighbouring day must fit the returns better.
_CLEARLY_BETTER = 3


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
    """Drop the series whose measure is never above zero on a day with a return, but not all."""
    if not measures.shape[1]:
        return measures
    usable = ((measures > 0) & returns[measures.columns].notna()).any()
    if not usable.any():
        first, last = map(format_date, returns.index[[0, -1]])
        raise InputError(
            f"realized has no value above zero on any date of the returns, {first} to {last}. "
            "Date each measure as the return of its day is dated."
        )
    return measures.loc[:, usable]


def warn_of_shifted_measures(measures: pd.DataFrame, returns: pd.DataFrame) -> None:
    """Warn of a measure that goes with the returns of the day before its date, or the day after."""
    for name in measures:
        sizes = returns[name].abs().rank()
        ranks = measures[name].where(measures[name] > 0).rank()
        # Changes from day to day, which the slow level of the volatility does not enter.
        changes = pd.DataFrame({lag: sizes.diff().shift(lag) for lag in (0, 1, -1)})
        both = changes.assign(measure=ranks.diff()).dropna()
        if len(both) < MIN_OBSERVATIONS or (both.nunique() < 2).any():
            continue
        fits = both.corr()["measure"].drop("measure")
        if fits.max() - max(fits[0], 0) > _CLEARLY_BETTER * np.sqrt(2 / len(both)):
            effect = {
                1: "the day before its date. Do not lag it: the model does that.",
                -1: "the day after its date, so each forecast would see its own day.",
            }
            doubt(
                "dates",
                f"The realised measure of {name!r} goes with the return of {effect[fits.idxmax()]} "
                "Date it by the day on which it was observed.",
            )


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
