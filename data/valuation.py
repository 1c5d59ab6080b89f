"""The money that positions make under scenarios of returns."""

import difflib
import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import InputError, listing
from .guards import doubt
from .position import Position
from .validation import Units, check_choice, unit_size
from .vocabulary import fold

Floats = NDArray[np.float64]

_BASIS_POINTS = 10_000
# A yield's volatility in a period, in basis points. Wrong units move it a hundredfold.
_QUIETEST_YIELD = 0.2
_WILDEST_YIELD = 100


def own_series(position: Position, names: Collection[str]) -> str | None:
    """The series that a position moves with. Cash has none, and a function finds its own."""
    if position.function is not None:
        return None
    if position.series in names:
        return position.series
    if position.has_value and fold(position.series) == "cash":
        return None
    spelled = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(position.series.casefold(), spelled, 1)
    hint = f"Did you mean {spelled[near[0]]!r}?" if near else f"They are {listing(names)}."
    raise position.refusal(f"The returns have no series {position.series!r}. {hint}")


def fx_series(
    position: Position, home: str | None, names: Collection[str]
) -> tuple[str | None, str | None]:
    """The series whose ratio is the price of a position's currency. None stands for 1."""
    code = position.currency
    if code in ("", home) or position.function is not None:
        return None, None
    if position.fx in names:
        return position.fx, None
    if position.fx:
        over, _, under = (part.strip() for part in position.fx.partition("/"))
        if under in names and (over in names or over == "1"):
            return over if over in names else None, under
        raise position.refusal(f"The returns have no series {position.fx!r} for its {code}.")
    pairs = {fold(name.removesuffix("=X")): name for name in names} if home else {}
    if fold(f"{code}{home}") in pairs:
        return pairs[fold(f"{code}{home}")], None
    if fold(f"{home}{code}") in pairs:
        return None, pairs[fold(f"{home}{code}")]
    # A bare code does not say which way round it is quoted.
    example = code if code in names else "SERIES"
    home = home or "the book's currency"
    raise position.refusal(
        f"No series is known for its currency, {code}. Give the fx of {code}: {example!r} if that "
        f"series is the price of one {code} in {home}, or '1/{example}' if it is the inverse."
    )


def held_series(positions: Sequence[Position], home: str | None, names: list[str]) -> list[str]:
    """Those of the names that some positions need. A function may need any."""
    known = dict.fromkeys(names)
    needed = {own_series(position, known) for position in positions}
    needed.update(name for position in positions for name in fx_series(position, home, known))
    if any(position.function for position in positions):
        return names
    return [name for name in names if name in needed]


