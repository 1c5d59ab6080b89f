"""Example returns, from prices that other packages ship."""

from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from .errors import InputError


def load_dataset(name: Literal["markets", "us_stocks"]) -> pd.DataFrame:
    """Load example returns. Nothing is downloaded.

    Parameters
    ----------
    name : {"markets", "us_stocks"}
        "markets" holds the S&P 500, the NASDAQ Composite and WTI crude oil, 1999 to 2018, as
        shipped by arch. Its dates are the stock exchange's, and a day without an oil price is a
        gap. "us_stocks" holds the S&P 500 and 20 of its stocks, 1990 to 2022, as shipped by
        skfolio, and needs the `examples` extra.

    Returns
    -------
    DataFrame
        Daily decimal log returns by ascending date, one column a series.

    Examples
    --------
    >>> pr.load_dataset("markets").columns.tolist()
    ['SP500', 'NASDAQ', 'WTI']
    """
    if name == "markets":
        prices = _markets()
    elif name == "us_stocks":
        prices = _us_stocks()
    else:
        raise InputError(f'There is no dataset {name!r}. Choose "markets" or "us_stocks".')
    # After a gap, the return runs from the last price seen.
    returns = np.log(prices / prices.ffill().shift())
    return returns.iloc[1:].rename_axis("date")


def _markets() -> pd.DataFrame:
    def column(folder: str, name: str) -> pd.Series:
        return _bundled("arch", f"data/{folder}/{folder}.csv.gz", "%m/%d/%Y")[name]

    prices = column("sp500", "Adj Close").to_frame("SP500")
    return prices.assign(NASDAQ=column("nasdaq", "Adj Close"), WTI=column("wti", "DCOILWTICO"))


def _us_stocks() -> pd.DataFrame:
    if find_spec("skfolio") is None:
        raise InputError(
            'The dataset "us_stocks" ships with skfolio, which is not installed. Install the '
            '`examples` extra (pip install "posterisk[examples]"), or load "markets".'
        )
    index, stocks = (
        _bundled("skfolio", f"datasets/data/sp500_{part}.csv.gz", "%Y-%m-%d")
        for part in ("index", "dataset")
    )
    return index.join(stocks)


def _bundled(package: str, file: str, date_format: str) -> pd.DataFrame:
    """Read a package's file in place: importing arch or skfolio takes seconds."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise InputError(f"The example prices ship with {package}: pip install {package}.")
    path = Path(spec.origin).parent / file
    return pd.read_csv(path, index_col=0, parse_dates=True, date_format=date_format, na_values=".")
