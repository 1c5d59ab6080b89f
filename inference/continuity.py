"""Whether later returns carry a fitted sample on: in kind, in units and in dates."""

import numpy as np
import pandas as pd

from ..data.guards import OTHER_UNITS, check_not_prices, doubt, sign_of_prices, typical_size
from ..data.validation import MIN_OBSERVATIONS, format_date, refuse_twins
from ..models.arrays import Floats

_ENOUGH_MOVES = 10  # to refuse on; fewer could be a crash, or a lull
# In standard deviations. The S&P 500 fell by about 20 in October 1987; a price looks like a rise.
_WILD_RISE, _WILD_FALL = 12, 30
_RARE = 1e-5  # the chance of so calm a run, below which it is warned of
_HOLIDAY = 4.5  # days that a step may exceed the usual one by: Easter, and a change of the clocks


def check_continues(fitted: pd.DataFrame, last: pd.Index, new: pd.DataFrame) -> None:
    """Check new returns as `fit` would, and against those fitted. `last` holds the date before."""
    refuse_twins(new)
    for name in new:
        old, later = fitted[name].dropna(), new[name].dropna()
        # A sample that looks like prices itself was vouched for.
        vouched = old.min() >= 0 or sign_of_prices(old.to_numpy())
        if len(later) >= MIN_OBSERVATIONS and not vouched:
            check_not_prices(name, later.to_numpy())
        _check_sizes(name, old, later[later != 0])
    _check_dates(fitted.index, last.append(new.index))


def _check_sizes(name: str, old: pd.Series, moves: pd.Series) -> None:
    if moves.empty:
        return
    typical, sizes = typical_size(old), moves.abs()
    ratio, away = sizes.median() / typical, (moves - old.mean()).abs() / old.std()
    wild = (away > np.where(moves > 0, _WILD_RISE, _WILD_FALL)) & (sizes > 2 * old.abs().max())
    compared = f"The new returns of {name!r} are typically {ratio:.3g} times the fitted ones."
    if len(moves) >= _ENOUGH_MOVES and not 1 / OTHER_UNITS < ratio < OTHER_UNITS:
        doubt("units", f"{compared} Give them in the same units.", refuse=True)
    elif len(moves) > 1 and away.min() > 5 and np.ptp(moves) < 0.1 * moves.min():
        level = moves.median()
        doubt("returns", f"The new returns of {name!r} stay near {level:.4g}, as prices do.")
    elif wild.any():
        day = wild.idxmax()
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
    known, steps = _steps(fitted), _steps(dates)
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
