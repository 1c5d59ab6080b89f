"""The parts of a report that the terminal and the page share: a section, and how numbers read."""

import math
from dataclasses import dataclass, field
from typing import Any

from ...data.validation import format_date
from ..report.contents import Report
from ..text import decimals, level, period


@dataclass
class Section:
    """A heading, a sentence on what follows, a table whose first row is its header, and notes.

    The table's first column names its rows. `words` are the others that hold text, not figures.
    A terminal shows only the first `printed_rows`, if that is given. The page marks the rows
    whose numbers are among the `alarms`.
    """

    key: str
    title: str
    lead: str = ""
    table: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    words: tuple[int, ...] = ()
    trusted: bool = True
    printed_rows: int | None = None
    alarms: tuple[int, ...] = ()

    @property
    def intervals(self) -> list[int]:
        """The columns that hold the interval of the figure before them."""
        return [k for k, title in enumerate(self.table[0]) if title.endswith("% interval")]


def _unit(amount: float) -> tuple[float, str]:
    units = {1e12: " trillion", 1e9: " billion", 1e6: " million"}
    return next(((unit, word) for unit, word in units.items() if amount >= unit), (1.0, ""))


@dataclass(frozen=True)
class Numbers:
    """Writes figures of one kind: times `scale`, to so many `places`, and then the `sign`.

    Negative places round to tens, hundreds and so on.
    """

    places: int
    scale: float = 1
    sign: str = ""

    @classmethod
    def of_returns(cls, report: Report) -> "Numbers":
        """In percent where their units are known, and else as the file has them."""
        scale = 100 if report.source.units == "decimal" else 1
        places = decimals(scale * float(report.shown.var["value"].abs().median()) * 2)
        return cls(places, scale, "%" if report.source.units else "")

    @classmethod
    def of_money(cls, size: float, scale: float = 1) -> "Numbers":
        """For amounts of about this size: three digits, as more would not be known."""
        unit, word = _unit(size)
        return cls(2 - math.floor(math.log10(size / unit)) if size else 2, scale / unit, word)

    @classmethod
    def of_amounts(cls, size: float) -> "Numbers":
        """For a book's amounts of about this size: three digits of it, and written out in full."""
        return cls(2 - math.floor(math.log10(abs(size))) if size else 0)

    @classmethod
    def of_portfolio(cls, report: Report) -> "Numbers":
        """Writes the portfolio's figures, which for sensitivities to rates are money."""
        if report.source.rates and report.weights:
            return cls.of_money(abs(report.shown.portfolio["portfolio_var"].value))
        return cls.of_returns(report)

    @classmethod
    def of_position(cls, report: Report) -> "Numbers":
        """Writes a change in value as the money that the position gains."""
        whole = report.shown.portfolio.get("portfolio_var")
        typical = whole.value if whole else report.shown.var["value"].median()
        return cls.of_money(abs(report.amount(typical)), report.amount(1.0))

    def __call__(self, value: float) -> str:
        rounded = round(float(self.scale * value), self.places)
        return f"{rounded:z,.{max(self.places, 0)}f}{self.sign}"

    def signed(self, value: float) -> str:
        """A change, with a plus sign if it is a rise."""
        return f"+{self(value)}" if round(self.scale * value, self.places) > 0 else self(value)

    def cells(self, row: Any) -> list[str]:
        """A figure and its interval."""
        ends = (self(row[end]).removesuffix(self.sign) for end in ("lower", "upper"))
        return [self(row["value"]), "[{}, {}]".format(*ends)]


def interval(report: Report) -> str:
    """The heading of a column of intervals."""
    return f"{level(report.request.prob)} interval"


def position(report: Report) -> str:
    """The amount held."""
    amount = report.request.position or 0.0
    unit, word = _unit(amount)
    return f"{amount / unit:g}{word}" if amount % (unit / 100) == 0 else f"{amount:,.15g}"


def span(report: Report) -> str:
    """The periods that the figures are for."""
    index = report.returns.index
    count = report.request.horizon
    unit = period(index)
    return f"the {unit if count == 1 else f'{count} {unit}s'} after {format_date(index[-1])}"
