"""Where the table lies among titles and footers, and which column dates it."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .dates import DateColumn, Moments, is_ordered, parse_date
from .grid import Grid, Rows, spread
from .numbers import NumberColumn
from .options import Options, listing
from .vocabulary import fold, meaning, names_a_date

_TOP = 100  # rows within which column names are looked for


@dataclass(frozen=True)
class Table:
    """The dated rows of a grid, and the rows above them that may name its columns."""

    grid: Grid
    header: list[list[str]]
    rows: Rows
    moments: Moments
    date_columns: list[int]  # the one in use comes first
    title: str = ""  # of one of several tables that stand side by side


def date_columns(grid: Grid) -> list[int]:
    """The columns that hold dates."""
    sample = np.flatnonzero(grid.filled())
    sample = sample[spread(len(sample), 120)]
    spelled, numbered = {}, {}
    for position, column in enumerate(grid.columns):
        cells = [cell for cell in column.take(sample).to_pylist() if re.search(r"\d", cell)]
        dates = [date for cell in cells if (date := parse_date(cell))]
        plain = {date for date in dates if date.form != "number"}
        if 2 * sum(date.form != "number" for date in dates) > len(cells):
            spelled[position] = len(plain)
        elif 2 * len(dates) > len(cells):
            numbered[position] = dates
    if spelled:
        # A lone date in a title does not make a column of dates.
        return [p for p, count in spelled.items() if count >= min(2, max(spelled.values()))]
    named = [p for p in numbered if any(map(names_a_date, grid.columns[p][:_TOP].to_pylist()))]
    if named or 0 not in numbered:
        return named
    above = list(takewhile(lambda cell: not parse_date(cell), grid.columns[0][:_TOP].to_pylist()))
    if above and above[-1]:
        return []
    # Unnamed numbers are dates only if they come first, run one way and fall on whole days.
    days = np.array([date.parts for date in numbered[0]]) @ (10_000, 100, 1)
    steady = is_ordered(days) and len({date.seconds for date in numbered[0]}) <= 2
    return [0] if steady and len(grid.columns) > 1 else []


def _label(grid: Grid, position: int) -> str:
    """The name above a column's dates."""
    label = ""
    for cell in grid.columns[position][:_TOP].to_pylist():
        if parse_date(cell):
            break
        if fold(cell) and not names_a_date(label):
            label = cell
    return label


def find_column(wanted: str | int, option: str, header: list[list[str]], width: int) -> int:
    """The position of the column that an option names, or numbers from 1."""
    for same in (str.strip, fold):
        for row in reversed(header):
            key = same(str(wanted))
            found = [position for position, name in enumerate(row) if same(name) == key]
            if found and key and not isinstance(wanted, int):
                return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    names = max(header, key=lambda row: sum(map(bool, row)), default=[])
    choice = f"one of {listing((repr(name) for name in names if name), 20)}, or " if names else ""
    raise InputError(f"{option}={wanted!r} is no column. Pass {choice}a number from 1 to {width}.")


def find_tables(grid: Grid, options: Options) -> list[Table]:
    """The grid's table, or its tables where several stand side by side, each with its dates."""
    found = date_columns(grid)
    if options.date is not None:
        top = [grid.row(row) for row in range(min(_TOP, len(grid.lengths)))]
        header = [row for row in top if not any(map(parse_date, row))]
        chosen = find_column(options.date, "date", header, len(grid.columns))
        return [_table(grid, [chosen, *(p for p in found if p != chosen)], options)]
    if not found:
        raise InputError(
            "No column of dates was found. Dates must run down a column, beside the figures; "
            "name it with date=, or pass separator= if the columns were not told apart."
        )
    if len(found) == 1:
        return [_table(grid, found, options)]
    labels = [_label(grid, position) for position in found]
    alike = len({re.sub(r"\d", "", fold(label)) for label in labels}) == 1
    spans = list(pairwise([*found, len(grid.columns)]))
    widths = [stop - start for start, stop in spans]
    if alike and min(widths) > 1 and (labels[0] or max(widths) - min(widths) <= 1):
        tables = [_table(grid.part(start, stop), [0], options) for start, stop in spans]
        return [replace(table, title=_title(table, n)) for n, table in enumerate(tables, 1)]
    return [_agreed_table(grid, found, labels, options)]


