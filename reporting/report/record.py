"""The record of a book's runs: each day's figures, and what the book of the day before made."""

from dataclasses import dataclass
from itertools import pairwise

import pandas as pd
from scipy.special import bdtrc

from ...backtesting.capital import YEAR

# The chances of so many breaches at which Basel's zones begin, with 5 and 10 of 250 at 1%.
_AMBER = 0.11
_RED = 0.0003


@dataclass(frozen=True)
class Entry:
    """The figures of one day's run, in money. A loss is negative.

    `profit` is what the book of the run before made up to this date. It is None unless that run's
    horizon ends on this date, and every series held has a return.
    """

    date: str
    var: float
    es: float
    alpha: float
    es_alpha: float
    horizon: int
    currency: str | None
    profit: float | None = None

    def is_like(self, other: "Entry") -> bool:
        """Whether the two entries' figures measure the same thing."""
        fields = ("alpha", "es_alpha", "horizon", "currency")
        return all(getattr(self, name) == getattr(other, name) for name in fields)


def outcomes(record: list[Entry]) -> pd.DataFrame:
    """By date, for a year: each `profit`, the `var` reported before it, and any `breach`."""
    rows = {
        pd.Timestamp(after.date): (after.profit, before.var)
        for before, after in pairwise(record)
        if after.profit is not None and before.is_like(record[-1])
    }
    table = pd.DataFrame(list(rows.values()), list(rows), ["profit", "var"], dtype=float).tail(YEAR)
    return table.assign(breach=table["profit"] < table["var"])


def record_zone(record: list[Entry]) -> str:
    """The zone of Basel's traffic light. One breach is green, however short the record."""
    table = outcomes(record)
    breaches = int(table["breach"].sum())
    if breaches < 2:
        return "green"
    chance = bdtrc(breaches - 1, len(table), record[-1].alpha)
    return "red" if chance < _RED else "amber" if chance < _AMBER else "green"