class Valuation:
    """Positions, tied to the columns of scenarios.

    Attributes
    ----------
    sizes
        What each position holds, in the book's currency: an amount, a sensitivity or a DV01. For
        a function it is the quantity.
    whole
        The return that stands for 100%.
    """

    def __init__(
        self,
        positions: Sequence[Position],
        home: str | None,
        names: Sequence[str],
        units: Units | None,
        log: bool,
    ) -> None:
        check_choice("log", log, (True, False))
        self.positions = positions
        self.home = home
        self.names = list(names)
        self.units = units
        self.log = log
        known = {name: column for column, name in enumerate(names)}
        series = [(own_series(p, known), *fx_series(p, home, known)) for p in positions]
        columns = np.array(
            [[-1 if name is None else known[name] for name in row] for row in series]
        )
        self._own = columns[:, 0]
        self._fx = columns[:, 1:]
        self._valued = np.array([position.has_value for position in positions])
        self._by_dv01 = np.array([position.kind == "dv01" for position in positions])
        self.sizes = np.array([self._size(position) for position in positions])
        if units is not None:
            check_choice("units", units, ("decimal", "percent"))
        elif self._valued.any() or self._by_dv01.any() or (self._fx >= 0).any():
            raise InputError('Say which units the returns have: units="decimal" or "percent".')
        self.whole = 100.0 if units == "percent" else 1.0

    def _size(self, position: Position) -> float:
        if position.kind == "function":
            return position.size
        rate = 1.0 if math.isnan(position.fx_rate) else position.fx_rate
        if position.kind != "quantity" or not position.size:
            return position.size * rate
        if math.isnan(position.price):
            raise position.refusal("It has a quantity, but no price. Give one, or use book.at().")
        if math.isnan(position.fx_rate) and position.currency != (self.home or ""):
            raise position.refusal(
                f"Its price is in {position.currency}, for which there is no exchange rate. Give "
                "it an fx_rate, pass rates=, or use book.at()."
            )
        return position.size * position.price * rate

    def part(self, members: Sequence[int]) -> "Valuation":
        """The valuation of some of the positions, on just the series that they need."""
        positions = [self.positions[k] for k in members]
        names = held_series(positions, self.home, self.names) or self.names[:1]
        return Valuation(positions, self.home, names, self.units, self.log)

    def _among(self, columns: NDArray[np.int64]) -> NDArray[np.bool_]:
        return np.isin(np.arange(len(self.names)), columns)

    @property
    def changes(self) -> NDArray[np.bool_]:
        """By series, whether a sensitivity takes it for plain changes."""
        return self._among(self._own[~self._valued])

    @property
    def inverted(self) -> NDArray[np.bool_]:
        """By series, whether its fall is the rise of a currency held."""
        return self._among(self._fx[:, 1])

    def check_units(self, volatility: Floats) -> None:
        """Refuse units that the series' volatility in one period belies."""
        if self.units is None:
            return
        prices = self._among(self._own[self._valued])
        if not prices.any():
            prices = self._among(self._fx)
        if (volatility[prices] > 0).any():
            unit_size(self.units, float(np.median(volatility[prices & (volatility > 0)])))
        yields = volatility[self._own[self._by_dv01]] / self.whole * _BASIS_POINTS
        if yields.any() and not _QUIETEST_YIELD <= np.median(yields) <= _WILDEST_YIELD:
            doubt(
                "units",
                f"With units={self.units!r}, the yields held by a dv01 move by "
                f"{np.median(yields):.3g} basis points a period. Their changes must be in the "
                "units of the returns. Or give a sensitivity, which is in the series' own units.",
                refuse=True,
            )

    def per_unit(self, returns: Floats) -> Floats:
        """The profit of a size of 1 by scenario and position, from returns by series."""
        profits = returns.take(self._own, axis=1)
        profits[:, self._own < 0] = 0
        linear = np.where(self._by_dv01, -_BASIS_POINTS / self.whole, 1.0)
        profits *= np.where(self._valued, 1 / self.whole, linear)
        if self.log:
            np.expm1(profits, out=profits, where=True if self._valued.all() else self._valued)
        for over, under in set(map(tuple, self._fx.tolist())) - {(-1, -1)}:
            held = (self._fx == (over, under)).all(axis=1)
            growth = self._growth(returns, over) / self._growth(returns, under)
            profits[:, held] = profits[:, held] * growth + (growth - 1) * self._valued[held]
        for column, position in enumerate(self.positions):
            if position.function is not None:
                profits[:, column] = self._priced(position, returns)
        return profits

    def _growth(self, returns: Floats, column: int) -> Floats:
        """What one unit of a series becomes, as a column."""
        if column < 0:
            return np.ones((len(returns), 1))
        change = returns[:, [column]] / self.whole
        return np.exp(change) if self.log else 1 + change

    def _priced(self, position: Position, returns: Floats) -> Floats:
        assert position.function is not None
        try:
            profits = np.asarray(
                position.function(pd.DataFrame(returns, None, self.names, copy=True))
            )
        except Exception as error:
            error.add_note(
                f"This is from the function of {position.name!r}, which was given a DataFrame of "
                f"returns by scenario, with the columns {listing(self.names)}."
            )
            raise
        if profits.shape not in ((len(returns),), (len(returns), 1)):
            raise position.refusal(
                f"Its function must give one profit for each of the {len(returns)} rows of "
                f"returns, and gave the shape {profits.shape}."
            )
        profits = profits.astype(float).ravel()
        for row in np.flatnonzero(~np.isfinite(profits)):
            if not np.isnan(returns[row]).any():
                moves = listing(
                    [f"{n} {x:.4g}" for n, x in zip(self.names, returns[row], strict=True)]
                )
                raise position.refusal(
                    f"Its function gives {profits[row]} for the returns {moves}."
                )
        return profits
