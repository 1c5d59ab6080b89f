"""Checks on the returns, regressors and options that users pass."""

import difflib
from collections.abc import Collection, Hashable, Iterable
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from .errors import InputError, listing
from .frames import as_pandas
from .guards import check_not_prices, doubt

MIN_OBSERVATIONS = 30
Units = Literal["decimal", "percent"]


def format_date(label: object) -> str:
    """Write an index label as a user would: a date without its midnight."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def listed_labels(labels: pd.Index, most: int = 8) -> str:
    """Name the first few dates or other labels in a message, and say how many more there are."""
    return listing(map(format_date, labels), most)


def as_table(data: Any, what: str = "returns") -> pd.DataFrame:
    """Turn a Series, frame or array into finite-or-NaN floats with text names, by rising date."""
    data = as_pandas(data, what)
    if isinstance(data, pd.Series):
        frame = data.to_frame(what if data.name is None else data.name)
    elif isinstance(data, pd.DataFrame):
        frame = data
    else:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
        if array.ndim not in (1, 2):
            raise InputError(
                f"{what} must be a Series, a DataFrame or an array with a row for each date, "
                f"not {type(data).__name__} with {array.ndim} axes. Files go through read_returns."
            )
        frame = pd.DataFrame(array, columns=[what] if array.ndim == 1 else None)
    if frame.empty:
        raise InputError(f"{what} is empty: it holds no observations.")
    names = pd.Index([str(name) for name in frame.columns])
    if names.has_duplicates:
        raise InputError(f"Duplicate column name {names[names.duplicated()][0]!r}: rename one.")
    frame = frame.set_axis(names, axis=1).set_axis(_as_dates(frame.index))
    return pd.DataFrame({name: _as_numbers(frame[name]) for name in names})


def is_labelled(given: Any, table: pd.DataFrame | pd.Series) -> bool:
    """Whether the index of the `table` made from `given` is the user's own, not a count of rows."""
    return isinstance(given, pd.Series | pd.DataFrame) or isinstance(table.index, pd.DatetimeIndex)


def _as_dates(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        raise InputError("The index has several levels. Unstack it to one row for each date.")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end").normalize()
    elif index.inferred_type == "string":
        index = _parse_dates(index)
    elif isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        index = pd.DatetimeIndex(index.to_list(), name=index.name)
    elif index.inferred_type in ("date", "datetime"):
        try:
            index = pd.DatetimeIndex(index)
        except ValueError:  # mixed offsets
            index = pd.DatetimeIndex([day.replace(tzinfo=None) for day in index], name=index.name)
    elif not isinstance(index, pd.DatetimeIndex) and index.dtype.kind not in "iuf":
        raise InputError(f"The index must hold dates or day numbers, not {index.inferred_type}.")
    if index.hasnans:
        raise InputError(f"Row {int(index.isna().argmax())} has no date. Drop it or date it.")
    if index.has_duplicates:
        date = format_date(index[index.duplicated()][0])
        raise InputError(f"Duplicate date {date} in the index. Keep one row for each date.")
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1]))
        raise InputError(
            f"The dates are not sorted in ascending order: {format_date(index[row + 1])} comes "
            f"after {format_date(index[row])}. Call sort_index(), before taking returns."
        )
    return index


def _parse_dates(labels: pd.Index) -> pd.Index:
    """Read text dates. Where day and month could be swapped, the order of the rows decides."""
    readings: list[pd.Index] = []
    offset = r"(:\d\d(?:\.\d+)?) ?(Z|[+-]\d\d(?::?\d\d)?)$"
    if labels.str.extract(offset)[1].nunique(dropna=False) > 1:
        # Summer time changes the offset. In UTC, a day east of London would be the day before.
        labels = labels.str.replace(offset, r"\1", regex=True)
    digits = labels.str.replace(r"[./]", "-", regex=True)
    spellings = [(labels, "ISO8601")] + [
        (digits, pattern) for pattern in ("%m-%d-%Y", "%d-%m-%Y", "%m-%d-%y", "%d-%m-%y")
    ]
    if labels.str.contains("[A-Za-z]{3}").all():
        spellings.append((labels, "mixed"))
    for text, pattern in spellings:
        dates = pd.to_datetime(text, format=pattern, errors="coerce")
        if not dates.hasnans and not any(dates.equals(other) for other in readings):
            readings.append(dates)
    rising = [dates for dates in readings if dates.is_monotonic_increasing]
    if not readings or len(rising) > 1 or readings[0].min().year < 1600:
        raise InputError(
            f"The index ({labels[0]!r}, ...) cannot be read as dates in just one way. Convert it "
            "with pd.to_datetime(index, format=...), or read the file with read_returns."
        )
    return (rising or readings)[0]


