"""Read the book of a report, and tie it to the series of the price files."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ...data.book import Book
from ...data.errors import DataWarning, InputError
from ...data.position import Position
from ...data.reading.options import Options
from ...data.reading.positions import read_book
from ...data.validation import check_choice, format_date
from ...data.vocabulary import fold
from .limits import FLAGS
from .request import Request, split_list

_BASIS_POINTS = {"decimals": 10_000, "percent": 100, "basis points": 1}
# A yield's moves in a period, in the units of the file, lie between these if it is in percent.
_QUIETEST = 0.003
_WILDEST = 0.7
# In basis points: the highest level in its history lies between these.
_LOWEST_PEAK = 30
_HIGHEST_PEAK = 6000


@dataclass(frozen=True)
class TiedBook:
    """A report's book, tied to the series of the price files.

    Attributes
    ----------
    stated
        The positions as the file has them, at the last prices.
    book
        The positions with each DV01 as a sensitivity, in the units of its yield.
    series
        The series that the book needs, exchange rates included.
    yield_units
        What each series that is held by a DV01 was taken to be in.
    by
        The column that names the desks, if there is one.
    """

    stated: Book
    book: Book
    series: list[str]
    yield_units: dict[str, str]
    by: str | None

    @property
    def group(self) -> str:
        """What a group of that column is called."""
        return (self.by or "desk").lower()


def _fx_series(items: list[str]) -> dict[str, str]:
    pairs = [item.partition("=") for item in split_list(items)]
    for code, named, series in pairs:
        if not (code.strip() and series.strip()):
            raise InputError(
                f"Cannot read --fx {code + named + series!r}. Write --fx EUR=EURUSD, or "
                "--fx JPY=1/USDJPY for the inverse of a series."
            )
    return {code.strip(): series.strip() for code, _, series in pairs}


def read_positions(request: Request, options: Options) -> Book:
    """The book's latest positions, or those of --end. Its file may have a dialect of its own."""
    assert request.book is not None
    asked: dict[str, Any] = {"currency": request.currency, "fx": _fx_series(request.fx)}
    dialect = ("date_order", "calendar", "decimal", "separator", "encoding")
    given = {name: value for name in dialect if (value := getattr(options, name))}
    try:
        book = read_book(request.book, **asked)
    except InputError:  # the flags for the prices may settle what this file leaves in doubt
        if not given:
            raise
        book = read_book(request.book, **asked, **given)
    if request.end is not None:
        return book.on(pd.Period(request.end).end_time.floor("s"))
    return book.latest()


def _desks(book: Book, request: Request) -> str | None:
    """The column of the desks, of which every limit must name one."""
    by = request.by or next((label for label in book.labels if fold(label) == "desk"), None)
    desks = [] if by is None else list(dict.fromkeys(book.labelled(by)))
    for limit in request.limits:
        if limit.desk is not None and by is None:
            raise InputError(
                f"{FLAGS[limit.measure]} names the desk {limit.desk!r}, and the book has no column "
                '"desk". Add one, or name another with --by.'
            )
        if limit.desk is not None:
            check_choice(f"desk in {FLAGS[limit.measure]}", limit.desk, desks)
    return by


def _yield_units(position: Position, figures: pd.Series, levels: bool) -> str:
    """Whether a yield is in decimals, percent or basis points, which are a hundredfold apart.

    Its moves tell, and its level must agree.
    """
    figures = figures.dropna()
    move = (figures.diff() if levels else figures).std()
    units = "decimals" if move < _QUIETEST else "basis points" if move > _WILDEST else "percent"
    highest = figures.abs().max() * _BASIS_POINTS[units]
    if levels and not _LOWEST_PEAK <= highest <= _HIGHEST_PEAK:
        raise position.refusal(
            f"It is not clear whether {position.series!r} is in percent, in decimals or in basis "
            "points. In place of the dv01, give a sensitivity: the profit when it rises by 1."
        )
    return units


def _warn_of_old_positions(book: Book, last: pd.Timestamp) -> None:
    if len(book.dates) and book.dates[-1].tz_localize(None).normalize() < last.normalize():
        message = (
            f"The positions are of {format_date(book.dates[-1])}, and the prices run to "
            f"{format_date(last)}. The report takes those positions to be held still."
        )
        warnings.warn(message, DataWarning, stacklevel=2)


def _with_sensitivities(book: Book, yield_units: dict[str, str]) -> Book:
    if not yield_units:
        return book
    rows = []
    for position in book.positions:
        if position.kind == "dv01":
            size = -position.size * _BASIS_POINTS[yield_units[position.series]]
            position = replace(position, kind="sensitivity", size=size)
        rows.append((position.place, position.row()))
    return Book.from_rows(rows, book.currency)


def tied(book: Book, figures: pd.DataFrame, request: Request, options: Options) -> TiedBook:
    """Check a book against the figures of the files, and value its quantities at the last."""
    series = book.series(list(figures.columns))
    if not series:
        raise InputError("The book holds only cash in its own currency, which has no risk.")
    for position in book.positions:
        if position.has_value and position.series in book.changes:
            raise position.refusal(
                f"It holds {position.series!r} as a price, and another row holds it as a rate."
            )
        if position.has_value and options.kind == "rates" and position.series in series:
            raise position.refusal(
                "Under --kind rates it needs a sensitivity or a dv01. For a file with both prices "
                "and yields, leave --kind out."
            )
    levels = options.kind != "returns"
    if levels:
        book = book.at(figures[series].ffill().iloc[-1])
    _warn_of_old_positions(book, figures.index[-1])
    by_dv01 = {held.series: held for held in book.positions if held.kind == "dv01"}
    units = {name: _yield_units(held, figures[name], levels) for name, held in by_dv01.items()}
    return TiedBook(book, _with_sensitivities(book, units), series, units, _desks(book, request))
