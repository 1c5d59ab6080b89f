"""Where the table lies among titles and footers, and which column dates it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ..errors import InputError, listing
from ..vocabulary import fold, meaning, names_a_date, words
from .dates import IN_UTC, DateColumn, Moments, Spelling, is_ordered, parse_date, parse_dates
from .grid import Grid, Rows, spread
from .numbers import NumberColumn
from .options import Options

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
    sample = np.flatnonzero(grid.reach)
    sample = sample[spread(len(sample), 120)]
    spelled = {}
    numbered = {}
    unix = []
    in_utc = True
    for position, column in enumerate(grid.columns):
        cells = [cell for cell in column.take(sample).to_pylist() if re.search(r"\d", cell)]
        dates = [date for date in parse_dates(cells) if date]
        plain = {date for date in dates if date.form != "number"}
        if 2 * sum(date.form != "number" for date in dates) > len(cells):
            spelled[position] = len(plain)
            in_utc = in_utc and any(map(IN_UTC.search, cells))
        elif 2 * len(dates) > len(cells):
            numbered[position] = dates
            if _are_unix_times(cells, dates, column[:_TOP].to_pylist()):
                unix.append(position)
    named = [p for p in numbered if any(map(names_a_date, grid.columns[p][:_TOP].to_pylist()))]
    if spelled:
        # A lone date in a title does not make a column of dates.
        found = [p for p, count in spelled.items() if count >= min(2, max(spelled.values()))]
        return sorted(found + named) if in_utc else found  # a serial may give the local day
    if named or unix or 0 not in numbered:
        return named or unix
    above = list(takewhile(lambda cell: not parse_date(cell), grid.columns[0][:_TOP].to_pylist()))
    if above and above[-1]:
        return []
    # Unnamed numbers are dates only if they come first, run one way and fall on whole days.
    days = np.array([date.parts for date in numbered[0]]) @ (10_000, 100, 1)
    steady = is_ordered(days) and len({date.seconds for date in numbered[0]}) <= 2
    return [0] if steady and len(grid.columns) > 1 else []


def _are_unix_times(cells: list[str], dates: list[Spelling], top: list[str]) -> bool:
    """Whether large numbers are times, by their name or their steps, and not volumes or sizes."""
    if 2 * sum(bool(re.match(r"\d{9}", cell)) for cell in cells) <= len(cells):
        return False
    if any({"time", "ts", "epoch", "unix"} & {*words(cell)} or "Time" in cell for cell in top):
        return True
    # A bar opens on the minute, and closes just before one.
    on_the_minute = all(date.seconds % 60 in (0, 59) for date in dates)
    days = np.array([date.parts for date in dates]) @ (10_000, 100, 1)
    return on_the_minute and len(set(dates)) > 2 and (is_ordered(days) or len(set(dates)) > 20)


def upright(grid: Grid) -> Grid:
    """The grid, turned if its dates run across the top."""
    for row in range(min(_TOP, len(grid.lengths))):
        cells = grid.row(row)
        dates = parse_dates(cells)
        dated = [position for position, date in enumerate(dates) if date]
        spelled = any(date and date.form != "number" for date in dates)
        if len(dated) < 2 or not (spelled or any(map(names_a_date, cells[: dated[0]]))):
            continue
        numbers = sum(bool(re.search(r"\d", cell)) for cell in cells[dated[0] :])
        if 10 * len(dated) < 9 * numbers or dated_rows(grid) > 1:
            break
        for long in np.flatnonzero(grid.reach[row:] > grid.reach[row])[:1]:
            raise InputError(f"Row {row + long + 1} has more cells than there are dates. Mend it.")
        return grid.turned(row + np.flatnonzero(grid.reach[row:] > dated[0]))
    return grid


def dated_rows(grid: Grid) -> int:
    """The most dates that any column of dates holds."""
    return int(max((DateColumn.of(grid, p).dated().sum() for p in date_columns(grid)), default=0))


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
    if not found and _only_names(grid):
        raise InputError("The file has a header, but no rows. Export it again, for other dates.")
    if options.date is not None:
        top = [grid.row(row) for row in range(min(_TOP, len(grid.lengths)))]
        header = [row for row in top if not any(map(parse_date, row))]
        chosen = find_column(options.date, "date", header, len(grid.columns))
        if not DateColumn.of(grid, chosen).dated().any():
            _refuse_unreadable_dates(grid, [chosen])
        return [_table(grid, [chosen, *(p for p in found if p != chosen)], options)]
    if not found:
        _refuse_unreadable_dates(grid, range(len(grid.columns)))
        raise InputError(
            "No column of dates was found. Name it with date=, or pass separator= if the columns "
            "were not told apart."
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
    best = _trading_days(grid, dict(zip(found, labels, strict=True)), options)
    return [_table(grid, [best, *(p for p in found if p != best)], options)]


def _refuse_unreadable_dates(grid: Grid, positions: Iterable[int]) -> None:
    """Name a column that seems to hold dates in a form that is not known, if there is one."""
    if len(grid.columns) < 2:  # the columns were not told apart
        return
    rows = np.flatnonzero(grid.reach > 1)[:_TOP]
    for position in positions:
        cells = grid.columns[position].take(rows)
        texts = cells.to_pylist()
        with_digits = np.array([bool(re.search(r"\d", text)) for text in texts], bool)
        named = any(map(names_a_date, texts))
        unread = with_digits if named else with_digits & ~NumberColumn(cells, []).numeric
        if 2 * unread.sum() >= len(rows) > 0:
            at = int(np.flatnonzero(unread)[0])
            raise InputError(
                f"Row {rows[at] + 1}, column {position + 1}: {texts[at]!r} cannot be read as a "
                "date, and no column of dates was found. Write the dates in a form such as "
                "2025-03-31, or pass separator= if the columns were not told apart."
            )


def _only_names(grid: Grid) -> bool:
    rows = np.flatnonzero(grid.reach)
    if not 0 < len(rows) <= _TOP:
        return False
    last = grid.row(rows[-1])
    figures = _kinds_of(grid, rows, list(range(len(last))))[0].any()
    return any(map(names_a_date, last)) or (len(rows) == 1 and len(last) > 1 and not figures)


def _title(table: Table, number: int) -> str:
    cells = (cell for row in reversed(table.header[:-1]) for cell in row)
    return next(filter(None, cells), f"table {number}")


def _trading_days(grid: Grid, labels: dict[int, str], options: Options) -> int:
    """Columns of dates may say the same in two calendars or zones; otherwise one must be chosen."""
    columns = {position: DateColumn.of(grid, position) for position in labels}
    dated = np.flatnonzero(np.any([column.dated() for column in columns.values()], axis=0))
    first = _first_figures(grid, dated, [p for p in range(len(grid.columns)) if p not in labels])
    days = {}
    errors = {}
    for position, column in columns.items():
        rows = first + np.flatnonzero(column.dated()[first:])
        try:
            moments = column.moments(rows, options).astype("datetime64[D]")
        except InputError as error:
            errors[position] = error
        else:
            days[position] = pd.Series(moments.astype(np.int64), rows)
    named = [position for position in labels if meaning(labels[position]) == "date"]
    choice = named if len(named) == 1 else list(days) or list(errors)
    if choice[0] in errors:
        raise errors[choice[0]]

    def apart(one: int, days_apart: int) -> list[int]:
        return [p for p in days if (days[p] - days[one]).abs().max() == days_apart]

    utc = {p for p in days if columns[p].in_utc() or {"utc", "gmt"} & {*words(labels[p])}}
    # The day in UTC gives way to a local one beside it.
    choice = [q for p in choice for q in (p in utc and sorted({*apart(p, 1)} - utc)) or [p]]
    best = max(choice, key=lambda position: len(days[position]))
    # A time of day whose neighbour gives the day before or after may be of any zone.
    timed = any(spelling and spelling.seconds for spelling in columns[best].spellings)
    if errors and (timed or best in utc):  # the local day may be the one that cannot be read
        raise next(iter(errors.values()))
    if not {*choice} <= {best, *apart(best, 0)} or (timed and {*apart(best, 1)} - utc):
        names = listing(repr(label) if label else p + 1 for p, label in labels.items())
        raise InputError(f"The columns {names} hold different dates. Choose one with date=.")
    return best


def _table(grid: Grid, dating: list[int], options: Options) -> Table:
    dates = DateColumn.of(grid, dating[0])
    dated = dates.dated()
    reach = grid.reach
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
    first = _first_figures(grid, rows, figures)
    while first and (dated[first - 1] or not reach[first - 1]):
        first -= 1
    rows = rows[rows >= first]
    undated = first + np.flatnonzero((~dated & (reach > 0))[first:])
    numeric, wordy = _kinds_of(grid, undated, figures)
    header = _header(grid, range(max(first - _TOP, 0), first), dating[0], figures, options)
    start, stop, header = _choose_block(grid, header, undated[wordy], dates, figures, options)
    rows = rows[(rows > start) & (rows < stop)]
    if not rows.size:
        raise InputError(f"table={options.table} has no dated rows. Choose another.")
    for row in undated[numeric & (undated > start) & (undated < stop)]:
        _leave_out(grid, row, dating[0], row < rows[-1], options)
    names = _aligned(grid, header, rows, reach, dating[0], options)
    return Table(grid, names, rows, dates.moments(rows, options), dating)


def _are_figures(cells: pa.Array) -> bool:
    return bool(NumberColumn(cells, []).numeric.any())


def _kinds_of(grid: Grid, rows: Rows, positions: list[int]) -> NDArray[np.bool_]:
    """For each row, whether any of these columns holds a number, and whether all hold words."""
    kinds = np.zeros((2, len(rows)), bool)
    step = 1 + 100_000 // max(len(positions), 1)  # many cells at a time, but never a whole file
    for start in range(0, len(rows) if positions else 0, step):
        part = rows[start : start + step]
        cells = NumberColumn(pa.concat_arrays([grid.columns[p].take(part) for p in positions]), [])
        numeric, present = (x.reshape(-1, len(part)) for x in (cells.numeric, cells.present))
        kinds[:, start : start + step] = numeric.any(axis=0), (present & ~numeric).all(axis=0)
    return kinds


def _first_figures(grid: Grid, rows: Rows, positions: list[int]) -> int:
    """The first of these rows that holds a number, or 0."""
    for part in np.split(rows, 4 ** np.arange(1, 13)):
        for row in part[_kinds_of(grid, part, positions)[0]]:
            return int(row)
    return 0


def _header(grid: Grid, above: range, date: int, figures: list[int], options: Options) -> list[int]:
    """The rows that may name the columns: those above the figures, back to a blank row."""
    header: list[int] = []
    named = False
    numeric = _kinds_of(grid, np.array(above, int), figures)[0]
    for row in reversed(above):
        cells = grid.row(row)
        if named and not any(cells):
            break
        # Names may be numbers, as on Asian exchanges, but not fractions, nor under other names.
        if not named and numeric[row - above.start] and not _is_label(cells[date]):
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
    if any(meaning(cell) == "summary" for cell in cells if not cell[-1:].isdecimal()):
        return
    if inside or re.match(r"\d", cells[date]):
        raise _no_date(row, cells[date])
    options.notes.append(f"Row {row + 1} has figures but no date, and was left out.")


def _choose_block(
    grid: Grid,
    header: list[int],
    later: Rows,
    dates: DateColumn,
    figures: list[int],
    options: Options,
) -> tuple[int, int, list[int]]:
    """The bounds and header of the table to read, where further headers follow the first."""
    end = len(grid.lengths)
    # Text with no figures beneath it is a footer.
    below = np.arange(later.min(initial=end), end)
    above = np.searchsorted(later, below[_kinds_of(grid, below, figures)[0]]) - 1
    starts = later[np.unique(above)].tolist()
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
        names = [grid.row(row) for row in header]
        paged = all(days) and all(grid.row(row) in names for row in starts)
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
