"""What a report holds. `analysis` fills it, and the terminal, the page and the exports read it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...backtesting.result import Backtest
from ...backtesting.systemic_result import SystemicBacktest
from ...backtesting.tails import Tail
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...inference.result import BaseFit, Fit
from .request import Request
from .srisk import Srisk
from .stress import Stress


@dataclass(frozen=True)
class Source:
    """Where returns are from, and their "log" or "simple" kind and units, where these are known.

    With `rates`, the returns are the changes of yields or spreads, in the file's own units.
    """

    title: str
    compounding: str | None = "log"
    units: str | None = "decimal"
    rates: bool = False

    @property
    def tail(self) -> Tail:
        """The bad tail of each series. A lender loses when a rate rises."""
        return "upper" if self.rates else "lower"

    @property
    def whole(self) -> float:
        """The return that stands for 100%."""
        return 100.0 if self.units == "percent" else 1.0

    @property
    def known(self) -> bool:
        """Whether a return can be read as a change in value."""
        return bool(self.compounding and self.units)

    @property
    def converts(self) -> bool:
        """Whether the returns are log returns, which the reader is shown as simple ones."""
        return self.known and self.compounding == "log"

    def shown(self, returns: Any) -> Any:
        """Returns, or quantiles of them, as the reader is shown them. The units stay the same."""
        return self.whole * np.expm1(returns / self.whole) if self.converts else returns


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
    outcome
        The returns that followed, where they are known.
    reword
        Turns the library's advice into that of the command line.
    """

    source: Source
    request: Request
    returns: pd.DataFrame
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
    outcome: pd.Series | None = None
    warnings: list[str] = field(default_factory=list)
    reword: Callable[[str], str] = str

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
        return "the portfolio" if self.weights else str(backtest.returns.name)

    def amount(self, shown: Any) -> Any:
        """The change in money of the position, given its change in value."""
        return self.request.position * shown / self.source.whole

    @property
    def notes(self) -> list[str]:
        """The remarks on all the figures, each once."""
        estimates = [*self.modelled.systemic.values(), *self.modelled.portfolio.values()]
        notes = [note for own in self.series_notes.values() for note in own]
        notes += [note for each in estimates for note in each.notes]
        if self.stress:  # whose probability has a place of its own
            stated = repr(self.stress.scenario)
            figures = self.stress.figures.values()
            notes += [note for each in figures for note in each.notes if note != stated]
        return list(dict.fromkeys(map(self.reword, notes)))
