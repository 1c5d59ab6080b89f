"""A book of positions."""

import copy
import html
import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from .errors import InputError
from .frames import as_pandas
from .position import SIZES, Position, Pricer, currency_code, fields_of, read_position
from .validation import Units, as_table, check_choice, format_date
from .valuation import Valuation, fx_series, held_series, own_series
from .vocabulary import fold

Positions: TypeAlias = "Book | Mapping[str, object] | pd.Series | pd.DataFrame | Pricer"
Row: TypeAlias = tuple[str, Mapping[str, object]]  # where it stands, and its cells by header

_UNLABELLED = "(none)"
_LOCAL = ("LCY", "CCY", "LOC")  # in a header: each position's own currency
_ORDER = (
    "date",
    "series",
    *SIZES[:2],
    "price",
    *SIZES[2:],
    "function",
    "currency",
    "fx",
    "fx_rate",
)


class Book:
    """Positions, each of which makes money or loses it as the series move.

    Parameters
    ----------
    positions
        A table with a row for each position. Or a dict by name, whose values are amounts,
        functions, or dicts of a row's cells. Or one function. Or amounts by date and series.

        ==================  ==================================================================
        column              meaning
        ==================  ==================================================================
        name, series        Each stands in for the other. The series "cash" does not move.
        amount              The value held, negative if short.
        quantity, price     The same as their product. A `multiplier` may join them.
        sensitivity         The profit when the series changes by 1, in its own units.
        dv01                The loss when the series, a yield, rises by a basis point.
        function            Takes returns by scenario and series, as a DataFrame, and gives
                            each scenario's profit in the book's currency.
        currency            What the series is quoted in.
        fx, fx_rate         As `fx` and `rates` below.
        date                The day at whose close it was held.
        any other           A label, such as the desk.
        ==================  ==================================================================
    currency
        The book's own. It is needed if the positions leave it in doubt.
    fx
        By currency, the series of its returns in the book's currency. "1/USD" inverts a series,
        and "USD/JPY" divides two. Series with names such as "EURUSD" are found without it.
    rates
        By currency, what a unit is worth in the book's. With a rate, a position's figures are in
        its own currency. Without one they are in the book's, and a foreign price is refused.

    Examples
    --------
    >>> book = pr.Book({"JPM": 2e6, "BAC": -1e6, "bond": {"series": "10y", "dv01": 800}})
    >>> day = pd.DataFrame({"JPM": [-2.0], "BAC": [-3.0], "10y": [-0.05]})
    >>> book.profit(day, units="percent").round().iloc[0].to_dict()
    {'JPM': -39603.0, 'BAC': 29554.0, 'bond': 4000.0}
    """

    currency: str | None
    positions: tuple[Position, ...]

    def __init__(
        self,
        positions: Positions,
        *,
        currency: str | None = None,
        fx: Mapping[str, str] | None = None,
        rates: Mapping[str, float] | None = None,
    ) -> None:
        if isinstance(positions, Book):
            if positions.currency and currency_code(currency) not in ("", positions.currency):
                raise InputError(f"The book is in {positions.currency}, and not in {currency}.")
            currency = currency or positions.currency
            held = list(positions.positions)
            rates = {**positions._rates, **(rates or {})}
        else:
            held = _read(_rows(positions))
        # In a table an empty cell may be an oversight. A dict says only what it must.
        self._settle(held, currency, fx, rates, strict=not isinstance(positions, Mapping | Book))

    @classmethod
    def from_rows(
        cls,
        rows: Sequence[Row],
        currency: str | None = None,
        fx: Mapping[str, str] | None = None,
        rates: Mapping[str, float] | None = None,
    ) -> "Book":
        """Make a book of rows, each of which comes after the words that locate it in errors."""
        book = cls.__new__(cls)
        book._settle(_read(rows), currency, fx, rates, strict=True)
        return book

    def _settle(
        self,
        held: list[Position],
        currency: str | None,
        fx: Mapping[str, str] | None,
        rates: Mapping[str, float] | None,
        strict: bool,
    ) -> None:
        held = _with_exchange(held, fx or {}, rates or {})
        home = currency_code(currency) or _own_currency(held)
        if strict and home and any(position.currency for position in held):
            _refuse_blank_currency(held)
        self.currency = home or None
        self._rates = dict(rates or {})  # which a trade follows
        self.positions = _named_apart([_at_home(position, home) for position in held])

    def _of(self, positions: Iterable[Position]) -> "Book":
        book = copy.copy(self)
        book.positions = tuple(positions)
        return book

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def names(self) -> list[str]:
        """The positions' names. Those that share one are told apart by their labels."""
        return [position.name for position in self.positions]

    @property
    def labels(self) -> list[str]:
        """The columns that label the positions."""
        return list(dict.fromkeys(key for position in self.positions for key in position.labels))

    @property
    def changes(self) -> list[str]:
        """The series that are held by a sensitivity or a DV01, and so are changes, not returns."""
        held = (p.series for p in self.positions if p.kind in ("sensitivity", "dv01"))
        return list(dict.fromkeys(held))

    @property
    def dates(self) -> pd.DatetimeIndex:
        """The dates of the positions, if they have any."""
        return pd.DatetimeIndex(sorted({p.date for p in self.positions if p.date}), name="date")

    @property
    def table(self) -> pd.DataFrame:
        """A row for each position, from which `Book` makes this book again."""
        table = pd.DataFrame([position.row() for position in self.positions]).set_index("name")
        return table[[*(key for key in _ORDER if key in table), *self.labels]]

    def on(self, date: object) -> "Book":
        """The positions of the last date up to this one. A book without dates is itself."""
        dates = self.dates
        if dates.empty:
            return self
        day = pd.Timestamp(str(date)).tz_localize(None)
        earlier = dates[dates.tz_localize(None) <= day]
        if earlier.empty:
            raise InputError(
                f"The book has no positions by {format_date(day)}: its first are of "
                f"{format_date(dates[0])}."
            )
        last = earlier[-1]
        return self._of(position for position in self.positions if position.date == last)

    def by_date(self) -> dict[pd.Timestamp, "Book"]:
        """The book of each of its dates, in rising order. It is empty if there are none."""
        members = defaultdict(list)
        for position in self.positions:
            if position.date is not None:
                members[position.date].append(position)
        return {date: self._of(members[date]) for date in sorted(members)}

    def latest(self) -> "Book":
        """The positions of the last date. A book without dates is itself."""
        return self.on(self.dates[-1]) if len(self.dates) else self

    def labelled(self, by: str) -> list[str]:
        """Each position's label in a column, which may also be "series" or "currency"."""
        columns = ["series", "currency", *self.labels]
        if by not in columns:
            by = next((column for column in columns if fold(column) == fold(str(by))), by)
        check_choice("label", by, columns)
        return [str(position.row().get(by) or _UNLABELLED) for position in self.positions]

    def groups(self, by: str) -> dict[str, "Book"]:
        """The book of each label in a column, such as that of each desk."""
        members = defaultdict(list)
        for label, position in zip(self.labelled(by), self.positions, strict=True):
            members[label].append(position)
        return {label: self._of(positions) for label, positions in members.items()}

    def series(self, available: Collection[str]) -> list[str]:
        """Those of some series that the book needs. A position whose own are lacking is refused."""
        return held_series(self.positions, self.currency, list(available))

    def at(self, prices: Mapping[str, float] | pd.Series) -> "Book":
        """Give each quantity that lacks its price or its exchange rate those of these prices.

        `prices` holds the latest level of each series, those of the currencies included.
        """
        levels = {str(name): float(level) for name, level in prices.items()}

        def level(position: Position, series: str | None) -> float:
            if series is not None and not levels[series] > 0:
                raise position.refusal(f"The last price of {series!r} is {levels[series]:g}.")
            return 1.0 if series is None else levels[series]

        def priced(position: Position) -> Position:
            if position.kind != "quantity":
                return position
            if math.isnan(position.price):
                position = replace(position, price=level(position, own_series(position, levels)))
            if math.isnan(position.fx_rate) and position.currency != (self.currency or ""):
                over, under = fx_series(position, self.currency, levels)
                position = replace(position, fx_rate=level(position, over) / level(position, under))
            return position

        return self._of(map(priced, self.positions))

    def valuation(self, names: Sequence[str], units: Units | None, log: bool = True) -> Valuation:
        """Tie the positions to the columns of scenarios that have these names."""
        if len(self.dates) > 1:
            raise InputError("The book has positions of several dates. Choose one: book.on(date).")
        return Valuation(self.positions, self.currency, names, units, log)

    def profit(
        self, returns: pd.DataFrame | pd.Series, *, units: Units | None = None, log: bool = True
    ) -> pd.DataFrame:
        """The money that each position makes on each row of returns, such as a past day's.

        Parameters
        ----------
        returns
            By date or scenario, and series. A position is NaN where a series that it needs is.
        units, log
            "decimal" or "percent", and whether they are log returns.
        """
        table = as_table(returns)
        valuation = self.valuation(list(table.columns), units, log)
        profits = valuation.per_unit(table.to_numpy()) * valuation.sizes
        profits[:, valuation.sizes == 0] = 0  # what is not held has no gaps
        return pd.DataFrame(profits, table.index, self.names)

    def __add__(self, trade: Positions) -> "Book":
        """The book after a trade, whose positions stay apart from those held."""
        fx = {p.currency: p.fx for p in self.positions if p.fx}
        dates = self.dates
        taken = set(self.names)
        added = []
        for position in Book(trade, currency=self.currency, fx=fx, rates=self._rates).positions:
            name = position.name
            while name in taken:
                name += " (trade)"
            taken.add(name)
            added.append(replace(position, name=name, date=dates[-1] if len(dates) else None))
        return self._of([*self.positions, *added])

    def to_json(self) -> str:
        """The book as text, which `from_json` reads. A function cannot be written."""
        for position in self.positions:
            if position.function is not None:
                raise position.refusal("A function cannot be saved.")
        rows = [position.row() for position in self.positions]
        return json.dumps({"currency": self.currency, "positions": rows}, default=str)

    @classmethod
    def from_json(cls, text: str) -> "Book":
        """Undo `to_json`."""
        saved = json.loads(text)
        rows = [(f"Position {k}", row) for k, row in enumerate(saved["positions"], 1)]
        return cls.from_rows(rows, saved["currency"])

    @property
    def notes(self) -> list[str]:
        """What has been assumed of the positions."""
        abroad = [p for p in self.positions if p.currency != (self.currency or "")]
        sized = [p for p in abroad if p.kind not in ("quantity", "function")]
        codes = sorted({p.currency for p in sized if math.isnan(p.fx_rate)})
        if not codes:
            return []
        return [
            f"The positions in {', '.join(codes)} that have no fx_rate are taken to be stated in "
            f"{self.currency or 'the currency of the book'}. An fx_rate of 1 confirms that."
        ]

    def _headline(self) -> str:
        text = f"Book of {len(self)} position{'' if len(self) == 1 else 's'}"
        return f"{text}, in {self.currency}" if self.currency else text

    def _shown(self) -> pd.DataFrame:
        def written(cell: object) -> str:
            if isinstance(cell, float):
                return "" if math.isnan(cell) else f"{cell:,.10g}"
            return getattr(cell, "__name__", "function") if callable(cell) else format_date(cell)

        return self.table.map(written)

    def __repr__(self) -> str:
        table = self._shown().to_string(max_rows=60, min_rows=10)
        return "\n".join([self._headline(), table, *self.notes])

    def _repr_html_(self) -> str:
        table = self._shown().to_html(max_rows=24)
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        return f"<p><b>{html.escape(self._headline())}</b></p>{table}{notes}"


