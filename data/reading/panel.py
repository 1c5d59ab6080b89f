"""From tables to one panel of figures by date and series."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..vocabulary import BAR_FIELDS, FIELDS, fold, meaning
from .changes import from_log, to_log
from .dates import Moments, is_ordered, parse_time
from .files import files_at, read_sheets
from .grid import STORED, Grid, Rows
from .layout import Layout
from .numbers import Floats
from .options import Options
from .ranges import relative_ranges
from .tables import Table, dated_rows, find_tables, upright
from .vendors import with_total_returns


@dataclass(frozen=True)
class _Piece:
    """What one table says of one series."""

    file: str
    rows: Rows
    moments: Moments
    values: Floats
    references: Floats
    ranges: Floats  # as `relative_ranges` gives them; without columns, unless bars are read


def read_panel(paths: list[Path], options: Options) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The figures and their reference prices, by ascending date, without empty rows."""
    return _panel(_series(paths, options))


def read_ranges(
    paths: list[Path], options: Options
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, pd.DataFrame]]:
    """What `read_panel` gives, and by series the open, high and low as multiples of the close."""
    series = _series(paths, options)
    ranges = {
        name: pd.DataFrame(piece.ranges, _index(piece.moments), BAR_FIELDS)
        for name, piece in series.items()
    }
    return *_panel(series), ranges


def _index(moments: Moments) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(moments.astype("datetime64[us]"), name="date")


def _series(paths: list[Path], options: Options) -> dict[str, _Piece]:
    pieces: dict[str, list[_Piece]] = {}
    for path, data in (file for given in paths for file in files_at(given, options)):
        known = len(options.notes)
        turned = ""
        try:
            grid = _grid(data, options)
            turned = " (its rows read as columns)" if grid.was_turned else ""
            for table in find_tables(grid, options):
                for name, piece in _pieces(table, path, options):
                    pieces.setdefault(name, []).append(piece)
        except InputError as error:
            raise InputError(f"{path}{turned}: {error}") from error.__cause__
        options.notes[known:] = [f"{path.name}{turned}: {note}" for note in options.notes[known:]]
    series = {name: _join(name, pieces[name], options) for name in _chosen(list(pieces), options)}
    series = {name: piece for name, piece in series.items() if piece.moments.size}
    if not series:
        raise InputError(f"{listing(paths)}: every figure is missing. Check the file and missing=.")
    _check_same_clock(series)
    return series


def _panel(series: dict[str, _Piece]) -> tuple[pd.DataFrame, pd.DataFrame]:
    moments = np.unique(np.concatenate([piece.moments for piece in series.values()]))
    values, references = np.full((2, len(series), len(moments)), np.nan)
    for position, piece in enumerate(series.values()):
        at = np.searchsorted(moments, piece.moments)
        values[position, at] = piece.values
        references[position, at] = piece.references
    index = _index(moments)
    return pd.DataFrame(values.T, index, list(series)), pd.DataFrame(
        references.T, index, list(series)
    )


def _is_intraday(moments: Moments) -> bool:
    """Whether most rows share their day with another, and not only one that was quoted twice."""
    counts = np.unique(moments.astype("datetime64[D]"), return_counts=True)[1]
    return bool(2 * counts[counts > 1].sum() > len(moments))


def _check_same_clock(series: dict[str, _Piece]) -> None:
    intraday = [name for name, piece in series.items() if _is_intraday(piece.moments)]
    daily = [name for name in series if name not in intraday]
    if intraday and daily:
        raise InputError(
            f"{intraday[0]!r} has several times of day, and {daily[0]!r} has not. "
            'Pass frequency="D" for one figure a day, or choose with columns=.'
        )


def _grid(data: bytes, options: Options) -> Grid:
    sheets = {name: upright(grid) for name, grid in read_sheets(data, options).items()}
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    dated = {
        name: grid for name, grid in sheets.items() if grid.columns[1:] and dated_rows(grid) > 2
    }
    if len(dated) != 1:
        raise InputError(
            f"{'Several' if dated else 'None'} of the sheets hold dated figures. "
            f"Choose from {listing(map(repr, dated or sheets))} with sheet=."
        )
    return next(iter(dated.values()))


