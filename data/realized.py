"""Measure each day's variance from its bar, or from its intraday prices."""

from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np
import pandas as pd

from .errors import InputError, listing
from .frames import as_pandas
from .guards import doubt
from .validation import as_table, check_choice, format_date
from .vocabulary import PRICES, bar_field, meaning

Method = Literal["garman_klass", "parkinson"]

_ROUNDING = 1e-3  # by this share, a close may lie outside a bar that has no range at all
_SAME_PRICE = 1e-5  # adjusted prices are rounded one by one
_MOST_NAMED = 3
_BARE_RUN = (
    3  # so many bars in a row without a wick are a vendor's filling, or a trade or two a day
)


def realized_variance(
    prices: pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame],
    method: Method = "garman_klass",
    *,
    every: str | None = "5min",
) -> pd.DataFrame | pd.Series:
    """Measure the variance of each day's log return, from bars or from intraday prices.

    With h, l, o and c the logs of a bar's high, low, open and close, Parkinson's measure is
    ``(h - l)² / (4 log 2)``, and Garman and Klass's is ``(h - l)² / 2 - (2 log 2 - 1)(c - o)²``.
    That of intraday prices is the sum of their squared log returns within the day. All leave out
    the night, so no split or dividend enters them.

    Parameters
    ----------
    prices
        Bars, as `read_bars` gives them; or a table with the columns High, Low, and perhaps Open
        and Close; or a dict of such fields, each a table by date and series. Or else prices or bars
        at several times of each day, with a column for each series. Keep only those of the
        session, dated in the exchange's zone: a move after the close is the next day's return.
    method
        For daily or longer bars. Parkinson's also serves on a day whose open is missing, lies
        outside its bar, or only repeats the last close, as the opens of many indices do.
    every
        For intraday prices, the step at which they are sampled, since finer ones bounce between bid
        and ask. None takes every price.

    Returns
    -------
    DataFrame or Series
        By the date on which it was observed, as ``realized=`` takes it, in squared decimal returns.
        One unnamed series gives a Series. A day without a range is 0, and one without a bar NaN.
        So is the third bar in a row, and each further one, whose high and low are only its open
        and close.

    Warns
    -----
    DataWarning
        Of inconsistent bars, which are gaps: those whose high is below their low, or whose close
        lies outside by more than the range. A close that is nearer widens the range instead.

    References
    ----------
    Parkinson (1980), The extreme value method for estimating the variance of the rate of return;
    Garman and Klass (1980), On the estimation of security price volatilities from historical data;
    both in the Journal of Business.

    Examples
    --------
    >>> bars = pd.DataFrame({"High": [102, 103], "Low": [99, 101], "Close": [101, 102]})
    >>> (100 * pr.realized_variance(bars) ** 0.5).round(2).tolist()
    [1.79, 1.18]
    """
    check_choice("method", method, get_args(Method))
    table = (
        pd.concat(prices, axis=1) if isinstance(prices, Mapping) else as_pandas(prices, "prices")
    )
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(
            f"prices must be a table of bars or of intraday prices, not {type(prices).__name__}. "
            "Files go through read_bars."
        )
    measures = {}
    faults = []
    for name, bars in _bars_by_series(table).items():
        if _is_intraday(bars.index):
            measures[name] = _summed_squares(bars, every)
        elif {"high", "low"} <= set(bars):
            measures[name], inconsistent = _from_range(bars, method)
            owner = f"{name!r} on " if name else ""
            faults += [owner + format_date(day) for day in inconsistent]
        else:
            raise InputError(
                f"{name or 'prices'!r} has one price a day, and no high and low. A realised "
                "variance takes bars, as read_bars gives them, or prices at several times of day."
            )
    if faults:
        doubt(
            "prices",
            "Bars whose high is below their low, or whose close is far outside, were taken as "
            f"gaps: {listing(faults, _MOST_NAMED)}.",
        )
    if list(measures) == [""]:
        return measures[""].rename(table.name if isinstance(table, pd.Series) else None)
    return pd.DataFrame(measures)


def _bars_by_series(table: pd.DataFrame | pd.Series) -> dict[str, pd.DataFrame]:
    """The fields of each series. An only series without a name stands under ""."""
    if isinstance(table, pd.Series):
        return {"": _fields(table.to_frame("close"))}
    if table.columns.nlevels == 1:
        if _count_fields(table.columns) > 1:
            return {"": _fields(table)}
        return {str(name): _fields(own.to_frame("close")) for name, own in table.items()}
    if table.columns.nlevels > 2:
        raise InputError(
            "The columns of prices have over two levels. Keep the series and the field."
        )
    if _count_fields(table.columns.unique(0)) > _count_fields(table.columns.unique(1)):
        table = table.swaplevel(axis=1)
    return {str(name): _fields(table[name]) for name in table.columns.unique(0)}