def _rows(positions: object) -> list[Row]:
    """The rows of whatever states a book."""
    if callable(positions):
        positions = {"function": positions}
    positions = as_pandas(positions, "positions")
    if isinstance(positions, pd.DataFrame):
        return _table_rows(positions)
    if not isinstance(positions, Mapping | pd.Series):
        raise InputError(
            "A book is a dict of amounts by series, a table of positions or a function, not "
            f"{type(positions).__name__}. Files go through read_book."
        )
    rows: list[Row] = []
    for number, (name, held) in enumerate(positions.items(), 1):
        if not isinstance(held, Mapping):
            held = {"function" if callable(held) else "amount": held}
        rows.append((f"Position {number}", {"name": name, **held}))
    return rows


def _table_rows(table: pd.DataFrame) -> list[Row]:
    table = table.rename(columns=str)
    if table.columns.has_duplicates:
        raise InputError(f"The column {table.columns[table.columns.duplicated()][0]!r} is twice.")
    fields = fields_of(table.columns)
    if isinstance(table.index, pd.DatetimeIndex):
        if fields.keys().isdisjoint(SIZES):  # amounts by date and series
            return [
                (f"Row {number}", {"date": date, "series": name, "amount": amount})
                for number, (date, row) in enumerate(table.iterrows(), 1)
                for name, amount in row.items()
            ]
        table = table.assign(**{fields.get("date", "date"): table.index})
    elif isinstance(table.index, pd.MultiIndex):
        table = table.reset_index()
    elif "name" not in fields and ("series" not in fields or table.index.dtype.kind == "O"):
        table = table.assign(name=table.index)
    records = table.to_dict("records")
    return [
        (f"Row {k}", {str(h): cell for h, cell in row.items()}) for k, row in enumerate(records, 1)
    ]


