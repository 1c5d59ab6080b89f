"""Which columns of a table are series, and what the series are called."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError, listing
from ..guards import persistence
from ..vocabulary import (
    BAR_FIELDS,
    FIELDS,
    PRICES,
    RETURNS,
    fold,
    meaning,
    names_a_code,
    names_a_date,
    names_a_rate,
    quote_side,
    split_name,
)
from .grid import spread
from .numbers import Floats, NumberColumn, to_numbers
from .options import Options
from .tables import Table, find_column
from .vendors import crsp_missing, crsp_prices, is_crsp


@dataclass(frozen=True)
class Source:
    """The columns of one series. Its name is "" if the header gives none."""

    name: str
    position: int
    reference: int | None = None
    total_return: int | None = None
    ask: int | None = None  # with the bid at `position`, where their midpoint is read
    fields: Mapping[int, str] = dataclasses.field(default_factory=dict)  # all its columns, named


class Layout:
    """A table's columns, by name and by content."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table = table
        self.options = options
        self.width = len(table.grid.columns)
        self.others = [p for p in range(self.width) if p not in table.date_columns]
        self.names = self._names()
        self._crsp = is_crsp(self.names)
        self._columns: dict[int, NumberColumn] = {}

    def _names(self) -> list[str]:
        def merit(row: list[str]) -> tuple[bool, bool, bool, int]:
            cells = [row[position] for position in self.others if row[position]]
            label = row[self.table.date_columns[0]]
            fields = [meaning(cell) for cell in cells if meaning(cell) in (*PRICES, "range")]
            mostly_fields = bool(fields) and 3 * len(fields) >= len(cells)
            full = 2 * len(cells) >= len(self.others)
            labelled = names_a_date(label) or meaning(label) in ("symbol", "name")
            return mostly_fields, full and labelled, full, len(set(cells))

        # Among equals the lowest row, as titles stand above.
        best = max(reversed(self.table.header), key=merit, default=[""] * self.width)
        return best if any(best[position] for position in self.others) else [""] * self.width

    def cells(self, position: int) -> pa.Array:
        return self.table.grid.columns[position].take(self.table.rows)

    def column(self, position: int) -> NumberColumn:
        if position not in self._columns:
            self._columns[position] = NumberColumn(self.cells(position), self._missing(position))
        return self._columns[position]

    def _missing(self, position: int) -> list[str]:
        return self.options.missing + (crsp_missing(self.names[position]) if self._crsp else [])

    def label(self, position: int) -> str:
        return " ".join(self.names[position].split()) or f"column {position + 1}"

    def find(self, wanted: str | int, option: str) -> int:
        return find_column(wanted, option, [*self.table.header, self.names], self.width)

    @cached_property
    def samples(self) -> dict[int, NumberColumn]:
        """A few of the filled cells of each column, so that unused ones are never read whole."""
        samples = {}
        for position in self.others:
            cells = self.cells(position)
            for size in (500, len(cells)):
                sample = NumberColumn(cells.take(spread(len(cells), size)), self._missing(position))
                if sample.present.any():
                    break
            samples[position] = sample
        return samples

    @cached_property
    def figures(self) -> list[int]:
        """The columns of numbers, other than those that count rows, tell the time or are codes."""
        return [
            position
            for position, sample in self.samples.items()
            if 2 * sample.numeric.sum() >= sample.present.sum() > 0
            and not self._labels_rows(position)
        ]

    def _labels_rows(self, position: int) -> bool:
        name = self.names[position]
        if meaning(name) in ("date", "time", "calendar") or names_a_code(name):
            # DAY is a ticker too.
            return not any((self.samples[position].read(mark) % 1 > 0).any() for mark in ".,")
        if fold(name) not in ("", "index") and meaning(name) != "counter":
            return False
        if position and not name:
            return False
        values = self.column(position).read(".")
        steps = np.diff(values)
        whole = bool((values % 1 == 0).all())
        unnamed = not name and any(self.names)
        return whole and bool(unnamed or ((np.abs(steps) == 1).all() and values.min() <= 1))

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark of the table, for columns that do not show their own."""
        evidence = [self.samples[position].evidence() for position in self.figures]
        shown = [mark for mark in ".," if any(counts[mark] for counts in evidence)]
        return shown[0] if len(shown) == 1 else None

    def numbers(self, position: int) -> Floats:
        column = self.column(position)
        label = self.label(position)
        values = to_numbers(column, label, self.table.rows, self.mark, self.options)
        signed = self._crsp and self.options.kind != "returns" and crsp_prices(label)
        return np.abs(values) if signed else values

    def _roughly(self, position: int) -> Floats:
        return self.samples[position].read(self.options.decimal or self.mark or ".")

    def sources(self, symbol: int | None) -> list[Source]:
        """The series to read. With a column of symbols, there is one for them all."""
        options = self.options
        figures = [position for position in self.figures if position != symbol]
        if symbol is None and options.price is None and options.reference is None:
            wanted = {fold(name) for name in options.columns}
            named = [p for p in self.others if fold(self.label(p)) in wanted]
            if named and len({self.label(p) for p in named}) == len(named):
                return [Source(self.label(p), p) for p in named]
        if not figures and options.price is None:
            raise InputError("No column holds mostly numbers. Name the one to read with price=.")
        constant = [p for p in figures if self._is_constant(p)]
        constant = constant if len(constant) < len(figures) else []
        figures = [p for p in figures if p not in constant]
        if groups := self._groups(figures, symbol):
            sources = [self._source(name, fields) for name, fields in groups.items()]
            grouped = {position for fields in groups.values() for position in fields}
            return sources + self._wide([p for p in figures if p not in grouped], constant)
        fields = {position: self.names[position] for position in figures}
        if symbol is not None or self._is_one_series(fields):
            return [self._source(self._common_name(figures), fields)]
        if close := self._unnamed_close(figures):
            return [Source("", close, fields=dict(zip(figures, BAR_FIELDS, strict=False)))]
        if len(figures) == 1 and not self.names[figures[0]]:
            return [Source("", figures[0])]
        sources = self._wide(figures, [p for p in self.others if p not in figures])
        if not sources:
            raise self._which_price(figures)
        return sources

    def _is_constant(self, position: int) -> bool:
        """Whether a column that is no known field repeats one number, as an identifier does."""
        kind = self.options.kind
        if kind == "values" or split_name(name := self.names[position]) or meaning(name) in FIELDS:
            return False
        cells = self.cells(position)
        if len(cells) < 5 or len(cells.unique()) > 1:
            return False
        # A riskless rate may stand still for years.
        return kind == "prices" or abs(self._roughly(position)[0]) >= 1

    def _is_one_series(self, fields: dict[int, str]) -> bool:
        """Whether the columns are the fields of one series, not a series each."""
        if self.options.price is not None or self.options.reference is not None:
            return True
        meanings = [meaning(name) for name in fields.values()]
        known = sum(kind in FIELDS for kind in meanings)
        if known == len(meanings):
            return meanings != ["range"]
        # LOW, OPEN and PRC are tickers too, so a few such names among many prove nothing.
        of_prices = self.options.kind == "prices"
        if 5 * known < len(meanings) and not (of_prices and {"adjusted", "close"} & {*meanings}):
            return False
        priced = any(kind in PRICES for kind in meanings)
        if self.options.kind == "rates" and priced and sum(map(names_a_rate, fields.values())) == 1:
            return True  # a bond's yield beside its price
        if priced and known < 4 and 2 * known <= len(meanings):
            if not of_prices and not self._crsp:
                raise self._which_price(list(fields))
            self._note_left_out([p for p, name in fields.items() if meaning(name) not in FIELDS])
        return priced or meanings.count("range") >= 3

    def _common_name(self, figures: list[int]) -> str:
        """The name that another header row repeats above all the fields, as yfinance's does."""
        above = True
        for row in self.table.header:
            above = above and row is not self.names  # beneath the names stand units
            cells = {row[position] for position in figures}
            labelled = meaning(row[self.table.date_columns[0]]) == "symbol"
            if (
                row is not self.names
                and len(cells) == 1
                and (labelled or (above and len(figures) > 2))
            ):
                (name,) = cells
                if any(map(str.isalnum, name)):
                    return name
        return ""

    def _groups(self, figures: list[int], symbol: int | None) -> dict[str, dict[int, str]]:
        """The fields of each series, where a table has several fields of named series."""
        groups: dict[str, dict[int, str]] = {}
        names = [self.names[position] for position in figures]
        if len(set(names)) < len(names) and any(meaning(name) in FIELDS for name in names):
            for row in self.table.header:
                # A merged cell has its text in the first of its columns.
                above = row.copy()
                for position in range(1, self.width):
                    above[position] = row[position] or above[position - 1]
                pairs = {(above[p], self.names[p]) for p in figures if above[p]}
                if len(pairs) == len(figures):
                    for position in figures:
                        groups.setdefault(above[position], {})[position] = self.names[position]
                    return groups
        if any(meaning(name) in PRICES for name in names):
            return {}
        for position in figures:
            if meaning(self.names[position]) is None and (pair := split_name(self.names[position])):
                groups.setdefault(pair[0], {})[position] = pair[1]
        # "High Yield" and "T. Rowe Price" are whole names.
        groups = {
            name: fields
            for name, fields in groups.items()
            if any(meaning(field) in ("adjusted", "close") for field in fields.values())
            or (len(fields) > 1 and any(meaning(field) in PRICES for field in fields.values()))
        }
        return groups if symbol is None else {}

    def _source(self, name: str, fields: dict[int, str]) -> Source:
        """The series that has these fields."""
        source = self._chosen_field(name, fields)
        if self.options.bars and not any(fields.values()) and self._unnamed_close(list(fields)):
            fields = dict(zip(fields, BAR_FIELDS, strict=False))
        return replace(source, fields=fields)

    def _chosen_field(self, name: str, fields: dict[int, str]) -> Source:
        """Choose the column to read among the fields of a series."""
        options = self.options

        def among(wanted: str | int, option: str) -> int:
            own = [p for p, field in fields.items() if fold(field) == fold(str(wanted)) != ""]
            return own[0] if own else self.find(wanted, option)

        reference = None if options.reference is None else among(options.reference, "reference")
        if options.price is not None:
            return Source(name, among(options.price, "price"), reference)
        kinds = {p: self._kind(p, field) for p, field in fields.items() if p != reference}
        rates = [p for p in kinds if names_a_rate(fields[p]) or fold(fields[p]) == "rate"]
        if options.kind == "rates" and len(rates) == 1:
            return Source(name, rates[0])
        prices = [p for kind in PRICES for p in kinds if kinds[p] == kind]
        returns = [p for kind in RETURNS for p in kinds if kinds[p] == kind]
        if options.kind == "returns" and prices and not returns:
            raise InputError(f'{self.label(prices[0])!r} holds prices. Pass kind="prices".')
        if options.kind in ("prices", "rates") and returns and len(returns) == len(kinds):
            raise InputError(f'{self.label(returns[0])!r} holds returns. Pass kind="returns".')
        if reference is not None and len(prices) > 1:
            return Source(name, self._followed_by(reference, prices), reference)
        ranked = returns if options.kind == "returns" and returns else self._well_filled(prices)
        best = [p for p in ranked if kinds[p] == kinds[ranked[0]]]
        sides = {quote_side(fields[position]): position for position in kinds}
        if not best and options.kind != "returns" and {"bid", "ask"} <= set(sides):
            if "mid" in sides:
                return Source(name, sides["mid"], reference)
            if options.kind == "rates" or self._are_close(sides["bid"], sides["ask"]):
                return Source(name, sides["bid"], reference, ask=sides["ask"])
        if not best and "range" not in kinds.values():
            best = [p for p in kinds if kinds[p] not in (*RETURNS, "other")]
        if not best and len(kinds) == 1 and options.kind == "values":
            best = list(kinds)
        if not any(fields.values()) and (close := self._unnamed_close(list(kinds))):
            best = [close]
        if len(best) != 1:
            raise self._which_price(list(kinds))
        self._note_better_price(best[0], fields)
        totals = [p for p in returns if kinds[p] == "total return"]
        if totals and options.kind == "prices" and kinds[best[0]] != "adjusted":
            if not self._mostly_lacks(totals[0], best[0]):
                return Source(name, best[0], reference, totals[0])
            self._note_passed_over(totals[0], best[0])
        return Source(name, best[0], reference)

    def _are_close(self, bid: int, ask: int) -> bool:
        """Whether most quotes are so narrow that their midpoint stands for a price."""
        bids = self.numbers(bid)
        spreads = np.abs(self.numbers(ask) - bids)
        return bool((spreads <= 0.05 * bids).sum() > (spreads > 0.05 * bids).sum())

    def _mostly_lacks(self, position: int, other: int) -> bool:
        """Whether a column has under half as many figures as another."""
        return bool(2 * self.column(position).present.sum() < self.column(other).present.sum() - 1)

    def _well_filled(self, prices: list[int]) -> list[int]:
        """Prices in order of preference, without those that are mostly empty beside another."""
        if len(prices) < 2:
            return prices
        fullest = max(prices, key=lambda position: self.column(position).present.sum())
        kept = [position for position in prices if not self._mostly_lacks(position, fullest)]
        lacking = self.column(fullest).present & ~self.column(kept[0]).present
        if kept[0] != prices[0]:
            self._note_passed_over(prices[0], kept[0])
        elif lacking.any():
            self.options.notes.append(
                f"{self.label(kept[0])!r} was read, though it is empty in {lacking.sum()} row(s) "
                f"where {self.label(fullest)!r} is not. Pass price= to choose."
            )
        return kept

    def _note_passed_over(self, better: int, chosen: int) -> None:
        self.options.notes.append(
            f"{self.label(better)!r} holds few or no numbers, so {self.label(chosen)!r} was read. "
            "Pass price= to choose."
        )

    def _kind(self, position: int, field: str) -> str | None:
        if meaning(field) != "total":
            return meaning(field)
        values = self._roughly(position)
        is_index = not (values <= 0).any() and (values > 0.5).any()
        return "adjusted" if is_index and self.options.kind == "prices" else "total return"

    def _note_better_price(self, chosen: int, fields: dict[int, str]) -> None:
        kind = meaning(fields[chosen])
        for position in self.others:
            better = PRICES[: PRICES.index(kind)] if kind in PRICES else ()
            if position not in self.figures and meaning(self.names[position]) in better:
                self._note_passed_over(position, chosen)

    def _followed_by(self, reference: int, prices: list[int]) -> int:
        """The price that on most days becomes the next reference: an adjusted one does not."""
        references = self.numbers(reference)
        return max(prices, key=lambda p: np.isin(references, self.numbers(p)).sum())

    def _unnamed_close(self, figures: list[int]) -> int | None:
        """Know open, high, low and close by their figures, where their names do not tell."""
        size = min(len(self.table.rows), 500)
        values = {p: x for p in figures[:13] if len(x := self._roughly(p)) == size}
        if not 4 <= len(values) <= 12:
            return None
        for high, low in permutations(values, 2):
            top = values[high]
            bottom = values[low]
            seen = bottom > 0
            if not seen.any() or not 1 < np.median(top[seen] / bottom[seen]) < 1.3:
                continue
            inside = [
                p
                for p, x in values.items()
                if p not in (high, low) and ((bottom <= x) & (x <= top))[seen].mean() > 0.9
            ]
            # Two series that merely lie between two others do not keep changing places.
            if not any(
                np.mean(np.diff(np.sign(values[a] - values[b])[seen], prepend=np.nan) != 0) > 0.25
                for a, b in permutations(inside, 2)
            ):
                continue
            usual = figures[1:3] == [high, low] and inside == [figures[0], figures[3]]
            # A further column that moves with the close may be the adjusted close.
            adjusted = any(
                _move_together(values[figures[3]], values[p]) for p in figures[4:] if p in values
            )
            if usual and not adjusted and not any(self.names):
                return figures[3]
            raise self._which_price(figures)
        return None

    def _wide(self, figures: list[int], texts: list[int]) -> list[Source]:
        """A series for each column."""
        options = self.options
        sources = []
        left_out = self._returns_among_prices(figures)
        for position in figures:
            name = self.names[position]
            if not name and any(self.names) and not options.columns:
                raise InputError(
                    f"Column {position + 1} has figures but no name, as when a comma splits a "
                    "number in two. Mend the file, or list the series to read in columns=."
                )
            series, field = split_name(name) or ("", "")
            kind = meaning(field if series and series in self.names else name)  # "JPM Volume"
            percent = pc.ends_with(self.samples[position].cells, "%").true_count > 0
            if (
                (options.kind == "prices" and percent)
                or (options.kind in ("prices", "rates") and kind in RETURNS)
                or (options.kind != "values" and kind == "other")
            ):
                left_out.append(position)
            elif position not in left_out:
                sources.append(Source(self.label(position), position))
        for position in texts:
            cells = self.samples[position].cells
            blank = pc.equal(cells, "").false_count == 0
            digits = pc.match_substring_regex(cells, r"^[^:]{0,6}\p{Nd}[^:]*$").true_count
            is_figure = self.samples[position].numeric.all()
            expected = meaning(self.names[position]) is None and not is_figure
            if expected and ((blank and self.names[position]) or 2 * digits > len(cells)):
                left_out.append(position)
        left_out += [p for p in texts if p in self.figures]  # the constants
        self._note_left_out(left_out)
        for name, count in Counter(source.name for source in sources).items():
            if count > 1:
                raise InputError(f"Two columns are called {name!r}. Rename one, or pass price=.")
        return sources

    def _returns_among_prices(self, figures: list[int]) -> list[int]:
        """The columns that keep changing sign, where prices are to be read and others hold them."""
        if self.options.kind != "prices":
            return []

        def often_negative(position: int) -> bool:
            sample = self.samples[position]
            return bool(pc.starts_with(sample.bare, "-").true_count > 0.15 * sample.present.sum())

        def wanders(position: int) -> bool:
            values = self._roughly(position)
            return persistence(values[~np.isnan(values)]) > 0.5

        returns = [p for p in figures if often_negative(p) and not wanders(p)]
        beside_prices = returns and any(wanders(p) and not often_negative(p) for p in figures)
        return returns if beside_prices else []

    def _note_left_out(self, positions: list[int]) -> None:
        if positions and not self.options.columns:
            names = listing(repr(self.label(position)) for position in dict.fromkeys(positions))
            self.options.notes.append(
                f"Left out, as they do not seem to hold {self.options.kind}: "
                f"{names}. Name any you want in columns=."
            )

    def _which_price(self, positions: list[int]) -> InputError:
        names = listing((repr(self.names[p]) if self.names[p] else p + 1 for p in positions), 15)
        return InputError(
            f"It is not clear which of the columns {names} holds the {self.options.kind}. "
            "Pass its name or number as price=, list several series in columns=, or check kind=."
        )


def _move_together(first: Floats, second: Floats) -> bool:
    seen = (first > 0) & (second > 0)
    steps = np.abs(np.diff(np.log(first[seen] / second[seen])))
    return bool(steps.size and np.median(steps) < 1e-3)
