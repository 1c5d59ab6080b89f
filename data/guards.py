"""Guesses at what is wrong with the user's figures, and the way to overrule them."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import DataWarning, InputError

Claim = Literal["returns", "units", "dates", "prices", "clocks"]
CLAIMS: tuple[Claim, ...] = get_args(Claim)
OTHER_UNITS = 25  # the ratio of two typical sizes that is put down to their units
_TRUSTED: ContextVar[frozenset[Claim]] = ContextVar("trusted", default=frozenset())
_LEVEL = 15  # standard deviations above zero; the returns of a bill fund lie at about five


@contextmanager
def trust(*claims: Claim) -> Iterator[None]:
    """Overrule the guesses by which input is refused or warned of, within a ``with`` block.

    It changes no figure, and it holds in the thread that enters it.

    Parameters
    ----------
    claims
        "returns": the figures are returns, though they look like prices.
        "units": the units are as stated, and the same in every column, in `Fit.update`, and in
        debt and equity.
        "dates": the dates given to `Fit.update` skip no period and have the fit's frequency, and
        debt and equity are recent enough.
        "prices": the prices are right, though they look like bad ticks, splits or yields.
        "clocks": it is known and accepted that one series follows another's previous period, or
        that the first bar of a day is wider than the rest.

    Examples
    --------
    >>> bills = pd.Series(np.linspace(0.01, 0.02, 100), name="bills")
    >>> with pr.trust("returns"):
    ...     fit = pr.fix(pr.GARCH(1, 0, "normal"), bills, {"mu": 0, "omega": 1e-4, "alpha": 0.1})
    >>> len(fit.returns)
    100
    """
    if not claims or any(claim not in CLAIMS for claim in claims):
        given = ", ".join(map(repr, claims)) or "nothing"
        raise InputError(f"trust must be given some of {CLAIMS}, not {given}.")
    token = _TRUSTED.set(_TRUSTED.get() | set(claims))
    try:
        yield
    finally:
        _TRUSTED.reset(token)


def trusted(claim: Claim) -> bool:
    """Whether the user has vouched for the claim."""
    return claim in _TRUSTED.get()


def doubt(claim: Claim, message: str, refuse: bool = False) -> None:
    """Warn of a guess, or refuse because of it, unless the user has vouched for the claim."""
    if trusted(claim):
        return
    message += f' If all is as it should be, use `with pr.trust("{claim}"):`.'
    if refuse:
        raise InputError(message)
    # From the user's line: Python shows a warning only once for each line that it is laid to.
    package = __name__.partition(".")[0]
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{package}."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DataWarning, stacklevel=level)


def persistence(values: NDArray[Any]) -> float:
    """The rank correlation of each value with the last, which one wild value cannot hide."""
    ranks = pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2
    return float(ranks[1:] @ ranks[:-1] / (ranks @ ranks)) if ranks.any() else 0.0


def sign_of_prices(seen: NDArray[Any]) -> str:
    """What shows that these figures, without gaps, are no returns; nothing if they may be."""
    moves = seen[seen != 0]  # a halt's zeros would pass for persistence
    if 2 * len(moves) <= len(seen):
        return ""
    falls = np.mean(moves < 0)
    middle = np.median(moves)
    if min(falls, 1 - falls) <= 0.1 and persistence(moves) > 0.6:
        return "keeps its sign and moves slowly"
    if falls:
        return ""
    if middle > _LEVEL * moves.std() or min(abs(middle - 1), abs(middle / 100 - 1)) < 0.05:
        return f"is never negative and stays near {middle:.3g}"
    # Returns that spread as widely as this would cross zero.
    if middle < 3 * np.median(np.abs(moves - middle)):
        return "comes close to zero but is never negative"
    return ""


def beyond_doubt(seen: NDArray[Any]) -> bool:
    """Whether figures that show a sign of prices may be refused, and not only warned of.

    Figures with a loss among them may be the returns of a money-market fund, or of a stock that is
    locked at its price limit. They are refused only if they wander for long, in small steps, at a
    level that such returns do not reach.
    """
    if seen.min() >= 0:
        return True
    level = abs(np.median(seen))
    small_steps = np.median(np.abs(np.diff(seen))) < 0.05 * level
    wanders = len(np.unique(seen)) >= 100 and persistence(seen) > 0.9
    return bool(level > 1 and small_steps and wanders)


def check_not_prices(name: str, seen: NDArray[Any]) -> None:
    """Refuse what is very likely no series of returns, and warn of what may not be one."""
    cure = "Pass np.log(prices).diff(), or read the file with read_returns."
    if sign := sign_of_prices(seen):
        message = f"Column {name!r} {sign}, so it looks like prices (or gross returns, or sizes)"
        doubt("returns", f"{message}, not returns. {cure}", refuse=beyond_doubt(seen))
    elif seen.min() >= 0 and np.median(seen) > 0:
        doubt("returns", f"Column {name!r} never falls, as few returns do but a bill fund's.")
    elif len(moves := seen[seen != 0]) >= 30 and persistence(moves) > 0.9:
        message = f"Column {name!r} moves slowly, as prices, spreads and overlapping returns do."
        doubt("returns", f"{message} It is taken for returns of one period each.")


def typical_size(values: pd.Series) -> float:
    """The median size of the returns that are not zero."""
    return float(values[values != 0].abs().median())


def check_same_units(frame: pd.DataFrame) -> None:
    """Warn of columns whose returns are of quite another size than the others'."""
    if frame.shape[1] < 2:
        return
    sizes = frame.apply(typical_size).dropna().sort_values()
    if sizes.empty:
        return
    usual = sizes.index[len(sizes) // 2]
    ratios = sizes / sizes[usual]
    if len(odd := ratios[~ratios.between(1 / OTHER_UNITS, OTHER_UNITS)]):
        found = ", ".join(f"{name!r} {ratio:.2g} times" for name, ratio in odd.items())
        doubt(
            "units",
            f"The columns may be in different units, which would make a portfolio's figures "
            f"wrong. Beside those of {usual!r}, the returns are typically: {found} as large.",
        )
