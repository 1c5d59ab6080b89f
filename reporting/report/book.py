"""The figures of a report on a book, all in money. A loss is negative."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ...data.book import Book
from ...data.errors import InputError
from ...data.guards import trust
from ...data.validation import Units, format_date
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...inference.forecasting.scenario import Scenario
from ...inference.result import BaseFit
from ...models.arrays import Floats
from ...models.predictive.base import JointLaw
from ...risk.books.change import explained
from ...risk.books.contributions import contributions
from ...risk.books.measures import Measure, MeasureName
from ...risk.books.stressed import Stressed, stressed_es, stressed_var
from .limits import Limit, Standing
from .positions import TiedBook
from .record import Entry
from .request import Request
from .source import Source

MEASURES: tuple[MeasureName, ...] = ("var", "es")
# Under each draw, where the paths are matched to an exact law, so that few are enough.
_MATCHED_PATHS = 2000
_MATCHED_IN_TAIL = 20
_STRATA_IN_TAIL = 25  # of a position on one series, whose paths are its quantiles


@dataclass(frozen=True)
class Parts:
    """By position or by desk: the VaR and the ES that each has alone, and its part in the ES."""

    var: Estimate
    es: Estimate
    contribution: Estimate


@dataclass
class BookFigures:
    """What a report says of a book. A dict has its "var" and its "es".

    Attributes
    ----------
    totals, by_position, by_desk
        The figures of the whole book and of its parts.
    standings
        How each limit stands.
    stressed
        Today's book in the worst year of the history, if that is long enough.
    changes
        The move since the run before, by "positions" and "market".
    record
        The entries of the earlier runs, and then today's.
    notes
        Remarks on the figures that are missing.
    scenario, under_scenario
        What --stress gives, and the figures under it, with a "mean" too.
    """

    positions: TiedBook
    totals: dict[str, Estimate]
    by_position: Parts
    by_desk: Parts | None
    standings: list[Standing]
    stressed: dict[str, Stressed] = field(default_factory=dict)
    changes: dict[str, Estimate] = field(default_factory=dict)
    record: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    scenario: Scenario | None = None
    under_scenario: dict[str, Estimate] = field(default_factory=dict)

    @property
    def reported_before(self) -> Entry | None:
        """The figures of the run before, if they can be set beside today's."""
        if len(self.record) > 1 and self.record[-2].is_like(self.record[-1]):
            return self.record[-2]
        return None

    def from_refit(self, measure: str) -> float:
        """What positions and market leave of the change since the figure reported before."""
        before = getattr(self.reported_before, measure)
        return float(self.totals[measure].value - before - self.changes[measure].value["total"])