def _read(rows: Sequence[Row]) -> list[Position]:
    if not rows:
        raise InputError("The book has no positions.")
    fields = fields_of(dict.fromkeys(header for _, cells in rows for header in cells))
    held = [read_position(cells, fields, place) for place, cells in rows]
    if any(position.date for position in held):
        for position in held:
            if position.date is None:
                raise position.refusal("It has no date, as other positions do.")
    return held


def _with_exchange(
    held: list[Position], fx: Mapping[str, str], rates: Mapping[str, float]
) -> list[Position]:
    """Give each position the series and the rate of its currency, unless it has its own."""
    series = {position.currency: position.fx for position in held if position.fx}
    series |= {currency_code(code): str(name) for code, name in fx.items()}
    worth = {currency_code(code): rate for code, rate in rates.items()}
    for code, rate in worth.items():
        if not isinstance(rate, int | float | np.number) or not 0 < rate < math.inf:
            raise InputError(f"The rate of {code} must be a number above zero, not {rate!r}.")
    completed = []
    for position in held:
        if position.fx and not position.currency:
            raise position.refusal("It has an fx series, but no currency.")
        if position.currency in series and not position.fx:
            position = replace(position, fx=series[position.currency])
        if position.currency in worth and math.isnan(position.fx_rate):
            position = replace(position, fx_rate=float(worth[position.currency]))
        completed.append(position)
    return completed


