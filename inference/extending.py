"""Line a user's dates, later returns and future regressors up with a fitted sample.

Later returns must also carry the sample on: in kind, in units and in dates.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.errors import InputError
from ..data.frames import as_pandas
from ..data.guards import OTHER_UNITS, check_not_prices, doubt, sign_of_prices, typical_size
from ..data.measures import as_measures, check_measures_continue
from ..data.validation import (
    MIN_OBSERVATIONS,
    as_regressors,
    as_table,
    format_date,
    is_labelled,
    refuse_twins,
)
from ..models.arrays import Floats
from ..models.base import Model
from ..models.observations import Inputs, Observations

_ENOUGH_MOVES = 10  # to refuse on; fewer could be a crash, or a lull
# In standard deviations. The S&P 500 fell by about 20 in October 1987; a price looks like a rise.
_WILD_RISE = 12
_WILD_FALL = 30
_RARE = 1e-5  # the chance of so calm a run, below which it is warned of
_HOLIDAY = 4.5  # days that a step may exceed the usual one by: Easter, and a change of the clocks


def day_of(sample: Observations, date: Any) -> int:
    """Find the row of a date, or of the only one in a period such as a month."""
    dates = sample.returns.index
    if isinstance(dates, pd.DatetimeIndex) and isinstance(date, pd.Period | str):
        with suppress(AttributeError, ValueError):  # "NaT" is a period without a start
            period = pd.Period(date)
            clock = dates.tz_localize(None)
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
    names = list(known.columns)
    missing = days - len(known)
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
    rows = as_regressors(given, dates, what=what)
    names = list(known.columns)
    if (given is None) != (not names):
        raise InputError(f"{what} must hold the model's regressors, which are {names}.")
    named = isinstance(as_pandas(given, what), pd.DataFrame)
    return pd.concat([known, _with_columns(rows, names, named, what)])


def _appended_measures(sample: Observations, given: object, new: pd.DataFrame) -> pd.DataFrame:
    known = sample.realized[sample.measured]
    if not sample.measured:
        if given is not None:
            raise InputError("The fit has no realised measure. Leave realized out, or fit again.")
        return known
    if given is None and new[sample.measured].notna().any(axis=None):
        raise InputError(
            f"The fit has a realised measure of {sample.measured}. Pass realized for the new days "
            "too, with NaN where it is not known."
        )
    if isinstance(given, Mapping) and not any(map(np.ndim, given.values())):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and set(map(str, given.index)) & set(sample.measured):
        given = given.to_frame(new.index[-1] if given.name is None else given.name).T  # one row
    elif isinstance(given, Real):
        given = np.full((1, new.shape[1]), given)
    dated = isinstance(given, pd.Series | pd.DataFrame) and new.notna().any(axis=None)
    if dated and as_measures(cast(pd.DataFrame, given).fillna(0), new).isna().all(axis=None):
        doubt(
            "dates", "realized has none of the dates of the new returns, which are taken as gaps."
        )
    rows = as_measures(given, new).reindex(columns=sample.measured)
    check_measures_continue(known.iloc[: sample.fitted], rows)
    return pd.concat([known, rows])


def updated_sample(old: Observations, later: Inputs) -> Observations:
    """A sample with later returns, whose halts and zeros are treated by the same rules."""
    traded = replace(old, returns=old.traded, trading=None)
    sample = _with_new_returns(traded, later)
    if not old.trading:
        return sample
    given = pd.concat([old.given, sample.returns.iloc[old.days :]])
    return sample.under(replace(old.trading, given=given))


def _with_new_returns(sample: Observations, inputs: Inputs) -> Observations:
    """Append later returns, which were not fitted."""
    old = sample.returns
    given = inputs.returns
    returns = as_pandas(given, "new_returns")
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

    exog = _appended(sample.exog, inputs.exog, new.index, "exog")
    variance_exog = _appended(
        sample.variance_exog, inputs.variance_exog, new.index, "variance_exog"
    )
    check_continues(old, sample.fitted, new)
    realized = _appended_measures(sample, inputs.realized, new)
    return Observations(
        pd.concat([old, new]), exog, sample.fitted, variance_exog=variance_exog, realized=realized
    )


def check_continues(seen: pd.DataFrame, fitted: int, new: pd.DataFrame) -> None:
    """Check new returns as `fit` would, and against those seen, whose first rows were `fitted`."""
    refuse_twins(new)
    for name in new:
        old = seen[name].iloc[:fitted].dropna()
        since = seen[name].iloc[fitted:].dropna()
        later = new[name].dropna()
        # A sample that looks like prices itself was vouched for.
        vouched = old.min() >= 0 or sign_of_prices(old.to_numpy())
        if len(later) >= MIN_OBSERVATIONS and not vouched:
            check_not_prices(name, later.to_numpy())
        _check_sizes(name, old, since, later[later != 0])
    _check_dates(seen.index[:fitted], seen.index[-1:].append(new.index))


def _wild(old: pd.Series, later: Floats) -> NDArray[np.bool_]:
    """Which later returns are far out by the fitted ones, and over twice the largest before them.

    A real crash builds up, so its earlier days raise the bar for its wildest. A return that is far
    out itself does not raise it, or one mistake would hide the next.
    """
    away = np.abs(later - old.mean()) / old.std()
    far = away > np.where(later > 0, _WILD_RISE, _WILD_FALL)
    sizes = np.abs(later)
    largest = np.maximum.accumulate(np.where(far, 0, sizes))
    return far & (sizes > 2 * np.maximum(largest, old.abs().max()))


def _check_sizes(name: str, old: pd.Series, since: pd.Series, moves: pd.Series) -> None:
    """Compare new moves with the fitted returns, and with those that were added `since`."""
    if moves.empty:
        return
    typical = typical_size(old)
    sizes = moves.abs()
    ratio = sizes.median() / typical
    away = (moves - old.mean()).abs() / old.std()
    wild = _wild(old, np.concatenate([since, moves]))[len(since) :]
    compared = f"The new returns of {name!r} are typically {ratio:.3g} times the fitted ones."
    if len(moves) >= _ENOUGH_MOVES and not 1 / OTHER_UNITS < ratio < OTHER_UNITS:
        doubt("units", f"{compared} Give them in the same units.", refuse=True)
    elif len(moves) > 1 and away.min() > 5 and np.ptp(moves) < 0.1 * moves.min():
        level = moves.median()
        doubt("returns", f"The new returns of {name!r} stay near {level:.4g}, as prices do.")
    elif wild.any():
        day = moves.index[wild][0]
        doubt(
            "units",
            f"The return of {name!r} on {format_date(day)}, {moves.loc[day]:.4g}, is "
            f"{away.loc[day]:.0f} standard deviations out. Is it a price, or in other units?",
        )
    # A share of about x / 2 of all moves is smaller than x times the typical one.
    elif (share := sizes.max() / typical / 2) < 0.05 and share ** len(moves) < _RARE:
        doubt("units", f"{compared} Are they in the same units?")


def _steps(dates: pd.Index) -> Floats:
    steps = dates[1:] - dates[:-1]
    return np.asarray(steps / pd.Timedelta(days=1) if steps.dtype.kind == "m" else steps, float)


def _check_dates(fitted: pd.Index, dates: pd.Index) -> None:
    known = _steps(fitted)
    steps = _steps(dates)
    usual = np.median(known)
    # The longest but for a rare closure, so that a market's yearly holidays pass.
    longest = 1.25 * np.quantile(known, 0.995, method="higher")
    if isinstance(fitted, pd.DatetimeIndex):
        longest = max(longest, usual + _HOLIDAY)
    if len(skips := np.flatnonzero(steps > longest)):
        before, after = map(format_date, dates[skips[0] : skips[0] + 2])
        doubt(
            "dates",
            f"The new returns skip from {before} to {after}, which is taken for one period. Pass "
            "the returns between, or NaN for each period that is unknown.",
        )
    elif np.median(steps) < known.min() / 2:
        doubt(
            "dates",
            f"The new returns are {np.median(steps):.3g} days apart, and the fitted ones "
            f"{usual:.3g}. Give them at the same frequency.",
        )
