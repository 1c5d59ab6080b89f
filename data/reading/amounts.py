"""Files of amounts, such as debts: a list by name, or a table by date and name."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError, listing
from ..vocabulary import fold, meaning, words
from .dates import DateColumn
from .files import files_at, read_sheets
from .grid import STORED, Grid, Rows
from .numbers import Floats, NumberColumn, to_numbers
from .options import Options, as_texts, warn_of_notes
from .panel import read_panel
from .tables import date_columns, upright

_NO_LIST = "No row has both a name and an amount. Check the file, or separator=."


def read_amounts(
    path: str | os.PathLike[str],
    names: Collection[str] = (),
    *,
    column: str | None = None,
    date_order: str | None = None,
    calendar: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read amounts by date and name. A list without dates gives one row, dated NaT.

    Parameters
    ----------
    path
        A file in any format and dialect that `read_returns` reads.
    names
        The names that are expected. They show which column holds the names, even if they are
        numbers. Other names are read too.
    column
        A word in the header of the column to read, where a list has several columns of numbers.
    date_order, calendar, decimal, missing, separator, encoding, sheet
        As for `read_returns`.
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
    file = Path(path).expanduser()
    files = [data for _, data in files_at(file, options)]
    amounts = None
    if len(files) == 1:
        try:
            if grid := _undated_grid(files[0], names, options):
                amounts = _read_list(grid, names, column, options)
        except InputError as error:
            raise InputError(f"{file}: {error}") from error.__cause__
    if amounts is None:
        amounts = read_panel([file], options)[0]
    warn_of_notes(options)
    return amounts


def _undated_grid(data: bytes, names: Collection[str], options: Options) -> Grid | None:
    """The sheet that holds a list. None if the file holds a table by date."""
    sheets = {name: grid for name, grid in read_sheets(data, options).items() if grid.columns[1:]}
    if any(_is_dated(upright(grid), names) for grid in sheets.values()):
        return None
    if not sheets:
        raise InputError(_NO_LIST)
    named = {name: grid for name, grid in sheets.items() if _known(grid, names).any()}
    if len(choice := named or sheets) > 1:
        raise InputError(
            f"Several sheets may hold the amounts: {listing(map(repr, choice))}. Keep one."
        )
    (grid,) = choice.values()
    known = _known(grid, names)
    if known.sum(axis=0).max() > known.sum(axis=1).max():  # the names run across the top
        return grid.turned(np.flatnonzero(grid.reach))
    return grid


def _texts(cells: pa.Array) -> list[str]:
    """Cells as names. A workbook stores a name such as 7203 as a number."""
    return [cell.removesuffix(f".0{STORED}") for cell in cells.to_pylist()]


def _known(grid: Grid, names: Collection[str]) -> np.ndarray:
    """By column and row, whether a cell holds one of the names."""
    expected = set(names)
    return np.array([[text in expected for text in _texts(cells)] for cells in grid.columns])


def _is_dated(grid: Grid, names: Collection[str]) -> bool:
    """Whether there are dates with figures beside them, and not only in a title."""
    for position in date_columns(grid):
        rows = np.flatnonzero(DateColumn.of(grid, position).dated())
        if not set(names).isdisjoint(_texts(grid.columns[position].take(rows))):
            continue  # names such as 10107 pass for a spreadsheet's dates
        others = (cells for other, cells in enumerate(grid.columns) if other != position)
        if any(NumberColumn(cells.take(rows), []).numeric.any() for cells in others):
            return True
    return False


def _read_list(
    grid: Grid, names: Collection[str], column: str | None, options: Options
) -> pd.DataFrame:
    columns = [NumberColumn(cells, options.missing) for cells in grid.columns]
    numeric = np.array([each.numeric for each in columns])
    wordy = np.array([each.present for each in columns]) & ~numeric
    known = _known(grid, names)
    if len(names) and not known.any():
        raise InputError("It has no dates, and none of the names that were expected.")
    # Without names to go by, they are the first column with words beside numbers.
    likely = known if len(names) else wordy & numeric.any(axis=0)
    naming = int(likely.sum(axis=1).argmax())
    labels = _texts(grid.columns[naming])
    numeric[naming] = False

    # The list runs from beneath its header to its last amount. Titles and footers lie outside.
    entries = np.flatnonzero(likely[naming])
    if not entries.size or not numeric[:, entries[0] :].any():
        raise InputError(_NO_LIST)
    figures = np.flatnonzero(numeric[:, entries[0] :].any(axis=1))
    above = np.flatnonzero(wordy[figures, : entries[0]].any(axis=0))
    header = grid.row(int(above[-1])) if above.size else [""] * len(columns)
    rows = np.flatnonzero(numeric.any(axis=0) | known[naming])
    inside = np.arange(entries[0], rows[-1])
    rows = np.union1d(rows, inside[wordy[figures][:, inside].any(axis=0)])
    rows = rows[rows > above.max(initial=-1)]
    totals = [meaning(labels[row]) == "summary" and labels[row] not in names for row in rows]
    repeated_headers = [grid.row(row) == header for row in rows.tolist()]
    rows = rows[~(np.array(totals) | repeated_headers)]

    beside = [int(p) for p in figures if numeric[p, rows].any()]
    position = _amount_column(grid, rows, naming, beside, header, column)
    values = _amounts(grid, rows, position, header[position], options)
    amounts: dict[str, float] = {}
    for row, value in zip(rows, values, strict=True):
        if labels[row] in amounts:
            raise InputError(f"It names {labels[row]!r} twice, the second time in row {row + 1}.")
        if labels[row]:
            amounts[labels[row]] = value
        else:
            options.notes.append(f"Row {row + 1} has an amount but no name, and was left out.")
    return pd.DataFrame(amounts, pd.DatetimeIndex([None], name="date"))


def _amount_column(
    grid: Grid, rows: Rows, naming: int, figures: list[int], header: list[str], word: str | None
) -> int:
    """Choose among the columns of numbers. Those before the names may count the rows."""
    figures = [position for position in figures if position > naming] or figures
    if not figures:
        raise InputError(_NO_LIST)
    for position in figures[1:]:
        if not header[position]:
            row = next(row for row in rows if grid.row(row)[position])
            line = (grid.separator or ", ").join(grid.row(row)[: grid.reach[row]])
            raise InputError(
                f"Row {row + 1}: {line!r} is not a name and one plain number. If a separator "
                "splits the number, put it in quotes."
            )
    if len(figures) > 1 and word is not None:
        figures = [p for p in figures if fold(word) in words(header[p])] or figures
    if len(figures) > 1:
        found = listing(repr(header[position]) for position in figures)
        raise InputError(f"It is not clear which of {found} holds the amounts. Keep one.")
    return figures[0]


def _amounts(grid: Grid, rows: Rows, position: int, label: str, options: Options) -> Floats:
    cells = NumberColumn(grid.columns[position].take(rows), options.missing)
    # Spreadsheets separate cells by commas only where the decimal mark is a point.
    mark = "." if grid.separator == "," else None
    values = to_numbers(cells, label or f"column {position + 1}", rows, mark, options)
    if mark and not options.decimal and not any(cells.evidence().values()):
        for at in np.flatnonzero(np.abs(values) > np.abs(cells.read(",")))[:1]:
            options.notes.append(
                f"Row {rows[at] + 1}: {cells.cells[int(at)].as_py()!r} was read as "
                f'{values[at]:.15g}. If its comma is a decimal mark, pass decimal=",".'
            )
    return values
