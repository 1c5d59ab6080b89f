"""Line a user's dates, later returns and future regressors up with a fitted sample."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.frames import as_pandas
from ..data.validation import as_regressors, as_table, format_date, is_labelled
from ..models.base import Model
from ..models.observations import Observations
from .continuity import check_continues


def day_of(sample: Observations, date: Any) -> int:
    """Find the row of a date, or of the only one in a period such as a month."""
    dates = sample.returns.index
    if isinstance(dates, pd.DatetimeIndex) and isinstance(date, pd.Period | str):
        with suppress(AttributeError, ValueError):  # "NaT" is a period without a start
            period, clock = pd.Period(date), dates.tz_localize(None)
            rows = np.flatnonzero((clock >= period.start_time) & (clock <= period.end_time))
            # Text with a time of day may have a zone too, which a period would lose.
            if len(rows) == 1 and not (isinstance(date, str) and ":" in date):
                return int(rows[0])
    try:
        if isinstance(dates, pd.DatetimeIndex):
            date = pd.Timestamp(date)
            date = date if date.tz else date.tz_localize(dates.tz)
        return int(dates.get_loc(date))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{format_date(date)} is not a date of the sample, which runs from "
            f"{format_date(dates[0])} to {format_date(dates[-1])}. Choose a day that it holds."
        ) from None


def _with_columns(frame: pd.DataFrame, names: list[str], labelled: bool, what: str) -> pd.DataFrame:
    if not labelled and frame.shape[1] == len(names):
        return frame.set_axis(names, axis=1)
    if not set(names) <= set(frame.columns):
        raise InputError(f"{what} has the columns {list(frame)}, but the fit has {names}.")
    return frame[names]


def with_future_regressors(
    model: Model, sample: Observations, days: int, exog: Any, variance_exog: Any
) -> Observations:
    """Extend the regressors to so many days, the sample's included."""
    exog = _extended(sample.exog, exog, days, "exog")
    variance_exog = _extended(sample.variance_exog, variance_exog, days, "variance_exog")
    if exog is sample.exog and variance_exog is sample.variance_exog:
        return sample
    coming = variance_exog.iloc[len(sample.variance_exog) :]
    model.check_variance_exog(coming.set_axis([f"period {k + 1}" for k in range(len(coming))]))
    return replace(sample, exog=exog, variance_exog=variance_exog)


def _extended(known: pd.DataFrame, given: Any, days: int, what: str) -> pd.DataFrame:
    names, missing = list(known.columns), days - len(known)
    if not names or missing <= 0:
        if given is not None:
            reason = "the sample's own cover these days" if names else "the model has none"
            raise InputError(f"{what} gives regressors, but {reason}. Leave it out.")
        return known
    if given is None:
        raise InputError(
            f"The model has regressors: pass {what}, with {missing} row(s) of {names}."
        )
    given = as_pandas(given, what)
    if isinstance(given, pd.Series) and set(map(str, given.index)) >= set(names):
        given = given.to_dict()
    if isinstance(given, Mapping):
        given = pd.DataFrame({name: np.ravel(values) for name, values in given.items()})
    elif not isinstance(given, pd.Series | pd.DataFrame) and np.ndim(given) < 2:
        given = np.reshape(given, (-1, len(names) if np.size(given) % len(names) == 0 else 1))
    rows = _with_columns(as_table(given, what), names, isinstance(given, pd.DataFrame), what)
    if len(rows) != missing or rows.isna().any(axis=None):
        raise InputError(f"{what} must have {missing} full row(s), one for each period ahead.")
    return pd.concat([known, rows], ignore_index=True)


def _appended(known: pd.DataFrame, given: Any, dates: pd.Index, what: str) -> pd.DataFrame:
    rows, names = as_regressors(given, dates, what=what), list(known.columns)
    if (given is None) != (not names):
        raise InputError(f"{what} must hold the model's regressors, which are {names}.")
    named = isinstance(as_pandas(given, what), pd.DataFrame)
    return pd.concat([known, _with_columns(rows, names, named, what)])


def with_new_returns(
    sample: Observations, returns: Any, exog: Any, variance_exog: Any
) -> Observations:
    """Append later returns, which were not fitted."""
    old, given, returns = sample.returns, returns, as_pandas(returns, "new_returns")
    plain = not isinstance(returns, pd.Series | pd.DataFrame)
    if plain and np.ndim(returns) < 2 and np.size(returns) % old.shape[1] == 0:
        returns = np.reshape(returns, (-1, old.shape[1]))
    elif isinstance(returns, pd.Series) and set(map(str, returns.index)) >= set(old.columns):
        returns = returns.to_frame().T  # one row of a table
    by_name = isinstance(returns, pd.DataFrame) and returns.shape[1] * old.shape[1] > 1
    new = _with_columns(as_table(returns), sample.names, by_name, "new_returns")
    if not is_labelled(given, new) and old.index.dtype.kind == "i":
        new.index = old.index[-1] + 1 + np.arange(len(new))
    try:
        later = bool(new.index[0] > old.index[-1])
    except TypeError:
        raise InputError("new_returns must be dated as the fitted returns are.") from None
    if not later:
        raise InputError(
            f"new_returns starts on {format_date(new.index[0])}, but the fit has seen up to "
            f"{format_date(old.index[-1])}. Pass later dates only."
        )
    if getattr(new.index, "tz", None):
        new.index = new.index.tz_convert(old.index.tz)

    exog = _appended(sample.exog, exog, new.index, "exog")
    variance_exog = _appended(sample.variance_exog, variance_exog, new.index, "variance_exog")
    check_continues(old.iloc[: sample.fitted], old.index[-1:], new)
    return Observations(pd.concat([old, new]), exog, sample.fitted, variance_exog=variance_exog)
