"""Read each period's open, high, low and close, adjusted as the returns are."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .changes import from_prices, periods
from .options import Options, as_texts, warn_of_notes
from .panel import read_ranges
from .returns import as_paths

_OF_A_PERIOD = {"open": "first", "high": "max", "low": "min", "close": "last"}


def read_bars(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    columns: str | Iterable[str] | None = None,
    price: str | int | None = None,
    reference: str | int | None = None,
    date: str | int | None = None,
    symbol: str | int | None = None,
    repair: bool = False,
    frequency: Literal["D", "W", "M"] | None = None,
    week_ends: str = "FRI",
    date_order: Literal["DMY", "MDY", "YMD"] | None = None,
    calendar: Literal["gregorian", "jalali"] | None = None,
    decimal: Literal[".", ",", "/"] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    table: int | None = None,
) -> pd.DataFrame:
    """Read opens, highs, lows and closes from the files that `read_returns` reads.

    The closes are the prices whose returns `read_returns` gives, and each bar is scaled with its
    close. So an adjusted close, a vendor's total return, a reference price and a split that is
    repaired all carry over to the open, the high and the low.

    Parameters
    ----------
    path, columns, price, reference, date, symbol, repair, frequency, week_ends
        As for `read_returns`. A longer period takes the highest high and the lowest low.
    date_order, calendar, decimal, missing, separator, encoding, sheet, table
        As for `read_returns`.

    Returns
    -------
    DataFrame
        By date, with a column for each series and each of "open", "high", "low" and "close". The
        series have the names that `read_returns` gives them. What a file lacks is NaN.

    Raises
    ------
    InputError
        If a file cannot be read, or no series has highs and lows.

    Warns
    -----
    DataWarning
        As `read_returns` does, and of series that are left out for lack of highs and lows.

    Examples
    --------
    >>> rows = {"High": [102, 51], "Low": [98, 49], "Close": [100, 50], "Adj Close": [50, 50]}
    >>> pd.DataFrame(rows, pd.bdate_range("2020-01-06", periods=2, name="Date")).to_csv("A.csv")
    >>> pr.read_bars("A.csv")["A", "high"].round(2).tolist()
    [51.0, 51.0]
    """
    options = Options(
        kind="prices",
        columns=as_texts(columns),
        price=price,
        reference=reference,
        date=date,
        symbol=symbol,
        repair=repair,
        frequency=frequency,
        week_ends=week_ends,
        date_order=date_order,
        calendar=calendar,
        decimal=decimal,
        missing=as_texts(missing),
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        table=table,
        bars=True,
    )
    paths = as_paths(path, "read_bars")
    prices, references, ranges = read_ranges(paths, options)
    names = [name for name, own in ranges.items() if (own["high"] * own["low"]).notna().any()]
    if not names:
        raise InputError(
            f"{listing(paths)}: no series has both highs and lows. If the file holds them, name "
            'their columns "High" and "Low".'
        )
    if others := [name for name in prices if name not in names]:
        options.notes.append(f"Left out, without highs and lows: {listing(map(repr, others))}.")

    result = bars_of(prices, references, {name: ranges[name] for name in names}, options)
    warn_of_notes(options)
    return result


def bars_of(
    prices: pd.DataFrame,
    references: pd.DataFrame,
    ranges: dict[str, pd.DataFrame],
    options: Options,
) -> pd.DataFrame:
    """The bars of the series in `ranges`, from what `read_ranges` gives."""
    names = list(ranges)
    closes = _adjusted(prices[names], references[names], options)
    bars = {name: ranges[name].assign(close=1.0).mul(closes[name], axis=0) for name in names}
    result = pd.concat(bars, axis=1, names=["series", "field"]).dropna(how="all")
    if options.frequency:
        rules = {column: _OF_A_PERIOD[column[1]] for column in result}
        result = periods(result, options, lambda groups: groups.agg(rules))
    return result.rename_axis(columns=["series", "field"])


def _adjusted(prices: pd.DataFrame, references: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The prices that give the reader's returns, and end at the last of the file."""
    returns = from_prices(prices, references, replace(options, frequency=None)).reindex(
        prices.index
    )
    priced = prices > 0
    first = priced & (priced.cumsum() == 1)
    growth = np.exp(returns.fillna(0).cumsum()).where(returns.notna() | first)
    return growth * (prices / growth).ffill().iloc[-1]