def _pieces(table: Table, path: Path, options: Options) -> list[tuple[str, _Piece]]:
    layout = Layout(table, options)
    moments = table.moments + _clock(layout)
    symbol = _symbol_column(layout, moments)
    groups = {"": np.arange(len(moments))}
    if symbol is not None:
        groups = _rows_by_symbol(layout, symbol)
    if len(groups) > 1 and not options.columns and all(meaning(g) in FIELDS for g in groups):
        raise InputError(f"The rows hold the fields {listing(groups)}. Choose one with columns=.")
    # One symbol beside several named columns only describes the table.
    sources = layout.sources(symbol if len(groups) > 1 or options.symbol is not None else None)
    unnamed = table.title or Path(path.name.removesuffix(".gz").removesuffix(".zip")).stem
    pieces = []
    for source in sources:
        values = layout.numbers(source.position)
        if source.ask is not None:
            asks = layout.numbers(source.ask)
            # Exports write 0 for a side on which nobody quotes.
            one_sided = (values * asks == 0) & (options.kind == "prices")
            values = np.where(one_sided, np.nan, (values + asks) / 2)
        references = np.full_like(values, np.nan)
        if source.reference is not None:
            references = layout.numbers(source.reference)
        elif source.total_return is not None:
            series = [at[np.argsort(moments[at])] for at in groups.values()]
            returns = layout.numbers(source.total_return)
            name = layout.label(source.total_return)
            values, references = with_total_returns(values, returns, series, name, options)
        ranges = relative_ranges(layout, source) if options.bars else np.empty((len(values), 0))
        for group, at in groups.items():
            name = group if len(groups) > 1 else source.name or group or unnamed
            piece = _Piece(
                path.name, table.rows[at], moments[at], values[at], references[at], ranges[at]
            )
            pieces.append((name, piece))
    _note_disorder(table, list(groups.values()), options)
    names = [name for name, _ in pieces if not name.isascii() and name != unnamed]
    if names and table.grid.guessed_encoding:
        options.notes.append(
            f"The encoding is not certain, and was taken for {table.grid.guessed_encoding}. "
            f"If {listing(map(repr, names), 3)} is misspelled, pass encoding=."
        )
    return pieces


def _clock(layout: Layout) -> np.ndarray:
    """The time of day, where it has a column of its own."""
    for position, sample in layout.samples.items():
        compact = meaning(layout.names[position]) == "time"
        if compact or parse_time(sample.cells[0].as_py()) is not None:
            encoded = layout.cells(position).dictionary_encode()
            texts = encoded.dictionary.to_pylist()
            if all(text.isdecimal() and len(text) <= 6 for text in texts):
                texts = [f"{text:0>6}" for text in texts]
                texts = [f"{text[:2]}:{text[2:4]}:{text[4:]}" for text in texts]
            seconds = [parse_time(text) for text in texts]
            midnight = layout.table.moments == layout.table.moments.astype("datetime64[D]")
            if None not in seconds and midnight.all():
                return np.array(seconds, "timedelta64[s]")[encoded.indices.to_numpy()]
    return np.zeros(1, "timedelta64[s]")


def _symbol_column(layout: Layout, moments: Moments) -> int | None:
    """The column that says which series a row belongs to, as long tables have."""
    if layout.options.symbol is not None:
        return layout.find(layout.options.symbol, "symbol")
    filled = [p for p, sample in layout.samples.items() if sample.cells[0].as_py()]
    kinds = {position: meaning(layout.names[position]) for position in filled}
    texts = [p for p in filled if p not in layout.figures]
    symbols = [p for p in texts if kinds[p] == "symbol"]
    when, distinct = pd.factorize(moments)
    if len(distinct) == len(moments):
        return symbols[0] if symbols else None

    def repeats(position: int) -> int:
        codes = layout.cells(position).dictionary_encode().indices.to_numpy().astype(np.int64)
        # Remarks differ from row to row.
        if 2 * (codes.max() + 1) > len(codes) and kinds[position] != "name":
            return len(codes)
        return len(codes) - len(pd.unique(codes * len(distinct) + when))

    candidates = [*symbols, *(p for p in filled if kinds[p] == "name"), *texts]
    best = min(dict.fromkeys(candidates), key=repeats, default=None)
    if best is not None and 2 * repeats(best) < len(moments) - len(distinct):
        return symbols[0] if symbols and 20 * repeats(symbols[0]) < len(moments) else best
    return symbols[0] if symbols else None


def _rows_by_symbol(layout: Layout, symbol: int) -> dict[str, Rows]:
    encoded = layout.cells(symbol).dictionary_encode()
    codes = encoded.indices.to_numpy()
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    names = [name.removesuffix(f".0{STORED}") for name in encoded.dictionary.to_pylist()]
    groups = dict(zip(names, rows, strict=True))
    if "" in groups and len(groups) > 1:
        row = layout.table.rows[groups[""][0]] + 1
        raise InputError(f"Row {row} has nothing under {layout.label(symbol)!r}. Fill it in.")
    # Two spellings that never share a date are one symbol, as with the Arabic and Persian yeh.
    usual: dict[str, str] = {}
    moments = layout.table.moments
    for name in sorted(groups, key=lambda name: -len(groups[name])):
        intact = _intact(name, groups) if len(groups[name]) == 1 else None
        other = intact or usual.setdefault(fold(name), name)
        if other != name and not np.isin(moments[groups[name]], moments[groups[other]]).any():
            groups[other] = np.union1d(groups[other], groups.pop(name))
            layout.options.notes.append(f"The symbol {name!r} was read as {other!r}.")
    lone = [name for name, at in groups.items() if len(at) == 1]
    if lone and layout.options.kind == "prices" and max(map(len, groups.values())) > 2:
        layout.options.notes.append(
            f"There is just one row, and so no return, of {listing(map(repr, lone))}. "
            "Is the symbol mistyped?"
        )
    return groups


