"""One position of a book, and how a row of a table states it."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from numbers import Real
from typing import Literal, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from .errors import InputError
from .vocabulary import fold

Pricer: TypeAlias = Callable[[pd.DataFrame], ArrayLike]
Kind: TypeAlias = Literal["amount", "quantity", "sensitivity", "dv01", "function"]

# The headers that each field goes by, in order of preference. Any other column is a label.
_HEADERS = {
    "name": "name, position, position name, position id, trade id, id, instrument, security, "
    "asset, holding, stock",
    "series": "series, risk factor, ticker, symbol, underlying",
    "amount": "amount, market value, mv, value, exposure",
    "quantity": "quantity, qty, shares, units, contracts",
    "price": "price, last price, market price, close",
    "multiplier": "multiplier, contract size",
    "sensitivity": "sensitivity",
    "dv01": "dv01, pv01, bpv",
    "function": "function",
    "side": "side, direction, long/short, l/s, buy/sell",
    "currency": "currency, ccy",
    "fx": "fx, fx series",
    "fx_rate": "fx rate, exchange rate",
    "date": "date, as of, as of date, position date, valuation date",
}
SIZES = ("amount", "quantity", "sensitivity", "dv01")
NUMBERS = (*SIZES, "price", "multiplier", "fx_rate")
_SIDES = {"long": 1, "l": 1, "buy": 1, "b": 1, "short": -1, "s": -1, "sell": -1}
_CURRENCY_SUFFIX = re.compile(r"[ _(\[]+(in )?([A-Z]{3}|[$€£¥])[)\]]?$")  # as in "Amount (USD)"
_AGREEMENT = 0.01  # of an amount with its quantity times its price, which may be rounded


@dataclass(frozen=True)
class Position:
    """A holding. `size` is its amount, quantity, sensitivity or DV01, or scales its function.

    `place` says where the user stated it, for messages, and `stated_in` is any currency that the
    header of its size names. Empty text and NaN mean "not given".
    """

    name: str
    kind: Kind
    size: float
    series: str = ""
    price: float = math.nan
    function: Pricer | None = None
    currency: str = ""
    fx: str = ""
    fx_rate: float = math.nan
    date: pd.Timestamp | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    place: str = field(default="", compare=False)
    stated_in: str = field(default="", compare=False)

    @property
    def has_value(self) -> bool:
        """Whether it is worth an amount of money, which grows with its series."""
        return self.kind in ("amount", "quantity")

    def refusal(self, reason: str) -> InputError:
        """An error that names the position's row."""
        return InputError(f"{self.place}: {reason}")

    def row(self) -> dict[str, object]:
        """The cells that state it, without the empty ones."""
        cells = {
            "name": self.name,
            "date": self.date,
            "series": self.series,
            "quantity" if self.kind == "function" else self.kind: self.size,
            "price": self.price,
            "function": self.function,
            "currency": self.currency,
            "fx": self.fx,
            "fx_rate": self.fx_rate,
        }
        return {key: cell for key, cell in cells.items() if not _is_blank(cell)} | {**self.labels}


def fields_of(headers: Iterable[str]) -> dict[str, str]:
    """By field, the header of the column that holds it."""
    headers = list(headers)
    found = {}
    for key, known in _HEADERS.items():
        for wanted in map(fold, known.split(",")):
            same = [h for h in headers if wanted in (fold(h), fold(_CURRENCY_SUFFIX.sub("", h)))]
            if len(same) > 1:
                raise InputError(f"The columns {same} each give the {key}. Keep one.")
            if same:
                found[key] = same[0]
                headers.remove(same[0])
                break
    return found


@cache
def _stated_currency(header: str) -> str:
    """The currency that a header such as "Amount (USD)" names, if any."""
    suffix = _CURRENCY_SUFFIX.search(header)
    known = any(
        fold(header) == fold(name) for names in _HEADERS.values() for name in names.split(",")
    )
    return suffix[2] if suffix and suffix[2].isalpha() and not known else ""


def currency_code(text: object) -> str:
    """A currency in capitals. Mixed case is kept, as GBp is a hundredth of GBP."""
    code = unicodedata.normalize("NFKC", _text(text)).rstrip(".")
    return code.upper() if code.islower() else code


