"""A book as a backtest holds it: the positions of each day, their profit, and its law."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.book import Book, Positions
from ..data.errors import InputError
from ..data.guards import trust
from ..data.validation import Units, format_date
from ..data.valuation import Valuation
from ..inference.forecasting.forecast import PROFIT, Forecast
from ..models.arrays import Floats, Integers
from ..models.predictive.base import Law

# Under each draw. The linear part of a book is matched to its exact law, so that few serve.
_PATHS = 2000


@dataclass(frozen=True, eq=False)
class Holdings:
    """The book that is held over each day, with the units of the returns that revalue it.

    Days on which the positions stay the same share one `Book`. A day on which nothing is held is
    `flat`, and is not scored. Another day's book stands in for it, so that it has a past.
    """

    books: Sequence[Book]
    flat: NDArray[np.bool_]
    units: Units | None
    log: bool
    dates: pd.DatetimeIndex

    @classmethod
    def of(
        cls, positions: Positions, returns: pd.DataFrame, units: Units | None, log: bool
    ) -> "Holdings":
        """Check a book against the returns. Positions of a date are held from its close on.

        The days before the first positions get those, so that they have a past.
        """
        book = positions if isinstance(positions, Book) else Book(positions)
        dated = list(book.by_date().values()) or [book]
        known = np.ones(len(returns), int)
        if len(book.dates):
            known = _known_before(book.dates, returns.index)
        chosen = np.maximum(known - 1, 0)
        holding = np.flatnonzero([any(held.size for held in each.positions) for each in dated])
        if not len(holding):
            raise InputError("The book holds nothing, so it has no risk to backtest.")
        stand_ins = holding[np.maximum(holding.searchsorted(chosen, "right") - 1, 0)]
        flat = (stand_ins != chosen) & (known > 0)
        holdings = cls([dated[k] for k in stand_ins], flat, units, log, book.dates)
        volatility = returns.std()
        for first, _ in holdings.runs():
            valuation = holdings._valuation(first, returns)
            valuation.check_units(volatility[valuation.names].to_numpy())
        return holdings

    def _valuation(self, row: int, returns: pd.DataFrame) -> Valuation:
        """That of a row's book, on just the series of which it holds something."""
        whole = self.books[row].valuation(list(returns.columns), self.units, self.log)
        return whole.part(np.flatnonzero(whole.sizes).tolist())

    @property
    def has_changes(self) -> bool:
        """Whether some series are plain changes, whose size is not that of returns."""
        return any(self.books[first].changes for first, _ in self.runs())

    def __getitem__(self, rows: slice | Integers) -> "Holdings":
        kept = np.arange(len(self.books))[rows]
        return replace(self, books=[self.books[row] for row in kept], flat=self.flat[kept])

    def runs(self) -> list[tuple[int, int]]:
        """The first row and the stop of each run of days with the same book."""
        books = self.books
        changes = [row for row in range(1, len(books)) if books[row] is not books[row - 1]]
        return list(pairwise([0, *changes, len(books)]))

    def held(self, returns: pd.DataFrame) -> pd.DataFrame:
        """By date and series: 1 where the day's book needs the series, and otherwise 0."""
        held = np.zeros(returns.shape)
        for first, stop in self.runs():
            held[first:stop] = returns.columns.isin(self._valuation(first, returns).names)
        return pd.DataFrame(held, returns.index, returns.columns)

    def check_begun(self, days: pd.Index) -> None:
        """Refuse positions that were not known by the first of the days to forecast."""
        if len(self.dates) and not _known_before(self.dates, days)[0]:
            raise InputError(
                f"The first day to forecast is {format_date(days[0])}, and the book's "
                f"first positions are of the close of {format_date(self.dates[0])}. Begin the "
                "returns one window before the positions, or take a longer window."
            )

    def past(self, row: int, returns: pd.DataFrame) -> pd.Series:
        """What the book of one row would have made on each row of some returns."""
        valuation = self._valuation(row, returns)
        profits = valuation.per_unit(returns[valuation.names].to_numpy(float)) @ valuation.sizes
        return pd.Series(profits, returns.index, name=PROFIT)

    def profits(self, returns: pd.DataFrame) -> Floats:
        """What each day's book makes on that day's row of the returns."""
        runs = (self.past(first, returns.iloc[first:stop]) for first, stop in self.runs())
        return np.where(self.flat, np.nan, np.concatenate([run.to_numpy() for run in runs]))

    def law(self, row: int, forecast: Forecast, rng: np.random.Generator) -> Law:
        """The law of the profit of one row's book. A return that ends a halt spans it."""
        book = self.books[row]
        held: Positions = book
        if not forecast.stretch.keys().isdisjoint(book.series(forecast.names)):
            stretch = np.array([forecast.stretch.get(name, 1.0) for name in forecast.names])
            stretch = np.sqrt(1 + (stretch**2 - 1) / forecast.horizon)

            def held(returns: pd.DataFrame) -> pd.Series:
                return self.past(row, returns * stretch)

        paths = _PATHS if forecast.horizon == 1 else None
        seed = int(rng.integers(2**62))
        with trust("units"):  # which the whole sample has shown, where a quiet day might not
            profit = forecast.revalue(held, self.units, log=self.log, paths=paths, seed=seed)
        return profit.marginals()[0]

    def identity(self) -> dict[str, object]:
        """What tells these holdings apart in a checkpoint."""
        digest = hashlib.sha256(self.flat.tobytes())
        for first, _ in self.runs():
            try:
                digest.update(f"{first}{self.books[first].to_json()}".encode())
            except InputError as error:
                raise InputError(f"{error} Leave checkpoint out.") from None
        return {"book": digest.hexdigest(), "units": self.units, "log": self.log}


def _known_before(dates: pd.DatetimeIndex, days: pd.Index) -> Integers:
    """For each day, how many of a book's dates lie before it."""
    if not isinstance(days, pd.DatetimeIndex):
        raise InputError("The positions have dates, and the returns have none. Date them too.")
    closes = days.tz_localize(None)
    dates = dates.tz_localize(None)
    if (dates == dates.normalize()).all():  # those of a whole day are known once it has ended
        closes = closes.normalize()
    return dates.searchsorted(closes, "left")
