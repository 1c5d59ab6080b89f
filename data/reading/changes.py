"""From a panel of figures to returns: gaps, failures, splits and frequency."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..guards import doubt, sign_of_prices
from .numbers import Floats
from .options import Options, listing

_LONG_GAP = 5  # periods
_LONG_CLOSURE = 30  # days without any row: longer than any exchange's holidays
_PERIOD_DAYS = {"D": 1, "W": 7, "M": 31}


def from_prices(prices: pd.DataFrame, references: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The returns of prices."""
    prices = _positive(prices, options).dropna(how="all")
    base, references = prices.ffill().shift(), references.loc[prices.index]
    if options.reference is not None:
        returns = np.log(prices / _reference_prices(prices, references, base, options))
    else:
        # These are implied by a vendor's total returns, and are 0 where it gives none.
        returns = np.log(prices / references.fillna(base).where(references != 0))
        _note_splits(returns.where(references.isna()), options)
    _note_noise(prices, returns, options)
    traded = prices.notna()
    if options.frequency:
        returns = _periods(returns, options, lambda groups: groups.sum(min_count=1))
        traded = _periods(traded, options, lambda groups: groups.sum()) > 0
    returns = _after_gaps(returns, traded, options)
    if returns.isna().all(axis=None):
        raise InputError("No series has two prices in a row, which a return takes. Check the file.")
    returns = returns.loc[returns.first_valid_index() :]
    if options.compounding == "simple":
        returns = np.expm1(returns)
    return 100 * returns if options.units == "percent" else returns