def _title(table: Table, number: int) -> str:
    cells = (cell for row in reversed(table.header[:-1]) for cell in row)
    return next(filter(None, cells), f"table {number}")


def _agreed_table(grid: Grid, found: list[int], labels: list[str], options: Options) -> Table:
    """Columns of dates may say the same in two calendars; otherwise one must be chosen."""
    tables, errors = [], []
    for position in found:
        trial = replace(options, notes=[])
        try:
            order = [position, *(p for p in found if p != position)]
            tables.append((_table(grid, order, trial), trial.notes))
        except InputError as error:
            errors.append(error)
    named = [p for p, label in zip(found, labels, strict=True) if meaning(label) == "date"]
    days = [table.moments.astype("datetime64[D]") for table, _ in tables]
    if len(named) == 1 and (errors or not all(np.array_equal(days[0], d) for d in days)):
        return _table(grid, [*named, *(p for p in found if p not in named)], options)
    if not tables:
        raise errors[0]
    if not all(np.array_equal(days[0], other) for other in days):
        names = listing(
            repr(label) if label else p + 1 for p, label in zip(found, labels, strict=True)
        )
        raise InputError(f"The columns {names} hold different dates. Choose one with date=.")
    options.notes.extend(tables[0][1])
    return tables[0][0]


def _table(grid: Grid, dating: list[int], options: Options) -> Table:
    dates = DateColumn.of(grid.columns[dating[0]])
    dated, reach = dates.dated(), grid.filled()
    rows = np.flatnonzero(dated)
    figures = [
        position
        for position, column in enumerate(grid.columns)
        if position not in dating and _are_figures(column.take(rows[spread(len(rows))]))
    ]
    if not figures:
        raise InputError(
            "No column of numbers was found beside the dates. Check the file, and pass "
            "separator= or date= if the columns were mistaken."
        )
    # A date above the column names belongs to the title; one beneath them, to the table.
    first = next(int(row) for row in rows if _numbers_in(grid, int(row), figures).any())
    while first and (dated[first - 1] or not reach[first - 1]):
        first -= 1
    rows = rows[rows >= first]
    undated = np.flatnonzero(~dated & (reach > 0))
    header = _header(grid, range(max(first - _TOP, 0), first), dating[0], figures, options)
    later = [row for row in undated[undated > first] if _is_header(grid, row, figures)]
    start, stop, header = _choose_block(grid, header, later, dates, figures, options)
    rows = rows[(rows > start) & (rows < stop)]
    if not rows.size:
        raise InputError(f"table={options.table} has no dated rows. Choose another.")
    for row in undated[(undated > max(start, first)) & (undated < stop)]:
        if _numbers_in(grid, row, figures).any() and row not in later:
            _leave_out(grid, row, dating[0], row < rows[-1], options)
    names = _aligned(grid, header, rows, reach, dating[0], options)
    return Table(grid, names, rows, dates.moments(rows, options), dating)


def _are_figures(cells: pa.Array) -> bool:
    return bool(NumberColumn(cells, []).numeric.any())


def _cells_in(grid: Grid, row: int, positions: list[int]) -> NumberColumn:
    return NumberColumn(pa.array([grid.columns[p][int(row)].as_py() for p in positions]), [])


def _numbers_in(grid: Grid, row: int, positions: list[int]) -> np.ndarray:
    return _cells_in(grid, row, positions).numeric


def _is_header(grid: Grid, row: int, figures: list[int]) -> bool:
    cells = _cells_in(grid, row, figures)
    return bool((cells.present & ~cells.numeric).all())


def _header(grid: Grid, above: range, date: int, figures: list[int], options: Options) -> list[int]:
    """The rows that may name the columns: those above the figures, back to a blank row."""
    header: list[int] = []
    named = False
    for row in reversed(above):
        cells = grid.row(row)
        if named and not any(cells):
            break
        # Names may be numbers, as on Asian exchanges, but not fractions, nor under other names.
        if not named and _numbers_in(grid, row, figures).any() and not _is_label(cells[date]):
            fractions = any(re.search(r"\d[.,]\d", cells[position]) for position in figures)
            under_names = row > 0 and _is_label(grid.row(row - 1)[date])
            if fractions or under_names or re.match(r"\d", cells[date]):
                _leave_out(grid, row, date, False, options)
                continue
        if any(cells) and not parse_date(cells[date]):
            header.insert(0, row)
            named = named or any(cells[position] for position in figures)
    return header


