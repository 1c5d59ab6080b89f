"""From a panel of figures to returns: gaps, failures, wrong prices and frequency."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..guards import beyond_doubt, doubt, persistence, sign_of_prices, typical_size
from ..suspects import Suspect, describe_suspects, find_suspects
from ..validation import format_date
from ..vocabulary import names_a_rate
from .numbers import Floats
from .options import Options

_LONG_GAP = 5  # periods
_LONG_CLOSURE = 30  # days without any row: longer than any exchange's holidays
_PERIOD_DAYS = {"D": 1, "W": 7, "M": 31}
_HIGHEST_RATE = 30  # percent: a series that is typically higher is not taken for a rate
_USE_RATES = 'If it is a yield or a spread, pass kind="rates" to have its changes.'


def from_prices(prices: pd.DataFrame, references: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The returns of prices."""
    prices = _positive(prices, options).dropna(how="all")
    _doubt_rates(prices)
    if references.isna().all(axis=None):
        prices = _without_repeated_period(prices, options)
    base = prices.ffill().shift()
    references = references.loc[prices.index]
    if options.reference is not None:
        returns = np.log(prices / _reference_prices(prices, references, base, options))
    else:
        # These are implied by a vendor's total returns, and are 0 where it gives none.
        returns = np.log(prices / references.fillna(base).where(references != 0))
    _note_noise(prices, returns, options)
    returns = _checked(returns, replace(options, compounding="log", units="decimal"))
    returns = _by_period(returns, prices.notna(), options)
    if options.compounding == "simple":
        returns = np.expm1(returns)
    return 100 * returns if options.units == "percent" else returns


