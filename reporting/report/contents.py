"""What a report holds. `analysis` fills it, and the terminal, the page and the exports read it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...backtesting.result import Backtest
from ...backtesting.systemic_result import SystemicBacktest
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...inference.result import BaseFit, Fit
from .book import BookFigures
from .market import Market
from .morning import News
from .request import Request
from .source import Source
from .srisk import Srisk
from .stress import Stress


@dataclass
class Figures:
    """A report's risk figures, all on one scale.

    Attributes
    ----------
    var, es
        By series: its figure's `value`, `lower` and `upper`.
    systemic, portfolio, stress
        Estimates by the measure's name in the exports.
    """

    var: pd.DataFrame = field(default_factory=pd.DataFrame)
    es: pd.DataFrame = field(default_factory=pd.DataFrame)
    systemic: dict[str, Estimate] = field(default_factory=dict)
    portfolio: dict[str, Estimate] = field(default_factory=dict)
    stress: dict[str, Estimate] = field(default_factory=dict)


@dataclass(frozen=True)
class Movement:
    """The one-period VaR as it is shown, with a column for each earlier time and then "now".

    `var` has a row for each series. `dates` are the last that each earlier forecast had seen.
    """

    dates: dict[str, pd.Timestamp]
    var: pd.DataFrame
    portfolio: pd.Series | None


@dataclass
class Report:
    """Everything that the terminal, the page and the exports show.

    Attributes
    ----------
    market
        The returns of the period asked for, and the realised measures that go with them.
    fits, forecasts
        By series. Those fitted together share one.
    modelled
        The figures of the returns as they were read, which is how the exports give them.
    shown
        The same as changes in value, for the terminal and the page.
    doubts
        What speaks against the returns: bad prices, different clocks, or days that dominate.
    series_notes
        By series, the remarks on its VaR and ES.
    capped
        The series that may well rise by more than the means in `shown` count.
    stress
        The forecast under the scenario, if there is one.
    members
        By series, under an ensemble: each member's weight, VaR and diagnostics.
    checks
        The table of `Fit.checks`, by series and check.
    backtests, systemic_backtest
        Those of the VaR, and that of CoVaR and MES, each with its tests.
    book
        The figures of a book, which take the place of those of the series.
    news
        What has happened since the run before, if there is a state folder.
    outcome
        The returns that followed, where they are known.
    reword
        Turns the library's advice into that of the command line.
    """

    source: Source
    request: Request
    market: Market
    left_out: dict[str, str]
    weights: dict[str, float]
    fits: dict[str, BaseFit] = field(default_factory=dict)
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    modelled: Figures = field(default_factory=Figures)
    shown: Figures = field(default_factory=Figures)
    doubts: list[str] = field(default_factory=list)
    series_notes: dict[str, list[str]] = field(default_factory=dict)
    capped: list[str] = field(default_factory=list)
    movement: Movement | None = None
    srisk: Srisk | None = None
    stress: Stress | None = None
    members: dict[str, pd.DataFrame] = field(default_factory=dict)
    checks: pd.DataFrame = field(default_factory=pd.DataFrame)
    backtests: list[tuple[Backtest, pd.DataFrame]] = field(default_factory=list)
    systemic_backtest: tuple[SystemicBacktest, pd.DataFrame] | None = None
    book: BookFigures | None = None
    news: News | None = None
    outcome: pd.Series | None = None
    warnings: list[str] = field(default_factory=list)
    reword: Callable[[str], str] = str

    @property
    def returns(self) -> pd.DataFrame:
        """Those of the period asked for."""
        return self.market.returns

    @property
    def whole(self) -> str:
        """What the figures and the backtest are of, if not of each series; otherwise empty."""
        return "the book" if self.request.book else "the portfolio" if self.weights else ""

    @property
    def measured(self) -> list[str]:
        """The series whose models read their range."""
        return [name for name in self.names if name in self.fits[name].sample.measured]

    @property
    def names(self) -> list[str]:
        """The series that have figures, in the order of the file."""
        return [name for name in self.returns if name in self.fits]

    @property
    def distinct_fits(self) -> list[BaseFit]:
        """Each fit once."""
        return list(dict.fromkeys(self.fits[name] for name in self.names))

    def ordinary_fit(self, name: str) -> Fit:
        """The fit that holds a series. Of a pairwise fit, it is its pair's, or the system's own."""
        return self.fits[name].holding(name)

    def has_converged(self, name: str) -> bool:
        """Whether the figures of a series rest on chains that passed their diagnostics."""
        return self.ordinary_fit(name).diagnostics.ok

    @property
    def converged(self) -> bool:
        """Whether every fit passed its diagnostics."""
        return all(fit.diagnostics.ok for fit in self.fits.values())

    def tested(self, backtest: Backtest) -> str:
        """What a backtest is of."""
        return self.whole or str(backtest.returns.name)

    def amount(self, shown: Any) -> Any:
        """The change in money of the position, given its change in value."""
        return self.request.position * shown / self.source.whole

    @property
    def notes(self) -> list[str]:
        """The remarks on all the figures, each once."""
        estimates = [*self.modelled.systemic.values(), *self.modelled.portfolio.values()]
        if book := self.book:
            estimates += [*book.totals.values(), *book.stressed.values()]
            estimates += [parts.es for parts in (book.by_desk, book.by_position) if parts]
        notes = [note for own in self.series_notes.values() for note in own]
        notes += [note for each in estimates for note in each.notes]
        if self.stress:  # whose probability has a place of its own
            stated = repr(self.stress.scenario)
            figures = self.stress.figures.values()
            notes += [note for each in figures for note in each.notes if note != stated]
        return list(dict.fromkeys(map(self.reword, notes)))