def _is_label(cell: str) -> bool:
    return names_a_date(cell) or meaning(cell) in ("symbol", "name")


def _no_date(row: int, text: str) -> InputError:
    problem = f"{text!r} is not a date" if text else "there are figures but no date"
    return InputError(f"Row {row + 1}: {problem}. Correct the row, or remove it.")


def _leave_out(grid: Grid, row: int, date: int, inside: bool, options: Options) -> None:
    """Deal with a row that has figures but no date."""
    cells = grid.row(row)
    if any(meaning(cell) == "summary" for cell in cells):
        return
    if inside or re.match(r"\d", cells[date]):
        raise _no_date(row, cells[date])
    options.notes.append(f"Row {row + 1} has figures but no date, and was left out.")


def _choose_block(
    grid: Grid,
    header: list[int],
    later: list[int],
    dates: DateColumn,
    figures: list[int],
    options: Options,
) -> tuple[int, int, list[int]]:
    """The bounds and header of the table to read, where further headers follow the first."""
    end = len(grid.lengths)
    # Text with no figures beneath it is a footer.
    starts = [
        row
        for row, following in pairwise([*later, end])
        if any(_numbers_in(grid, below, figures).any() for below in range(row + 1, following))
    ]
    bounds = list(pairwise([-1, *starts, end]))
    if options.table is not None:
        if str(options.table) not in map(str, range(1, len(bounds) + 1)):
            raise InputError(f"table={options.table!r} must be a number from 1 to {len(bounds)}.")
        start, stop = bounds[int(options.table) - 1]
        return start, stop, header if start < 0 else [start]
    if starts:
        dated = dates.dated()
        days = [set(dates.codes[a + 1 : b][dated[a + 1 : b]]) for a, b in bounds]
        # The same names above new dates are only a new page.
        paged = all(days) and all(grid.row(row) in map(grid.row, header) for row in starts)
        if not paged or any(2 * len(a & b) > len(b) for a, b in pairwise(days)):
            raise InputError(
                f"The file holds {len(bounds)} tables, the second from row {starts[0] + 1}. "
                "Choose one with table=1, table=2 and so on."
            )
    return -1, end, header


def _aligned(
    grid: Grid, above: list[int], rows: Rows, reach: Rows, date: int, options: Options
) -> list[list[str]]:
    """The header, once each row is known to have its cells: a stray separator shifts the rest."""
    header = [grid.row(row) for row in above]
    if grid.separator is None:
        return header
    lengths = grid.lengths[rows]
    usual = int(np.bincount(lengths).argmax())
    width = int(grid.lengths[above].max(initial=0))
    if width == usual - 1 > 0 and (lengths == usual).all():
        unnamed_first = date == 0 and not any(names_a_date(row[0]) for row in header)
        if (reach[rows] == usual).any() and (
            unnamed_first or (date > 0 and names_a_date(header[-1][date - 1]))
        ):
            return [["", *row[:-1]] for row in header]  # R writes no name above its row names
    if width < 2:
        width = usual
    for row in rows[reach[rows] > width][:1]:
        raise InputError(
            f"Row {row + 1} has {reach[row]} cells where {width} were expected. If its numbers "
            f"contain {grid.separator!r}, put them in quotes or save with another separator."
        )
    needed = min(width, int(reach[rows].max()))
    short = rows[(lengths < needed) & (reach[rows] > date + 1)]
    if short.size:
        problem = f"Row {short[0] + 1} has {grid.lengths[short[0]]} of {needed} cells"
        if short[0] == rows[-1] or grid.separator == " ":
            raise InputError(f"{problem}, as in a file that is cut off. Complete it, or remove it.")
        options.notes.append(f"{problem}. In such rows the last columns were taken as missing.")
    return header