def from_rates(rates: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The changes of rates, in their own units."""
    rates = _without_repeated_period(rates, options)
    # Rounding makes equal steps, such as 1.56 - 1.52 and 2.56 - 2.52, equal as floats too.
    changes = (rates - rates.ffill().shift()).round(12)
    return _by_period(changes, rates.notna(), options)


def _by_period(changes: pd.DataFrame, traded: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Sum changes that add up into the periods asked for, and deal with gaps."""
    if options.frequency:
        changes = _sums(changes, options)
        traded = periods(traded, options, lambda groups: groups.sum()) > 0
    changes = _after_gaps(changes, traded, options)
    if changes.isna().all(axis=None):
        raise InputError(
            f"No series has two {options.kind} in a row, which a return takes. Check the file."
        )
    return changes.loc[changes.first_valid_index() :]


def from_returns(returns: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Returns as they stand, compounded if another frequency is asked for."""
    _doubt_prices(returns)
    returns = _checked(returns, options)
    if options.frequency in (None, "D"):
        return returns
    logs = pd.DataFrame(to_log(returns.to_numpy(), options), returns.index, returns.columns)
    sums = _sums(logs, options)
    return pd.DataFrame(from_log(sums.to_numpy(), options), sums.index, sums.columns)


def from_values(values: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Figures as they stand, or the last of each period."""
    return periods(values, options, lambda groups: groups.last()) if options.frequency else values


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
    if len(values) < 10:
        return False
    slow = np.median(np.abs(np.diff(values))) < 0.25 * np.median(values)
    return bool(slow and sign_of_prices(values))


def _doubt_prices(returns: pd.DataFrame) -> None:
    """Refuse a table of prices that is read as returns, and warn of prices among returns."""
    columns = {name: series.dropna().to_numpy() for name, series in returns.items()}
    prices = [name for name, seen in columns.items() if _look_like_prices(seen)]
    if len(prices) == len(columns):
        doubt(
            "returns",
            f"{prices[0]!r} keeps its sign and moves slowly, as prices do. "
            'Pass kind="prices", or kind="rates" for yields, or kind="values" to have the figures '
            "as they stand.",
            refuse=all(map(beyond_doubt, columns.values())),
        )
    elif prices:
        # A riskless rate moves slowly too, but is no larger than the returns beside it.
        size = returns.drop(columns=prices).apply(typical_size).max()
        if large := [name for name in prices if np.median(columns[name]) > 5 * size]:
            doubt(
                "returns",
                f"Beside the returns stand figures that look like prices: "
                f"{listing(map(repr, large))}. Choose the returns with columns=.",
            )


def _are_named_as_rates(figures: pd.DataFrame) -> list[str]:
    """The series whose names and levels are those of interest rates."""
    named = [name for name in figures if names_a_rate(name)]
    if named == ["3M"]:  # alone, it is the company
        return []
    return [name for name in named if figures[name].median() < _HIGHEST_RATE]


def _doubt_rates(prices: pd.DataFrame) -> None:
    if rates := _are_named_as_rates(prices):
        doubt(
            "prices",
            f"Read as prices, though named like interest rates: {listing(map(repr, rates))}. A "
            'fall in a yield is no loss. Pass kind="rates" to have the changes.',
        )


def _positive(prices: pd.DataFrame, options: Options) -> pd.DataFrame:
    """End series that fall to zero for good, and refuse other prices that are not positive."""
    prices = prices.copy()
    for name in prices.columns[(prices <= 0).any()]:
        series = prices[name].dropna()
        if (series < 0).mean() > 0.15:
            cure = 'Pass kind="returns", or leave it out of columns=.'
            if persistence(series.to_numpy()) > 0.6 or names_a_rate(name):
                cure = f"{_USE_RATES} Otherwise leave it out of columns=."
            raise InputError(
                f"{name!r} is often negative, first on {format_date(series.lt(0).idxmax())}, as "
                f"prices are not. {cure}"
            )
        ended = series.eq(0)[::-1].cummin()[::-1] & series.gt(0).any()
        for day, price in series[(series <= 0) & ~ended].iloc[:1].items():
            hint = f" {_USE_RATES}" if series.median() < _HIGHEST_RATE else ""
            raise InputError(
                f"{name!r} has the price {price:g} on {format_date(day)}, and only positive prices "
                f'have returns. Correct it, or pass missing="{price:.15g}" to make it a gap.{hint}'
            )
        prices.loc[ended.idxmax() :, name] = np.nan
        options.notes.append(
            f"{name!r} falls to zero on {format_date(ended.idxmax())} and stays there. "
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
    places = zip(flags.columns[columns], flags.index[rows], strict=True)
    return [f"{name!r} on {format_date(day)}" for name, day in places]


def _checked(returns: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Warn of returns that a wrong price would explain, or repair them if that was asked for."""
    suspects = find_suspects(returns, options.compounding, options.units)
    if not suspects:
        return returns
    if not options.repair:
        doubt(
            "prices",
            f"{describe_suspects(suspects)} Nothing was changed. Correct the file, or pass "
            "repair=True to adjust for splits and make the other days gaps.",
        )
        return returns
    returns = returns.copy()
    changes = [f"{suspect}: {_repair(returns, suspect, options)}." for suspect in suspects]
    options.notes.append(f"Repaired {len(changes)} suspect return(s). {' '.join(changes)}")
    return returns


def _repair(returns: pd.DataFrame, suspect: Suspect, options: Options) -> str:
    """Mend one suspect in place, and say what was done."""
    name = suspect.series
    if suspect.cause == "tick":
        days = returns.loc[suspect.date : suspect.reversal, name].dropna()
        across = from_log(to_log(days.to_numpy(), options).cumsum(), options)[-1]
        returns.loc[days.index, name] = np.nan
        returns.loc[suspect.reversal, name] = across
        return f"it is now a gap, and the return across it is {across:+.3g}"
    if suspect.ratio is None:
        returns.loc[suspect.date, name] = np.nan
        return "it is now a gap"
    whole = 100 if options.units == "percent" else 1
    if options.compounding == "simple":
        adjusted = (whole + suspect.value) * suspect.ratio - whole
    else:
        adjusted = suspect.value + whole * np.log(suspect.ratio)
    returns.loc[suspect.date, name] = adjusted
    return f"it is now {adjusted:+.3g}"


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


def _without_repeated_period(levels: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Deal with the latest quote, which downloads add below their weekly or monthly rows."""
    dates = levels.index
    steps = np.diff(dates) / np.timedelta64(1, "D")
    if len(steps) < 4:
        return levels
    usual = np.median(steps[:-1])
    if usual == 7:
        period = "week"
        dated_by_start = np.median(dates.day_of_week[:-1]) == 0
        same = dates[-1].to_period("W") == dates[-2].to_period("W")
    elif 28 <= usual <= 32:
        period = "month"
        dated_by_start = np.median(dates.day[:-1]) <= 3
        same = dates[-1].to_period("M") == dates[-2].to_period("M")
    else:
        return levels
    unchanged = levels.iloc[-1].eq(levels.iloc[-2]).sum() == levels.iloc[-1].count()
    if (same and dated_by_start) or (unchanged and steps[-1] < 0.85 * usual):
        options.notes.append(
            f"The last row, of {format_date(dates[-1])}, repeats the {period} of "
            f"{format_date(dates[-2])}. Its figures were taken for that {period}."
        )
        merged = levels.iloc[:-1].copy()
        merged.iloc[-1] = levels.iloc[-1].fillna(levels.iloc[-2])
        return merged
    if steps[-1] <= usual / 4 and not options.frequency:
        _note_short_period("last", period, dates[-1], int(steps[-1]), options)
    return levels


def _note_short_period(
    end: str, period: str, date: pd.Timestamp, days: int, options: Options
) -> None:
    options.notes.append(
        f"The {end} {period}, dated {format_date(date)}, has only {days} day(s), and counts as a "
        f"whole {period}. Leave it out, unless that is meant."
    )


def _sums(changes: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Sum the changes of each period, and name a first or last one that has hardly begun."""
    sums = periods(changes, options, lambda groups: groups.sum(min_count=1))
    days = changes.dropna(how="all").index.normalize().unique()
    if options.frequency == "D" or days.empty:
        return sums
    counts = periods(pd.DataFrame({"days": 1}, days), options, lambda rows: rows.sum())["days"]
    period = "week" if options.frequency == "W" else "month"
    for end, row in (("first", 0), ("last", -1)):
        if counts.iloc[row] <= counts.median() / 4:
            _note_short_period(end, period, counts.index[row], counts.iloc[row], options)
    return sums


def periods(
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
