"""Files of positions: a header, and a row for each position beneath it."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..book import Book, Row
from ..errors import InputError, listing
from ..position import NUMBERS, SIZES, fields_of
from ..vocabulary import meaning, words
from .dates import DateColumn
from .files import files_at, read_sheets
from .grid import STORED, Grid, Rows
from .numbers import Floats, NumberColumn, to_numbers
from .options import Options, as_texts, warn_of_notes

_TOP = 100  # rows within which the header is looked for
_SEPARATORS = (";", "\t", ",", "|")
_TOTALS = {"total", "totals", "subtotal", "sum"}
_NO_HEADER = (
    "No row names the columns. A file of positions needs a header with series (or name), and with "
    "amount, quantity, sensitivity or dv01."
)


def read_book(
    path: str | os.PathLike[str],
    *,
    currency: str | None = None,
    fx: Mapping[str, str] | None = None,
    rates: Mapping[str, float] | None = None,
    date_order: str | None = None,
    calendar: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Book:
    """Read a file of positions. An error names the row that causes it.

    Parameters
    ----------
    path
        A file in any format and dialect that `read_returns` reads, with the columns of `Book`.
        Titles, empty rows and rows of totals are skipped.
    currency, fx, rates
        As for `Book`.
    date_order, calendar, decimal, missing, separator, encoding, sheet
        As for `read_returns`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "positions.csv")
    ...     _ = file.write_text("Ticker;Market value;Desk\\nJPM;1.500,50;banks\\nXOM;(800);oil")
    ...     pr.read_book(file).table["amount"].to_dict()
    {'JPM': 1500.5, 'XOM': -800.0}
    """
    options = Options(
        kind="values",
        date_order=date_order,
        calendar=calendar,
        decimal=decimal,
        missing=as_texts(missing),
        separator=separator,
        encoding=encoding,
        sheet=sheet,
    )
    rows: list[Row] = []
    for file, data in files_at(Path(path).expanduser(), options):
        try:
            found = _rows(*_table(data, options), options)
        except InputError as error:
            raise InputError(f"{file}: {error}") from error.__cause__
        rows += [(f"{file}: {place}", cells) for place, cells in found]
    book = Book.from_rows(rows, currency, fx, rates)
    warn_of_notes(options)
    return book


def _table(data: bytes, options: Options) -> tuple[Grid, int]:
    """The sheet that holds the positions, and the row of its header."""
    # Without dates to go by, the reader may choose a separator that does not split the header.
    for separator in [options.separator] if options.separator else [None, *_SEPARATORS]:
        sheets = read_sheets(data, replace(options, separator=separator))
        headers = {name: _header(grid) for name, grid in sheets.items()}
        found = {name: row for name, row in headers.items() if row is not None}
        if len(found) > 1:
            raise InputError(
                f"Several sheets hold positions: {listing(map(repr, found))}. Pass sheet=."
            )
        for name, row in found.items():
            return sheets[name], row
    raise InputError(_NO_HEADER)


def _header(grid: Grid) -> int | None:
    for row in range(min(_TOP, len(grid.lengths))):
        fields = fields_of(dict.fromkeys(grid.row(row))).keys()
        if fields & {"name", "series"} and fields & set(SIZES):
            return row
    return None


def _texts(grid: Grid, column: int, rows: Rows) -> list[str]:
    """Cells as text. A workbook stores a name such as 7203 as a number."""
    texts = grid.columns[column].take(rows).to_pylist()
    stored = NumberColumn(grid.columns[column].take(rows), []).numeric
    return [
        text.removesuffix(STORED).removesuffix(".0") if number and text.endswith(STORED) else text
        for text, number in zip(texts, stored, strict=True)
    ]


def _rows(grid: Grid, top: int, options: Options) -> list[Row]:
    header = [" ".join(cell.split()) for cell in grid.row(top)]
    named = [cell for cell in header if cell]
    if len(set(named)) < len(named):
        twice = next(cell for cell in named if named.count(cell) > 1)
        raise InputError(f"Row {top + 1} names the column {twice!r} twice. Keep one.")
    columns = {key: header.index(name) for key, name in fields_of(named).items()}
    rows = _position_rows(grid, top, columns, options)
    for row in rows[grid.reach[rows] > grid.reach[top]][:1]:
        raise InputError(
            f"Row {row + 1} has more cells than the header. If a separator splits a number or a "
            "name, put it in quotes."
        )
    cells: dict[str, Sequence[object]] = {
        name: _texts(grid, column, rows)
        for column, name in enumerate(header)
        if name and meaning(name) != "counter"
    }
    numeric = {header[column]: column for key, column in columns.items() if key in NUMBERS}
    cells |= {name: x.tolist() for name, x in _numbers(grid, rows, numeric, options).items()}
    if "date" in columns:
        cells[header[columns["date"]]] = _dates(grid, columns["date"], rows, options)
    if grid.guessed_encoding and not all(str(x).isascii() for each in cells.values() for x in each):
        options.notes.append(
            f"The text was read as {grid.guessed_encoding}. If names look wrong, pass encoding=."
        )
    return [
        (f"Row {row + 1}", {name: column[k] for name, column in cells.items()})
        for k, row in enumerate(rows.tolist())
    ]


def _position_rows(grid: Grid, top: int, columns: Mapping[str, int], options: Options) -> Rows:
    """The rows beneath the header, but for empty ones, totals, repeated headers and remarks."""
    below = top + 1 + np.flatnonzero(grid.reach[top + 1 :])
    cells = [grid.columns[columns[key]].take(below) for key in SIZES if key in columns]
    sized = np.any([NumberColumn(column, []).numeric for column in cells], axis=0)
    if not sized.any():
        raise InputError(f"No row beneath the header, row {top + 1}, has a number to hold.")
    last = below[sized][-1]
    header = grid.row(top)
    naming = columns["series"] if "series" in columns else columns["name"]
    numbers = [columns[key] for key in (*NUMBERS, "date") if key in columns]
    lines = zip(*(column.take(below).to_pylist() for column in grid.columns), strict=True)
    kept = []
    for row, line in zip(below.tolist(), lines, strict=True):
        filled = [cell for cell in line if cell]
        texts = [cell for column, cell in enumerate(line) if cell and column not in numbers]
        if list(line) == header or filled[0].startswith("#"):
            continue
        if _is_total(line[naming], texts if line[naming] else filled):
            if line[naming].isupper() and row < last:
                options.notes.append(f"Row {row + 1}, {line[naming]!r}, was left out as a total.")
        elif row > last and not re.fullmatch(r"\S*[^\s:]", line[naming]):
            continue  # a footer, unless it has one word where the series stand
        elif len(filled) == len(texts) == 1 and sum(map(bool, header)) > 2:
            options.notes.append(f"Row {row + 1} holds only {filled[0]!r}, and was left out.")
        else:
            kept.append(row)
    return np.array(kept, np.int64)


def _is_total(series: str, texts: list[str]) -> bool:
    """Whether a row sums others up. A firm may be called Total, but then its row says more."""

    def says_total(text: str) -> bool:
        return meaning(text) == "summary" or not _TOTALS.isdisjoint(words(text))

    if not series:
        return any(map(says_total, texts))
    # MAX and MIN are tickers too.
    return len(texts) == 1 and says_total(series) and series not in ("MAX", "MIN", "SUM")


def _numbers(
    grid: Grid, rows: Rows, columns: Mapping[str, int], options: Options
) -> dict[str, Floats]:
    """The columns of numbers by header. One that hides its decimal mark follows the rest."""
    cells = {
        name: NumberColumn(grid.columns[k].take(rows), options.missing)
        for name, k in columns.items()
    }
    marks = {mark for column in cells.values() for mark, n in column.evidence().items() if n}
    # Spreadsheets separate cells by commas only where the decimal mark is a point.
    mark = marks.pop() if len(marks) == 1 else "." if grid.separator == "," else None
    for name, column in cells.items():
        for row, text in zip(rows, column.cells.to_pylist(), strict=True):
            if text.endswith("%"):
                raise InputError(
                    f"Row {row + 1}, column {name!r}: {text!r} is a share, not a size."
                )
    return {name: to_numbers(column, name, rows, mark, options) for name, column in cells.items()}


def _dates(grid: Grid, position: int, rows: Rows, options: Options) -> list[pd.Timestamp]:
    column = DateColumn.of(grid, position)
    for row in rows[~column.dated()[rows]][:1]:
        text = grid.row(row)[position]
        fault = f"{text!r} is no date" if text else "It has no date"
        raise InputError(f"Row {row + 1}: {fault}. Correct it, or remove it if it is no position.")
    return list(pd.DatetimeIndex(column.moments(rows, options)))
