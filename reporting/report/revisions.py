"""Join today's files to the prices of earlier runs, and name those that have been revised."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.validation import format_date
from ..text import counted

_SAME = 1e-9  # the relative difference that saving a file in another way can make
_SAME_FACTOR = 0.1  # of an adjustment: how far rounding may move it from one day to the next
_MOST_NAMED = 3  # revisions of one series


@dataclass(frozen=True)
class Revision:
    """A figure that an earlier run saw otherwise. `old` is None where that run had none."""

    series: str
    date: str
    old: float | None
    new: float

    def __str__(self) -> str:
        if self.old is None:
            return f"on {self.date} it had no figure, and now has {self.new:.10g}"
        return f"on {self.date} it was {self.old:.10g}, and is now {self.new:.10g}"


def _revisions(old: pd.DataFrame, new: pd.DataFrame) -> list[Revision]:
    """The new figures that differ from the old, on days within each old series' span."""
    names = [name for name in new if name in old]
    after = new.loc[: old.index[-1], names]
    both = old.index.union(after.index)
    begun = old[names].reindex(both).notna().cummax().loc[after.index]
    before = old[names].reindex(after.index)
    same = np.isclose(before, after, rtol=_SAME, atol=0)
    changed = (after.notna() & begun & ~same).to_numpy()
    found = []
    for column, row in np.argwhere(changed.T):
        was = float(before.iat[row, column])
        date = format_date(after.index[row])
        now = float(after.iat[row, column])
        found.append(Revision(names[column], date, None if np.isnan(was) else was, now))
    return found


def _adjustment(old: pd.Series, new: pd.Series) -> float:
    """The factor by which a vendor has scaled a series' past, as for a split; 1 if it has not.

    It is told from a corrected price by holding on the first two days that came again. Where only
    one came again, the likelier reading is that which makes that day's return smaller.
    """
    factors = np.log(new[new > 0] / old[old > 0]).dropna()
    if factors.empty:
        return 1.0
    first = factors.iloc[0]
    if len(factors) > 1:
        adjusted = abs(factors.iloc[1] - first) <= _SAME_FACTOR * abs(first)
    else:
        moves = np.log(old[old > 0]).diff()
        move = moves.loc[factors.index[0]]
        adjusted = abs(move) < abs(move + first) and abs(first) > 4 * moves.std()
    return float(np.exp(first)) if adjusted else 1.0


def merged(
    kept: pd.DataFrame, given: pd.DataFrame, prices: bool
) -> tuple[pd.DataFrame, list[Revision]]:
    """The quotes that were kept, overlaid with those given, and the revisions among these.

    Both tables are as `market.read_quotes` gives them. If they hold `prices`, the days before those
    given are scaled as the given ones have been.
    """
    if given.index[-1] < kept.index[-1]:
        raise InputError(
            f"The prices end on {format_date(given.index[-1])}, and --state has seen up to "
            f"{format_date(kept.index[-1])}. Give newer prices, or leave --state out."
        )
    revisions = _revisions(kept["figure"], given["figure"])
    kept = kept.copy()
    for name in {revision.series for revision in revisions} if prices else ():
        new = given["figure", name].dropna()
        factor = _adjustment(kept["figure", name], new)
        scaled = kept.columns.intersection([("figure", name), ("reference", name)])
        kept.loc[kept.index < new.index[0], scaled] *= factor
    columns = given.columns.union(kept.columns, sort=False)
    dates = given.index.union(kept.index)
    given = given.reindex(index=dates, columns=columns)
    kept = kept.reindex(index=dates, columns=columns)
    values = np.where(given.isna(), kept, given)
    return pd.DataFrame(values, dates, columns), revisions


def in_words(revisions: list[Revision]) -> list[str]:
    """A sentence for each series that has been revised."""
    by_series: dict[str, list[Revision]] = {}
    for revision in revisions:
        by_series.setdefault(revision.series, []).append(revision)
    sentences = []
    for name, own in by_series.items():
        text = f"{name!r} has been revised: {'; '.join(map(str, own))}."
        if len(own) > _MOST_NAMED:
            days = f"{counted(len(own), 'day')} from {own[0].date} to {own[-1].date}"
            text = f"{name!r} has been revised on {days}, as after a split or a dividend: "
            text += f"{own[-1]}."
        sentences.append(text)
    return sentences