def _count_fields(names: pd.Index) -> int:
    return len({bar_field(str(name)) for name in names} & {"high", "low"})


def _fields(table: pd.DataFrame) -> pd.DataFrame:
    """The log of one series' open, high, low and close, of which it may lack some."""
    chosen = {}
    # Unadjusted columns come last and prevail. A close counts only if it is on their scale.
    for name in sorted(table, key=_is_adjusted, reverse=True):
        if field := bar_field(str(name)):
            chosen[field] = name
    kinds = {meaning(str(name)): name for name in table}
    raw_highs = "high" in chosen and not _is_adjusted(chosen["high"])
    wanted = ("close", "price") if raw_highs else PRICES
    if closes := [kinds[kind] for kind in wanted if kind in kinds]:
        chosen["close"] = closes[0]
    fields = as_table(
        pd.DataFrame({field: table[name] for field, name in chosen.items()}), "prices"
    )
    if (fields < 0).any(axis=None):
        raise InputError("prices has negative figures. Give prices, and not their returns.")
    return np.log(fields.where(fields > 0))


def _is_adjusted(name: object) -> bool:
    return "adj" in str(name).casefold()


def _is_intraday(dates: pd.Index) -> bool:
    return isinstance(dates, pd.DatetimeIndex) and dates.normalize().duplicated().mean() > 0.25


def _from_range(bars: pd.DataFrame, method: Method) -> tuple[pd.Series, pd.Index]:
    """The measure of each bar of log prices, and the dates of the inconsistent ones."""
    bars = bars.reindex(columns=["open", "high", "low", "close"])
    close = bars["close"]
    width = bars["high"] - bars["low"]
    outside = np.maximum(close - bars["high"], bars["low"] - close).clip(lower=0).fillna(0)
    inconsistent = (width < 0) | (outside > width + _ROUNDING)
    squared_range = (width + outside).mask(inconsistent) ** 2
    measure = squared_range / (4 * np.log(2))
    if method == "garman_klass":
        repeats = (bars["open"] - close.ffill().shift()).abs() < _SAME_PRICE
        opens = bars["open"].where(bars["open"].between(bars["low"], bars["high"]) & ~repeats)
        measure = (squared_range / 2 - (2 * np.log(2) - 1) * (close - opens) ** 2).fillna(measure)
    return measure.mask(_lack_wicks(bars) & (measure > 0)), bars.index[inconsistent]


def _lack_wicks(bars: pd.DataFrame) -> pd.Series:
    """Whether a bar and those just before it reach no further than their opens and closes."""
    ends = pd.concat([bars["open"].fillna(bars["close"].shift()), bars["close"]], axis=1)
    above = bars["high"] - ends.max(axis=1, skipna=False)
    below = ends.min(axis=1, skipna=False) - bars["low"]
    bare = (above < _SAME_PRICE) & (below < _SAME_PRICE)
    return bare.rolling(_BARE_RUN).sum() == _BARE_RUN


def _summed_squares(bars: pd.DataFrame, every: str | None) -> pd.Series:
    """The sum of each day's squared returns, from log prices; NaN for a day with only one."""
    if "close" not in bars:
        raise InputError("Intraday bars need their closes. Name that column Close.")
    bars = bars.dropna(subset="close")
    days = bars.index.normalize()
    closes = bars["close"]
    starts = bars.get("open", closes).fillna(closes).groupby(days).first()
    if every is not None:
        try:
            steps = (bars.index - days) / pd.Timedelta(every)
        except (ArithmeticError, TypeError, ValueError):
            steps = None
        if steps is None or not pd.Timedelta(0) < pd.Timedelta(every) < pd.Timedelta(days=1):
            raise InputError(f'every={every!r} is no part of a day. Pass one like "5min", or None.')
        last_in_step = ~pd.MultiIndex.from_arrays([days, np.ceil(steps)]).duplicated(keep="last")
        closes = closes[last_in_step]
    kept_days = closes.index.normalize()
    before = (
        closes.groupby(kept_days).shift().fillna(starts.reindex(kept_days).set_axis(closes.index))
    )
    sums = ((closes - before) ** 2).groupby(kept_days).sum()
    return sums.where(days.value_counts() > 1)
