"""Firms' accounts: checks of them, returns on their assets, and the system of the other firms."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .errors import DataWarning, InputError, listing
from .guards import doubt
from .validation import as_table, check_count, format_date

_OLDEST_ACCOUNTS = pd.Timedelta(days=400)  # since publication: a yearly report, and some delay
_STALE_STEPS = 5
# In days: a yearly report and its delay; and a market value, which moves daily.
_OLDEST_AMOUNT = {"debt": 460, "equity": 35}
# The median firm's debt over its equity.
_USUAL_LEVERAGE = (1, 100)
_POSSIBLE_LEVERAGE = (0.002, 1000)


def warn_of_old_amounts(what: str, dates: pd.Series, end: pd.Timestamp, source: str) -> None:
    """Warn of firms whose "debt" or "equity" dates from long before the returns end.

    `dates` is by firm, and `source` names the table or the file that the amounts are from.
    """
    old = dates[dates < end - pd.Timedelta(days=_OLDEST_AMOUNT[what])]
    if old.empty:
        return
    firms = listing(old.index, 6)
    doubt(
        "dates",
        f"The result rests on old figures for {firms}: {source} has none after "
        f"{format_date(old.max())}, and the returns end on {format_date(end)}.",
    )


def check_leverage(debt: pd.Series, equity: pd.Series, sources: str, refuse: bool = False) -> None:
    """Warn if debt and equity seem swapped or in unlike units. `sources` names the two.

    With `refuse`, a leverage that no firm could have is an error.
    """
    leverage = float((debt / equity).median())
    if _USUAL_LEVERAGE[0] <= leverage <= _USUAL_LEVERAGE[1]:
        return
    doubt(
        "units",
        f"The median institution's debt is {leverage:,.4g} times its equity, where a bank's is "
        f"about 10 times. Are {sources} swapped, or in different units?",
        refuse=refuse and not _POSSIBLE_LEVERAGE[0] <= leverage <= _POSSIBLE_LEVERAGE[1],
    )


def known_before(values: pd.DataFrame, dates: pd.Index, what: str) -> pd.DataFrame:
    """For each date, the last row of `values` up to the date before; NaN where there is none.

    Raises
    ------
    InputError
        If that row is more than five of the table's, or of the dates', usual steps old.
    """
    try:
        rows = values.index.searchsorted(dates[:-1], side="right") - 1
        ages = pd.Series(dates[:-1] - values.index[np.maximum(rows, 0)])
    except (TypeError, ValueError):
        raise InputError(f"{what} must be dated as the returns are.") from None
    if len(dates) > 1 and rows[-1] < 0:
        raise InputError(f"{what} starts on {format_date(values.index[0])}, after the returns end.")
    steps = [pd.Series(index).diff().median() for index in (dates, values.index) if len(index) > 1]
    for row in np.flatnonzero(ages > _STALE_STEPS * max(steps)) if len(ages) else ():
        raise InputError(
            f"{what} has nothing between {format_date(values.index[rows[row]])} and "
            f"{format_date(dates[row])}. Extend it, or shorten the returns."
        )
    return values.reset_index(drop=True).reindex([-1, *rows]).set_axis(dates)


def _dated(data: Any, what: str) -> pd.DataFrame:
    table = as_table(data, what)
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(f"{what} must have dates for its index.")
    return table


def _columns(table: pd.DataFrame, names: pd.Index, what: str) -> pd.DataFrame:
    if lacking := [name for name in names if name not in table]:
        raise InputError(f"{what} has no column for {lacking}. Add them, or leave those firms out.")
    return table[names]


def _refuse_negative(table: pd.DataFrame, what: str) -> None:
    for row, column in np.argwhere(table.to_numpy() < 0):
        raise InputError(
            f"{what} of {table.columns[column]!r} is negative on {format_date(table.index[row])}. "
            "It takes values, not returns; mark what is unknown with NaN."
        )


def _spans(marked: pd.DataFrame, reason: str) -> list[str]:
    return [
        f"{name} {reason} on {len(dates)} date(s), from {format_date(dates[0])} to "
        f"{format_date(dates[-1])}."
        for name in marked
        if len(dates := marked.index[marked[name]])
    ]


def market_assets(
    market_equity: Any,
    book_assets: Any,
    book_equity: Any,
    *,
    lag: int = 60,
    max_leverage: float = 100.0,
) -> pd.DataFrame:
    """The market value of each firm's assets: market equity × book assets / book equity.

    Parameters
    ----------
    market_equity
        By date and firm, at the frequency wanted. Zero marks a firm that has failed.
    book_assets, book_equity
        By the last day of each accounting period, and firm.
    lag
        The days from the end of a period until its accounts are public. None is used earlier.
    max_leverage
        As book equity nears zero the ratio explodes. Beyond this, it counts as unknown.

    Returns
    -------
    pandas.DataFrame
        Shaped like `market_equity`, and in its units. It is 0 for a failed firm, and NaN where no
        usable accounts are public.

    Warns
    -----
    DataWarning
        Naming each firm that fails, lists late, or has book equity that is negative or too small.

    Examples
    --------
    >>> equity = pd.DataFrame({"A": [12, 15]}, pd.to_datetime(["2020-03-06", "2020-03-13"]))
    >>> books = pd.DataFrame({"A": [100]}, pd.to_datetime(["2019-12-31"]))
    >>> pr.market_assets(equity, books, books / 10)["A"].tolist()
    [120.0, 150.0]
    """
    market = _dated(market_equity, "market_equity")
    assets = _columns(_dated(book_assets, "book_assets"), market.columns, "book_assets")
    equity = _columns(_dated(book_equity, "book_equity"), market.columns, "book_equity")
    delay = pd.Timedelta(days=check_count("lag", lag, 0, 730))
    if not isinstance(max_leverage, Real) or not max_leverage > 1:
        raise InputError(f"max_leverage must be above 1, or inf, not {max_leverage!r}.")
    _refuse_negative(market, "market_equity")
    _refuse_negative(assets, "book_assets")
    assets, equity = (t.tz_localize(None).tz_localize(market.index.tz) for t in (assets, equity))
    ratios = (assets / equity).mask((equity <= 0) & assets.notna(), -1.0)
    if ratios.where(ratios > 0).median().median() < 1:
        raise InputError("book_equity exceeds book_assets. Are they swapped, or in other units?")

    def published(ratio: pd.Series) -> pd.Series:
        ratio = ratio.dropna().shift(freq=delay)
        return ratio.reindex(market.index, method="ffill", tolerance=_OLDEST_ACCOUNTS)

    leverage = pd.DataFrame({name: published(ratios[name]) for name in market})
    if leverage.isna().all(axis=None):
        raise InputError("No accounts are public on any date of market_equity. Check their dates.")
    trading = market > 0
    usable = (leverage > 0) & (leverage <= max_leverage)
    begun = trading.cummax()
    # Before anyone's first accounts there is nothing to say of one firm.
    covered = leverage.notna().any(axis=1).cummax().to_numpy()[:, None]
    remarks = [
        *_spans(~begun & covered, "is not yet listed"),
        *_spans(begun & (market == 0), "has failed"),
        *_spans(trading & (leverage < 0), "has zero or negative book equity"),
        *_spans(trading & (leverage > max_leverage), f"has a leverage above {max_leverage:g}"),
        *_spans(trading & leverage.isna() & covered, "has no recent accounts"),
    ]
    if remarks:
        text = "Some firms have no market value of assets on some dates. " + " ".join(remarks)
        warnings.warn(text, DataWarning, stacklevel=2)
    return (market * leverage).where(trading & usable).mask(begun & (market == 0), 0.0)


def asset_returns(assets: Any) -> pd.DataFrame:
    """The growth of `market_assets` over each period, as a decimal simple return.

    A firm that fails has -1 in that period, and NaN after it. A period is NaN too if the value at
    either end of it is unknown. Dates before the first return of any firm are dropped.

    Examples
    --------
    >>> dates = pd.date_range("2020-01-03", periods=3, freq="W-FRI")
    >>> pr.asset_returns(pd.DataFrame({"A": [100, 125, 250]}, dates))["A"].tolist()
    [0.25, 1.0]
    """
    values = as_table(assets, "assets")
    _refuse_negative(values, "assets")
    returns = values / values.where(values > 0).shift() - 1
    return returns[returns.notna().any(axis=1).cummax()]


def lagged_weights(weights: Any, returns: pd.DataFrame) -> pd.DataFrame:
    """Each firm's weight of the period before; 0 where it has no weight or no return."""
    table = _columns(as_table(weights, "weights"), returns.columns, "weights")
    _refuse_negative(table, "weights")
    return known_before(table, returns.index, "weights").where(returns.notna()).fillna(0.0)


