"""The reader's entry point."""

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ..errors import InputError
from .changes import from_prices, from_rates, from_returns, from_values
from .options import Options, as_texts, warn_of_notes
from .panel import read_panel


def read_returns(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    kind: Literal["prices", "returns", "rates", "values"] = "prices",
    *,
    columns: str | Iterable[str] | None = None,
    price: str | int | None = None,
    reference: str | int | None = None,
    date: str | int | None = None,
    symbol: str | int | None = None,
    compounding: Literal["log", "simple"] | None = None,
    units: Literal["decimal", "percent"] | None = None,
    after_gap: Literal["keep", "drop"] = "keep",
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
    """Read returns from CSV, TSV, Excel or Parquet files, as they were downloaded or saved.

    Most files need no option. Where a file can be read in two ways, the error names the option
    that settles it. An option that picks one column or sheet takes its name, or its number from 1.

    Parameters
    ----------
    path : path or several paths
        Files of up to 500 MB each, unpacked, or folders or zip archives of them. Their series are
        joined by date.
    kind : {"prices", "returns", "rates", "values"}
        What the files hold. Rates, such as yields and spreads, give their changes, in the units of
        the file. Returns, and values such as market capitalisations, are given back as they stand.
    columns : str or list of str, optional
        The series to keep, in this order.
    price : str or int, optional
        The column to read in a table of fields. By default the adjusted close, else a vendor's
        total return, else the close, else the midpoint of bid and ask.
    reference : str or int, optional
        A column of reference prices to take returns against, in place of the last price.
    date, symbol : str or int, optional
        The column of dates, and the column that names each row's series in a long table.
    compounding : {"log", "simple"}, optional
        The returns to make from prices, log by default. With ``kind="returns"``, which ones the
        file holds: needed only to change their frequency, or to repair them.
    units : {"decimal", "percent"}, optional
        Likewise for their units, decimal by default.
    after_gap : {"keep", "drop"}
        Whether the return after a missing price runs from the last price seen, or is NaN.
    repair : bool
        Whether to mend what looks like a wrong price, instead of only warning of it. A bad tick
        becomes a gap, and a split is adjusted for. A warning lists every change.
    frequency : {"D", "W", "M"}, optional
        Compound into days, weeks or Gregorian months, each dated by its last calendar day. By
        default the rows are kept as they are, so intraday bars give intraday returns.
    week_ends : str
        The last day of a week, such as "WED".
    date_order : {"DMY", "MDY", "YMD"}, optional
        How to read a date like 01/02/03.
    calendar : {"gregorian", "jalali"}, optional
        The calendar of two-digit years.
    decimal : {".", ",", "/"}, optional
        The decimal mark.
    missing : str, float or a list of them, optional
        Further marks for a missing figure.
    separator, encoding : str, optional
        Of a text file, such as ";" or "tab", and "cp1256".
    sheet : str or int, optional
        The sheet of a workbook, where several hold data.
    table : int, optional
        The table to read, where several follow one another.

    Returns
    -------
    DataFrame
        One column a series, by ascending Gregorian date, with NaN for gaps.

    Raises
    ------
    InputError
        If a file cannot be read, or can be read in two ways.

    Warns
    -----
    DataWarning
        Of long gaps, prices that fall to zero, likely bad ticks and splits, yields that are read
        as prices, and figures that were left out.

    Examples
    --------
    >>> dates = pd.bdate_range("2020-01-06", periods=3, name="date")
    >>> pd.DataFrame({"A": [100, 110, 99]}, dates).to_csv("prices.csv")
    >>> pr.read_returns("prices.csv", compounding="simple")["A"].round(2).tolist()
    [0.1, -0.1]
    """
    options = Options(
        kind=kind,
        columns=as_texts(columns),
        price=price,
        reference=reference,
        date=date,
        symbol=symbol,
        compounding=compounding,
        units=units,
        after_gap=after_gap,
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
    )
    figures, references = read_panel(as_paths(path, "read_returns"), options)
    if options.kind == "prices":
        result = from_prices(figures, references, options)
    elif options.kind == "returns":
        result = from_returns(figures, options)
    elif options.kind == "rates":
        result = from_rates(figures, options)
    else:
        result = from_values(figures, options)
    warn_of_notes(options)
    return result


def as_paths(given: Any, reader: str) -> list[Path]:
    """Check the paths that a reader of this name was given."""
    several = isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame | io.IOBase)
    items = list(given) if several else [given]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(f"{reader} takes the path of a file, or a list of one or more paths.")
    if any("://" in str(item) for item in items):
        raise InputError(f"{reader} downloads nothing. Save the file, and pass its path.")
    return [Path(item).expanduser() for item in items]