def from_returns(returns: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Returns as they stand, compounded if another frequency is asked for."""
    columns = (series.dropna().to_numpy() for _, series in returns.items())
    if all(len(seen) >= 10 and _look_like_prices(seen) for seen in columns):
        doubt(
            "returns",
            f"{returns.columns[0]!r} keeps its sign and moves slowly, as prices do. "
            'Pass kind="prices", or kind="values" to have the figures as they stand.',
            refuse=True,
        )
    if options.frequency in (None, "D"):
        return returns
    logs = pd.DataFrame(to_log(returns.to_numpy(), options), returns.index, returns.columns)
    sums = _periods(logs, options, lambda groups: groups.sum(min_count=1))
    return pd.DataFrame(from_log(sums.to_numpy(), options), sums.index, sums.columns)


def from_values(values: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Figures as they stand, or the last of each period."""
    return _periods(values, options, lambda groups: groups.last()) if options.frequency else values


def to_log(returns: Floats, options: Options) -> Floats:
    """A file's returns in a form that adds up."""
    if options.compounding != "simple":
        return returns
    whole = 100 if options.units == "percent" else 1
    if (returns < -whole).any():
        raise InputError(
            f"A simple return of {np.nanmin(returns):g} loses more than everything in "
            f'units="{options.units}". Check units= and compounding=.'
        )
    with np.errstate(divide="ignore"):  # a total loss is minus infinity, and compounds rightly
        return np.log1p(returns / whole)


def from_log(sums: Floats, options: Options) -> Floats:
    """The inverse of `to_log`."""
    if options.compounding != "simple":
        return sums
    return np.expm1(sums) * (100 if options.units == "percent" else 1)


def _look_like_prices(values: Floats) -> bool:
    slow = np.median(np.abs(np.diff(values))) < 0.25 * np.median(values)
    return bool(slow and sign_of_prices(values))


def _positive(prices: pd.DataFrame, options: Options) -> pd.DataFrame:
    """End series that fall to zero for good, and refuse other prices that are not positive."""
    prices = prices.copy()
    for name in prices.columns[(prices <= 0).any()]:
        series = prices[name].dropna()
        if (series < 0).mean() > 0.15:
            raise InputError(
                f"{name!r} is often negative, first on {series.lt(0).idxmax():%Y-%m-%d}, as "
                'returns are and prices are not. Pass kind="returns", or leave it out of columns=.'
            )
        ended = series.eq(0)[::-1].cummin()[::-1] & series.gt(0).any()
        for day, price in series[(series <= 0) & ~ended].iloc[:1].items():
            raise InputError(
                f"{name!r} has the price {price:g} on {day:%Y-%m-%d}, and only positive prices "
                f'have returns. Correct it, or pass missing="{price:.15g}" to make it a gap.'
            )
        prices.loc[ended.idxmax() :, name] = np.nan
        options.notes.append(
            f"{name!r} falls to zero on {ended.idxmax():%Y-%m-%d} and stays there. "
            "Its returns end before that day, without the final loss."
        )
    return prices


def _reference_prices(
    prices: pd.DataFrame, references: pd.DataFrame, last: pd.DataFrame, options: Options
) -> pd.DataFrame:
    if negative := _places(references < 0):
        raise InputError(f"The reference price is negative for {listing(negative, 3)}. Correct it.")
    # Exports write 0 where there is none, as on the first day.
    references = references.where(references > 0)
    if lacking := _places(references.isna() & prices.notna() & last.notna()):
        options.notes.append(
            f"There is no reference price for {listing(lacking)}. The last price was used."
        )
    return references.fillna(last)


def _places(flags: pd.DataFrame) -> list[str]:
    rows, columns = np.nonzero(flags.to_numpy())
    days, names = flags.index[rows].strftime("%Y-%m-%d"), flags.columns[columns]
    return [f"{name!r} on {day}" for name, day in zip(names, days, strict=True)]


def _note_splits(returns: pd.DataFrame, options: Options) -> None:
    """A split changes the price by a simple ratio, out of all proportion to the days around it."""
    falls, sizes = returns.to_numpy() < 0, np.abs(returns.to_numpy())
    suspects = np.zeros(sizes.shape, bool)
    for row, column in np.argwhere(sizes > np.log(1.45)):
        ratio = np.exp(min(sizes[row, column], 20))
        whole = abs(ratio / round(ratio) - 1) < 0.06 or ratio > 4
        halves = min(abs(ratio / 1.5 - 1), abs(ratio / 2.5 - 1)) < 0.025
        if whole or (halves and falls[row, column]):
            around = np.delete(sizes[max(row - 10, 0) : row + 11, column], min(row, 10))
            around = around[~np.isnan(around)]
            suspects[row, column] = not around.size or sizes[row, column] > 10 * np.median(around)
    if places := _places(pd.DataFrame(suspects, returns.index, returns.columns)):
        options.notes.append(
            f"A jump looks like an unadjusted split: {listing(places)}. It was kept. "
            "If it is one, use adjusted prices or reference=."
        )


def _note_noise(prices: pd.DataFrame, returns: pd.DataFrame, options: Options) -> None:
    """Prices wander, whereas volumes, and gross returns around 1, leap and fall back."""
    leap = np.where((prices.mean() - 1).abs() < 0.01, 0.003, 0.08)
    wild = returns.loc[:, (returns.abs() > leap).sum() > np.maximum(returns.count() / 2, 30)]
    reverting = (wild * wild.shift()).mean() < -0.25 * (wild**2).mean()
    if reverting.any():
        options.notes.append(
            f"{listing(map(repr, wild.columns[reverting]))} leaps and falls back, unlike a price. "
            "Check kind=, and choose what to read with price= or columns=."
        )


def _periods(
    frame: pd.DataFrame, options: Options, combine: Callable[[Any], pd.DataFrame]
) -> pd.DataFrame:
    """Combine the rows of each week or month, under the date of its last day."""
    frequency = options.frequency or "D"
    spacing = np.median(np.diff(frame.index) / np.timedelta64(1, "D")) if len(frame) > 5 else 0
    if spacing > 2 * _PERIOD_DAYS[frequency] + 2:
        raise InputError(
            f'The dates are about {spacing:g} days apart, too far for frequency="{frequency}". '
            "Leave it out."
        )
    if frequency == "D":
        return frame
    return combine(frame.resample("ME" if frequency == "M" else f"W-{options.week_ends}"))


def _after_gaps(returns: pd.DataFrame, traded: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Drop, or name, the returns that span several periods."""
    days = (traded.index - traded.index[0]).days.to_numpy()
    steps = np.diff(days, prepend=0)
    usual = np.median(steps[1:]) if len(steps) > 1 else 1
    # A halt leaves no rows at all in the file of a single stock.
    closed = steps > max(_LONG_CLOSURE, _LONG_GAP * usual * 1.05)
    clock = np.cumsum(np.where(closed, _LONG_GAP + 1, 1))
    seen = traded.mul(clock, axis=0).where(traded)
    spans = seen - seen.ffill().shift()
    if options.after_gap == "drop":
        return returns.mask(spans > 1)
    if places := _places((spans > _LONG_GAP) & returns.notna()):
        options.notes.append(
            f"Returns that span more than five periods were kept: {listing(places)}. "
            'Pass after_gap="drop" to leave out each return after a gap.'
        )
    return returns