def weighted_return(returns: pd.DataFrame, weights: pd.DataFrame, without: list[str]) -> pd.Series:
    """The mean return, under `lagged_weights`, of all firms but some; NaN where none is left."""
    held = weights.drop(columns=without)
    total = held.sum(axis=1)
    return (held * returns[held.columns]).sum(axis=1) / total.where(total > 0)


def system_of_others(returns: Any, weights: Any) -> pd.DataFrame:
    """For each firm, the return of all the others, weighted as of the period before.

    Parameters
    ----------
    returns
        By date and firm. A firm without a return is left out of that period's systems.
    weights
        By date and firm, such as `market_assets`. Do not lag them.

    Returns
    -------
    pandas.DataFrame
        Shaped like `returns`. The first date has no weights before it, and is NaN.

    Examples
    --------
    >>> dates = pd.date_range("2020-01-03", periods=2, freq="W-FRI")
    >>> returns = pd.DataFrame({"A": 1.0, "B": 2.0, "C": 6.0}, dates)
    >>> weights = pd.DataFrame({"A": 1, "B": 3, "C": 1}, dates)
    >>> pr.system_of_others(returns, weights)["A"].tolist()
    [nan, 3.0]
    """
    table = as_table(returns)
    if table.shape[1] < 2:
        raise InputError("A system of the others needs the returns of at least two firms.")
    lagged = lagged_weights(weights, table)
    return pd.DataFrame({name: weighted_return(table, lagged, [name]) for name in table})