def _intact(name: str, groups: dict[str, Rows]) -> str | None:
    """The symbol that this one is but for a stray byte, put in or in place of a foreign letter."""
    places = [k for k, letter in enumerate(name) if not letter.isascii()]
    # A byte that is no UTF-8 is read as U+FFFD, as is what it leaves of a longer letter.
    patterns = [re.escape(name[:k] + name[k + 1 :]) for k in places]
    patterns.append(re.sub("\ufffd+", r"[^\\x00-\\x7f]?", re.escape(name)))
    pattern = re.compile("|".join(patterns))
    found = [other for other, at in groups.items() if len(at) > 1 and pattern.fullmatch(other)]
    return found[0] if len(found) == 1 else None


def _note_disorder(table: Table, groups: list[Rows], options: Options) -> None:
    """A row out of place is how a mistyped date shows."""
    for at in groups:
        days = table.moments[at].astype("datetime64[D]")
        if not is_ordered(days):
            steps = np.sign(np.diff(days.astype(np.int64)))
            turn = np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1))[0]
            options.notes.append(
                f"The dates are out of order at row {table.rows[at][turn + 1] + 1} "
                f"({days[turn]}, then {days[turn + 1]}), and were sorted. Is a date mistyped?"
            )
            return


def _chosen(names: list[str], options: Options) -> list[str]:
    chosen = []
    for wanted in options.columns:
        found = [wanted] if wanted in names else [n for n in names if fold(n) == fold(wanted)]
        if not found:
            raise InputError(
                f"There is no series {wanted!r}. Leave out columns= to see them all; "
                f"found here: {listing(map(repr, names), 20)}."
            )
        chosen += found
    return chosen or names


def _join(name: str, pieces: list[_Piece], options: Options) -> _Piece:
    """One series in order of time, with each moment once."""
    rows, moments, values, references, ranges = (
        np.concatenate([getattr(piece, part) for piece in pieces])
        for part in ("rows", "moments", "values", "references", "ranges")
    )
    files = np.repeat(np.arange(len(pieces)), [len(piece.rows) for piece in pieces])
    order = np.argsort(moments, kind="stable")
    order = order[~np.isnan(values[order])]
    days = moments[order].astype("datetime64[D]")
    again = np.flatnonzero(moments[order][1:] == moments[order][:-1])
    for at in again[values[order[again]] != values[order[again + 1]]][:1]:
        places = [f"{pieces[files[i]].file}, row {rows[i] + 1}" for i in order[at : at + 2]]
        raise InputError(
            f"{name!r} has two figures for {days[at]}: {values[order[at]]:g} ({places[0]}) and "
            f"{values[order[at + 1]]:g} ({places[1]}). Remove one. If they are of two series, "
            "name the column that tells them apart with symbol=, or rename a column or file."
        )
    if again.size:
        options.notes.append(f"Repeated rows were read once, the first for {days[again[0]]}.")
        order = np.delete(order, again)
        days = np.delete(days, again)
    if options.frequency is None and options.reference is None and _is_intraday(days):
        return _Piece(
            "", rows[order], moments[order], values[order], references[order], ranges[order]
        )
    several = np.flatnonzero(days[1:] == days[:-1])
    if several.size and (options.frequency is None or options.reference is not None):
        raise InputError(
            f"{name!r} has several times of day on {days[several[0]]}. "
            'Pass frequency="D", without reference=, for one figure a day.'
        )
    if several.size:
        references[:] = np.nan  # each is of one row, not of the day
    kept = np.delete(order, several)
    totals = values[kept]
    if several.size and options.kind == "returns":
        daily = pd.Series(to_log(values[order], options)).groupby(days).sum()
        totals = from_log(daily.to_numpy(), options)
    if several.size and options.bars:
        levels = pd.DataFrame(ranges[order] * values[order, None], days, BAR_FIELDS)
        daily_bars = levels.groupby(level=0).agg({"open": "first", "high": "max", "low": "min"})
        ranges[kept] = daily_bars.div(totals, axis=0)
    return _Piece("", rows[kept], np.delete(days, several), totals, references[kept], ranges[kept])