def _as_numbers(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "mMc":
        raise InputError(f"Column {column.name!r} is not numeric. Make dates the index.")
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if (text := numbers.isna() & column.notna()).any():
        raise InputError(
            f"Column {column.name!r} is not numeric: it holds {column[text].iloc[0]!r} on "
            f"{format_date(text.idxmax())}. Make dates the index, and mark gaps with NaN."
        )
    if (infinite := np.isinf(numbers)).any():
        raise InputError(
            f"Column {column.name!r} is infinite on {format_date(infinite.idxmax())}, as after a "
            "price of zero. Set it to NaN to treat the day as a gap."
        )
    return numbers


def as_returns(returns: Any, describing: bool = False) -> pd.DataFrame:
    """Check that returns can be modelled, and give them as a frame without empty ends.

    With `describing`, a series that changes sign may wander: showing that is the caller's job.

    Raises
    ------
    InputError
        For prices, a constant or short series, infinities, bad dates or identical columns.
    """
    frame = as_table(returns)
    for name in frame:
        seen = frame[name].dropna().to_numpy()
        if len(seen) < MIN_OBSERVATIONS:
            raise InputError(
                f"Column {name!r} has too few observations: {len(seen)}, where at least "
                f"{MIN_OBSERVATIONS} are needed. Use a longer sample, or leave it out."
            )
        if np.ptp(seen) <= 1e-12 * np.abs(seen).max():
            raise InputError(f"Column {name!r} is constant: it has no risk to model. Leave it out.")
        if not describing or seen.min() >= 0:
            refuse_prices(name, seen)
    refuse_twins(frame)
    rows = np.flatnonzero(frame.notna().any(axis=1))
    return frame.iloc[rows[0] : rows[-1] + 1]


def _moves_are_equal(series: pd.Series) -> bool:
    moves = series[series != 0].dropna()
    return bool(moves.max() - moves.min() <= 1e-9 * moves.abs().max())


def refuse_equal_moves(frame: pd.DataFrame) -> None:
    """Refuse a series whose returns, apart from its zeros, are one number."""
    for name, series in frame.items():
        if _moves_are_equal(series):
            raise InputError(
                f"Column {name!r} hardly trades: apart from its zeros, every return is "
                f"{series[series != 0].median():g}, so it has no spread to model. Use a longer "
                "sample, or leave it out."
            )


def refuse_prices(name: str, seen: np.ndarray[Any, Any]) -> None:
    """Refuse what looks like prices, if there are enough figures to tell."""
    if len(seen) >= MIN_OBSERVATIONS:
        check_not_prices(name, seen)


def refuse_twins(frame: pd.DataFrame) -> None:
    """Refuse two columns that are one series."""
    if frame.shape[1] == 1:
        return
    correlation = frame.corr(min_periods=MIN_OBSERVATIONS).abs().to_numpy()
    for first, second in np.argwhere(np.triu(correlation, 1) > 1 - 1e-10):
        if _moves_are_equal(frame.iloc[:, first]):
            continue  # two halted stocks that reopen on the same day are not one series
        raise InputError(
            f"Columns {frame.columns[first]!r} and {frame.columns[second]!r} are identical, or "
            "perfectly correlated. Drop one of them."
        )


def as_regressors(
    exog: Any, dates: pd.Index, rows_given: pd.Index | None = None, what: str = "exog"
) -> pd.DataFrame:
    """Line regressors up with `dates`: by label, or for an array by the rows of `rows_given`."""
    if exog is None:
        return pd.DataFrame(index=dates)
    frame = as_table(exog, what)
    if not is_labelled(exog, frame):
        rows = dates if rows_given is None else rows_given
        if len(frame) != len(rows):
            raise InputError(f"{what} has {len(frame)} rows, and the returns {len(rows)}.")
        frame = frame.set_axis(rows)
    frame = frame.reindex(dates)
    for row, column in np.argwhere(frame.isna().to_numpy()):
        raise InputError(
            f"{what} has no value of {frame.columns[column]!r} on {format_date(dates[row])}. "
            "Regressors must cover every date of the returns: fill it, or start later."
        )
    return frame


def check_alpha(alpha: Any) -> float:
    """Refuse anything but a tail probability."""
    if isinstance(alpha, Real) and 0 < float(alpha) <= 0.5:
        return float(alpha)
    hint = ""
    if isinstance(alpha, Real) and 0.5 < float(alpha) < 100:
        share = float(alpha) if float(alpha) < 1 else float(alpha) / 100
        hint = f": did you mean {min(share, 1 - share):.10g}?"
    raise InputError(f"alpha is the tail probability, in (0, 0.5], not {alpha!r}{hint}")


def check_count(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    """Refuse anything but a whole number within these limits."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < lowest or (highest is not None and value > highest):
        limits = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[Hashable]) -> None:
    """Refuse a value that is not one of the choices, and suggest the nearest."""
    if not isinstance(value, Hashable) or value not in choices:
        near = difflib.get_close_matches(str(value), [str(choice) for choice in choices], 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(f"Unknown {name} {value!r}: choose from {_listed(choices)}.{hint}")


def _listed(names: Iterable[Hashable]) -> str:
    return ", ".join(map(repr, names))


def unit_size(units: Units, volatility: float) -> float:
    """Give 1 for decimal returns and 100 for percent, unless the volatility belies the claim.

    `volatility` is that of one period. Over 30% is refused as decimal, and under 0.03% as percent.
    Up to 0.05% is warned of: that is a money-market fund in percent, or a wild stock in decimals.
    """
    check_choice("units", units, ("decimal", "percent"))
    if volatility > 0.3 if units == "decimal" else volatility < 0.05:
        other = "percent" if units == "decimal" else "decimal"
        refuse = not 0.03 <= volatility < 0.05
        percent = {"decimal": 100 * volatility, "percent": volatility}
        hint = " Did you mean units='percent'?" if units == "decimal" else ""
        doubt(
            "units",
            f"units={units!r} is {'implausible' if refuse else 'taken as given'}: it means a "
            f"volatility of {percent[units]:.3g}% a period, where units={other!r} would mean "
            f"{percent[other]:.3g}%.{hint}",
            refuse,
        )
    return 1.0 if units == "decimal" else 100.0