def _refuse_blank_currency(held: list[Position]) -> None:
    for position in held:
        if not position.currency and position.function is None:
            raise position.refusal("It has no currency, as other positions do. Give it one.")


def _own_currency(held: list[Position]) -> str:
    """The book's currency is the only one without an fx series or an exchange rate."""
    foreign = {p.currency for p in held if p.fx or abs(p.fx_rate - 1) > 0}
    own = sorted({p.currency for p in held if p.function is None} - foreign)
    if len(own) > 1:
        named = ", ".join(filter(None, own))
        blank = next((p for p in held if not p.currency and p.function is None), None)
        if blank is not None:
            raise blank.refusal(
                f"It has no currency, and others are in {named}. Give it one, and pass currency= "
                "for the book's own."
            )
        raise InputError(f"The positions are in {named}. Pass currency= for the book's own.")
    return own[0] if own else ""


def _at_home(position: Position, home: str) -> Position:
    """Mark a position that is in the book's currency as such, and heed that of its column."""
    abroad = position.currency not in ("", home)
    if home and position.stated_in == home and abroad:
        return replace(position, fx_rate=1.0)
    local = position.stated_in in (position.currency, *_LOCAL)
    convertible = local and not (abroad and math.isnan(position.fx_rate))
    if home and position.stated_in not in ("", home) and not convertible:
        cure = "Give it an fx_rate." if local else "Convert the column."
        raise position.refusal(
            f"Its column is in {position.stated_in}, and the book in {home}. {cure}"
        )
    if abroad:
        return position
    if abs(position.fx_rate - 1) > 0:
        raise position.refusal(
            f"It is in the book's own currency, so its fx_rate cannot be {position.fx_rate:g}."
        )
    return replace(position, currency=home, fx="", fx_rate=math.nan)


def _named_apart(held: list[Position]) -> tuple[Position, ...]:
    """Add to a name that several positions share what tells them apart. Refuse twins."""
    namesakes = defaultdict(list)
    for number, position in enumerate(held):
        namesakes[position.date, position.name].append(number)
    for numbers in namesakes.values():
        if len(numbers) == 1:
            continue
        marks = [{"": held[k].series, " ": held[k].currency, **held[k].labels} for k in numbers]
        table = pd.DataFrame(marks).fillna("")
        table = table.loc[:, table.nunique() > 1]
        for k, row in zip(numbers, table.to_numpy(), strict=True):
            if apart := ", ".join(filter(None, row)):
                held[k] = replace(held[k], name=f"{held[k].name} ({apart})")
    seen: dict[tuple[pd.Timestamp | None, str], Position] = {}
    for position in held:
        first = seen.setdefault((position.date, position.name), position)
        if first is not position:
            raise position.refusal(
                f"The position is given twice, first in {first.place.rpartition(': ')[2]}. Add "
                "the two up, or tell them apart by a name or a label."
            )
    return tuple(held)
