"""Returns that look like the work of a wrong price: bad ticks, unadjusted splits and the like.

A real crash comes among other large moves, whereas a wrong price stands alone. So each return is
measured against the moves around it. docs/methods-data.md gives the thresholds, and
docs/evidence.md their error rates.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import listing
from .guards import doubt
from .validation import format_date

Floats = NDArray[np.float64]
Cause = Literal["tick", "split", "jump", "impossible"]

_NEIGHBOURS = 10  # moves on each side
_HALT = 5  # periods without a move
_FEWEST_NEIGHBOURS = 8  # to judge by relative size alone
# How many times the usual move a suspect must be.
_TICK = 14
_SPLIT = 27
_JUMP = 42
_SMALLEST_JUMP = np.log(1.45)
# For each usual ratio of a split, how far the day's own move may take the price from it.
_RATIOS = (
    dict.fromkeys((1.5, 2.5), 0.03)
    | dict.fromkeys((2, 3, 4, 5, 10, 20, 50, 100, 1000), 0.1)
    | dict.fromkeys((6, 7, 8), 0.06)
)
_WILDEST = 0.04  # the largest median move that is taken for a decimal return
_MOST_NAMED = 5


@dataclass(frozen=True)
class Suspect:
    """A return that a wrong price would explain. `str` gives its date and its likely cause."""

    series: str
    date: Hashable
    value: float
    cause: Cause
    reversal: Hashable | None = None  # the date on which a bad tick is undone
    ratio: float | None = None  # by which a split divided the price

    def __str__(self) -> str:
        if self.cause == "tick":
            cause = f"is undone on {format_date(self.reversal)}, like a bad tick"
        elif self.ratio is not None:
            shares = Fraction(self.ratio).limit_denominator(1000)
            cause = f"looks like an unadjusted split of {shares.numerator}:{shares.denominator}"
        elif self.cause == "jump":
            cause = "stands alone, like an unadjusted split or spin-off"
        else:
            cause = "loses over 100%, which no simple return can"
        return f"{self.series!r} on {format_date(self.date)} ({self.value:+.3g}) {cause}"


def find_suspects(
    returns: pd.DataFrame, compounding: str | None = None, units: str | None = None
) -> list[Suspect]:
    """Find the suspect returns, by series and then by date.

    Unless `compounding` is given, both "log" and "simple" are tried. Unless `units` are, the size
    of each series tells decimals from percent and basis points.
    """
    found: list[Suspect] = []
    for name, series in returns.items():
        found += _suspects_of(str(name), series, compounding, units)
    return found


def describe_suspects(suspects: list[Suspect]) -> str:
    """Name the first few suspects in one sentence."""
    text = listing(suspects, _MOST_NAMED, "; ")
    return f"A price may be wrong: the return of {text}."


def check_prices(returns: pd.DataFrame, since: Hashable | None = None) -> None:
    """Warn of suspect returns, unless the user trusts the "prices".

    With `since`, earlier returns serve only for comparison, but for a tick that is undone since.
    """
    suspects = find_suspects(returns)
    if since is not None:
        recent = returns.loc[since:].index
        suspects = [each for each in suspects if each.date in recent or each.reversal in recent]
    if suspects:
        doubt(
            "prices",
            f"{describe_suspects(suspects)} One such day can multiply a VaR. Correct the price, "
            "set the return to NaN, or read the file with repair=True.",
        )


def _suspects_of(
    name: str, series: pd.Series, compounding: str | None, units: str | None
) -> Iterator[Suspect]:
    # A halt, or a wrong price that is repeated, would hide a move from its neighbours.
    given = series.to_numpy(float)
    rows = np.flatnonzero(np.isfinite(given) & (given != 0))
    if not rows.size:
        return
    dates = series.index[rows]
    periods = np.diff(rows, prepend=rows[0] - 1)
    values = given[rows]
    sizes = np.abs(values)
    typical = float(np.median(sizes))
    whole = _whole(typical, units)
    # A lull must not make an ordinary move suspect. A few moves have no typical size.
    floor = typical if len(values) > _FEWEST_NEIGHBOURS else 0.0
    if not floor and units is None:
        return
    readings = _log_returns(values / whole, compounding)
    impossible = (values < -whole) & (compounding == "simple")
    # No usual move is below the floor, which rules out nearly every day at once.
    largest = np.fmax.reduce(np.abs(readings)) * whole
    large = largest > _TICK * floor
    paired = large & np.roll(large, -1)
    candidates = np.flatnonzero(paired | (largest > _SPLIT * floor) | impossible).tolist()
    undone = -1
    for at in candidates:
        if at == undone:
            continue
        date = dates[at]
        value = float(values[at])
        if impossible[at]:
            yield Suspect(name, date, value, "impossible")
            continue
        usual = max(_usual_move(sizes, at), floor) / whole
        if periods[at] > _HALT:  # the return holds the news of all those periods
            usual *= np.sqrt(periods[at])
        if floor and any(_is_tick(logs[at : at + 2], usual) for logs in readings):
            undone = at + 1
            yield Suspect(name, date, value, "tick", reversal=dates[undone])
            continue
        # Where the compounding is unknown, the return has the benefit of the doubt.
        log_sizes = [abs(logs[at]) for logs in readings if not np.isnan(logs[at])]
        size = min(log_sizes, default=0.0)
        if size <= _SPLIT * usual:
            continue
        # Under two readings, too many real falls are near 3:2 or 5:2.
        halves = compounding is not None or size > _JUMP * usual
        ratios = [_split_ratio(logs[at], halves) for logs in readings]
        if ratio := next(filter(None, ratios), None):
            yield Suspect(name, date, value, "split", ratio=ratio)
        elif compounding is None and value < -whole:
            yield Suspect(name, date, value, "impossible")
        elif size > max(_SMALLEST_JUMP, _JUMP * usual):
            yield Suspect(name, date, value, "jump")


def _whole(typical: float, units: str | None) -> float:
    """The number that stands for 100%."""
    if units is not None:
        return 100.0 if units == "percent" else 1.0
    return float(100 ** max(np.ceil(np.log10(typical / _WILDEST) / 2), 0))


def _log_returns(decimals: Floats, compounding: str | None) -> list[Floats]:
    """The log returns that these returns may stand for. A total loss is real, and is NaN."""
    decimals = np.where(decimals == -1, np.nan, decimals)
    from_simple = np.log1p(np.where(decimals > -1, decimals, np.nan))
    if compounding is None:
        return [decimals, from_simple]
    return [from_simple] if compounding == "simple" else [decimals]


def _usual_move(sizes: Floats, at: int) -> float:
    """The mean size of the moves around one, without the next, which may be its reversal."""
    before = sizes[max(at - _NEIGHBOURS, 0) : at]
    after = sizes[at + 2 : at + 2 + _NEIGHBOURS]
    around = np.sort(np.concatenate([before, after]))
    if not around.size:
        return np.inf
    # The largest tenth is left out, so that two faults do not hide each other.
    return float(around[: len(around) - len(around) // 10].mean())


def _is_tick(pair: Floats, usual: float) -> bool:
    """Whether two log returns are both far too large, and all but cancel."""
    smaller = np.abs(pair).min()
    return bool(smaller > _TICK * usual and abs(pair.sum()) < smaller / 4)


def _split_ratio(log_return: float, halves: bool) -> float | None:
    """The ratio of the split that explains this return, if one does: below 1 if it is reverse."""
    for ratio, tolerance in _RATIOS.items():
        # Reverse splits are by whole numbers.
        plausible = ratio % 1 == 0 or (halves and log_return < 0)
        if plausible and abs(abs(log_return) - np.log(ratio)) < tolerance:
            return ratio if log_return < 0 else 1 / ratio
    return None