def read_position(row: Mapping[str, object], fields: Mapping[str, str], place: str) -> Position:
    """Check a row, whose cells are by header. `fields` is what `fields_of` found among those."""
    cells = {key: row.get(header) for key, header in fields.items()}
    name = _text(cells.get("name")) or _text(cells.get("series"))
    place = f"{place} ({name!r})" if name else place
    try:
        if not name:
            raise InputError("It names no series.")
        numbers = {key: _number(key, cells.get(key)) for key in NUMBERS}
        function = None if _is_blank(cells.get("function")) else cells["function"]
        if function is not None and not callable(function):
            raise InputError(f"Its function is {function!r}, which cannot be called.")
        kind, size = _holding(numbers, _text(cells.get("side")), function is not None)
        date = _date(cells.get("date"))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    # An amount beside a price is one that has been converted already, or it would have agreed.
    converted = kind == "amount" and not math.isnan(numbers["quantity"] * numbers["price"])
    return Position(
        name,
        kind,
        size,
        series=_text(cells.get("series")) or ("" if function else name),
        price=numbers["price"] if kind == "quantity" else math.nan,
        function=function,
        currency=currency_code(cells.get("currency")),
        fx=_text(cells.get("fx")),
        fx_rate=1.0 if converted else numbers["fx_rate"],
        date=date,
        labels={key: _text(cell) for key, cell in row.items() if key not in fields.values()},
        place=place,
        stated_in=_stated_currency(fields[kind])
        if kind in ("amount", "sensitivity", "dv01")
        else "",
    )


def _holding(numbers: Mapping[str, float], side: str, has_function: bool) -> tuple[Kind, float]:
    """Which of a row's numbers says how much is held, and that number."""
    for key in ("price", "multiplier", "fx_rate"):
        if numbers[key] <= 0 and (key == "fx_rate" or abs(numbers["quantity"]) > 0):
            raise InputError(f"Its {key} is {numbers[key]:g}, and must be above zero.")
    kinds: tuple[Kind, ...] = ("amount", "quantity", "sensitivity", "dv01")
    sizes = {key: _signed(numbers[key], side) for key in kinds if not math.isnan(numbers[key])}
    if any(sizes.values()):  # some systems write 0 in the columns that do not apply
        sizes = {key: size for key, size in sizes.items() if size}
    if "quantity" in sizes and not math.isnan(numbers["multiplier"]):
        sizes["quantity"] *= numbers["multiplier"]
    if has_function:
        if sizes.keys() - {"quantity"}:
            raise InputError("A function gives the profit itself. Only a quantity may scale it.")
        return "function", sizes.get("quantity", _signed(1.0, side))
    if not sizes:
        raise InputError("It has no amount, quantity, sensitivity or dv01.")
    if sizes.keys() == {"amount", "quantity"} and sizes["amount"]:
        if sizes["amount"] * sizes["quantity"] < 0:
            raise InputError("Its amount and its quantity differ in sign. A short one is negative.")
        worth = sizes["quantity"] * numbers["price"]
        del sizes[
            "amount" if math.isclose(worth, sizes["amount"], rel_tol=_AGREEMENT) else "quantity"
        ]
    if len(sizes) > 1 and any(sizes.values()):
        raise InputError(f"It has both {' and '.join(sizes)}. Keep the one that it is revalued by.")
    return next(iter(sizes.items()))


def _signed(size: float, side: str) -> float:
    if not side:
        return size
    if fold(side) not in _SIDES:
        raise InputError(f"Its side is {side!r}, which is neither long nor short.")
    if size < 0 < _SIDES[fold(side)]:
        raise InputError(f"Its side is {side!r}, but it holds {size:g}.")
    return _SIDES[fold(side)] * abs(size)


def _is_blank(cell: object) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return (
        cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, Real) and cell != cell)
    )


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():  # a code such as 7203, in a column with gaps
        return str(int(cell))
    return "" if _is_blank(cell) else " ".join(str(cell).split())


def _number(key: str, cell: object) -> float:
    if _is_blank(cell):
        return math.nan
    if isinstance(cell, str | bool) or not hasattr(cell, "__float__") or math.isinf(cell):
        raise InputError(f"Its {key} is {cell!r}, which is not a finite number.")
    return float(cell)


def _date(cell: object) -> pd.Timestamp | None:
    if _is_blank(cell):
        return None
    try:
        if re.match(r"\d{4}-\d\d-\d\d", str(cell)):
            return pd.Timestamp(str(cell))
    except ValueError:
        pass
    raise InputError(f"Its date is {cell!r}. Give a date, or text such as '2024-03-28'.")