@dataclass(frozen=True)
class Revaluer:
    """Revalues books in the units of a report's returns, and measures them at its levels."""

    source: Source
    request: Request

    @property
    def _units(self) -> Units | None:
        return cast(Units | None, self.source.units)

    @property
    def _log(self) -> bool:
        return self.source.compounding != "simple"

    @property
    def measures(self) -> dict[str, Measure]:
        """The VaR and the ES, at the levels asked for."""
        levels = zip(MEASURES, self.request.levels, strict=True)
        return {name: Measure.named(name, alpha) for name, alpha in levels}

    def profit(self, forecast: Forecast, book: Book) -> Forecast:
        """The forecast of a book's profit."""
        law = forecast.law
        paths = None
        if forecast.horizon == 1 and (not isinstance(law, JointLaw) or law.exact_sums):
            paths = max(_MATCHED_PATHS, math.ceil(_MATCHED_IN_TAIL / min(self.request.levels)))
        with trust("units"):  # the reader has made or checked them
            return forecast.revalue(
                book, self._units, log=self._log, paths=paths, seed=self.request.seed
            )

    def totals(self, profit: Forecast) -> dict[str, Estimate]:
        """Its VaR and its ES."""
        return {name: measure.estimate(profit) for name, measure in self.measures.items()}

    def _parts(
        self, profit: Forecast, contribution: Estimate, labels: list[str], desks: bool
    ) -> tuple[Parts, dict[Limit, Standing]]:
        """Revalue the positions of each label alone, once for both measures and any limits."""
        assert profit.revalued is not None
        paths = math.ceil(_STRATA_IN_TAIL / min(self.request.levels))
        members = pd.Series(labels).groupby(labels, sort=False).indices
        names = list(contribution.value.index)
        found: dict[str, list[tuple[float, Floats]]] = {name: [] for name in MEASURES}
        chances = {}
        notes = []
        for label in names:
            part = profit.revalued.revaluation.part(members[label].tolist(), paths)
            law = part.profit()
            notes += [f"{label}: {note}" for note in part.notes()]
            for name, measure in self.measures.items():
                found[name].append(measure.of_law(law))
            for limit in self.request.limits if desks else []:
                if limit.desk == label:
                    chances[limit] = float(law.cdf(-limit.amount).mean())
        alone = {}
        for name, measure in self.measures.items():
            values, draws = zip(*found[name], strict=True)
            alone[name] = Estimate.from_draws(
                measure.title,
                np.column_stack(draws),
                profit.provenance,
                {"series": names},
                values,
                notes=notes,
            )
        standings = {
            limit: Standing(limit, alone[limit.measure][limit.desk], chance)
            for limit, chance in chances.items()
        }
        return Parts(alone["var"], alone["es"], contribution), standings

    def figures(self, profit: Forecast, positions: TiedBook) -> BookFigures:
        """The figures of the book, its positions, its desks and its limits."""
        book = positions.book
        totals = self.totals(profit)
        parts = contributions(profit, alpha=self.request.levels[1])
        by_position, standings = self._parts(profit, parts, book.names, desks=False)
        by_desk = None
        if (by := positions.by) is not None:
            by_desk, standings = self._parts(profit, parts.by(by), book.labelled(by), desks=True)
        for limit in self.request.limits:
            if limit.desk is None:
                chance = float(profit.cdf(-limit.amount))
                standings[limit] = Standing(limit, totals[limit.measure], chance)
        in_order = [standings[limit] for limit in self.request.limits]
        return BookFigures(positions, totals, by_position, by_desk, in_order)

    def add_stressed(self, figures: BookFigures, history: pd.DataFrame) -> None:
        """Add the stressed VaR and ES, or else a note on why there are none."""
        book = figures.positions.book
        terms: dict[str, Any] = {"units": self._units, "log": self._log}
        functions = zip(MEASURES, (stressed_var, stressed_es), self.request.levels, strict=True)
        try:
            with trust("units", "returns"):
                figures.stressed = {
                    name: function(history, book, alpha, horizon=self.request.horizon, **terms)
                    for name, function, alpha in functions
                }
        except InputError as error:
            figures.notes.append(f"There are no stressed figures. {str(error).split('. ')[0]}.")

    def changes(self, before: Forecast, now: Forecast) -> dict[str, Estimate]:
        """Why the VaR and the ES have moved between two forecasts of a book's profit."""
        with trust("units"):
            found = explained(before, now, list(self.measures.values()))
        return dict(zip(MEASURES, found, strict=True))

    def entry(self, figures: BookFigures, date: pd.Timestamp) -> Entry:
        """Today's line of the record, as yet without a profit."""
        var, es = (float(figures.totals[name].value) for name in MEASURES)
        currency = figures.positions.book.currency
        return Entry(
            format_date(date), var, es, *self.request.levels, self.request.horizon, currency
        )

    def with_profit(self, entry: Entry, book: Book, returns: pd.DataFrame) -> Entry:
        """The entry with what an earlier book made, given the returns from its own date on.

        They must fill a horizon. After a holiday, one series' return spans more than the others'.
        """
        since = returns.iloc[1:]
        if (
            len(since) != entry.horizon
            or returns.iloc[0][book.series(returns.columns)].isna().any()
        ):
            return entry
        moves = since.sum(skipna=False).to_frame().T
        made = book.profit(moves, units=self._units, log=self._log).iloc[0].sum(skipna=False)
        return entry if pd.isna(made) else replace(entry, profit=float(made))


def can_revalue(book: Book, fit: BaseFit) -> bool:
    """Whether a fit has all the series of a book."""
    try:
        book.series(fit.sample.names)
    except InputError:
        return False
    return True
