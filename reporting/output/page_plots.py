"""The page's plots, as inline SVG, whose text the browser shapes, in any script."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from html import escape
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...backtesting.result import Backtest, simple_table
from ...backtesting.systemic_result import SystemicBacktest
from ...inference.figures.estimate import Estimate, Provenance
from ..plots.ranking import plot_ranks
from ..plots.results import MOST_FIRMS, plot_backtest
from ..plots.returns import plot_autocorrelation, plot_qq
from ..plots.style import rows_height
from ..report.book import Parts
from ..report.contents import Report
from ..report.losses import held
from ..text import in_reading_order, level, printable
from .tables import Numbers

Plot = Callable[[Axes], Axes]

# In inches. A narrow plot is legible on a phone, and two of them fill the width of a page.
_NARROW = 4.2
_WIDE = 8.6
_BAND_DRAWS = 200
_RISKIEST_DRAWN = 25
_MOST_RANKED = 20


class Artist:
    """Draws the plots of a report. Its `name` keeps their ids apart from another artist's."""

    def __init__(self, report: Report, name: str) -> None:
        self.report = report
        self.name = name
        self.count = 0
        self._volatility: tuple[Any, Estimate] | None = None

    def _svg(self, plot: Plot, size: tuple[float, float], returns: str, kind: str = "") -> str:
        """Draw one plot. `returns` names the axes that hold returns."""
        ax = plot(Figure(size, layout="constrained").add_subplot())
        source = self.report.source
        for name in returns if source.units else "":
            axis = getattr(ax, f"{name}axis")
            axis.set_major_formatter(lambda x, _: f"{100 * x / source.whole:z.6g}%")
            axis.get_major_locator().set_params(nbins=5, steps=[1, 2, 5, 10])
        self.count += 1
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": f"{self.name}{self.count}"}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            # matplotlib's font only measures the text here.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            figure: Any = ax.figure
            figure.savefig(text := io.StringIO(), format="svg", dpi=200, metadata=blank)
        svg = text.getvalue()
        svg = re.sub(r'<g id="\w+"', "<g", svg[svg.index("<svg") :])  # ids repeat between plots
        label = escape(printable(ax.get_title("left").replace(r"\$", "$")))
        start = f'<figure class="{kind}" role="img" aria-label="{label}">'
        return f"{start}{in_reading_order(svg)}</figure>"

    def _narrow(self, plot: Plot, returns: str = "", height: float = 2.8) -> str:
        return self._svg(plot, (_NARROW, height), returns)

    def _along_dates(self, plot: Plot, height: float = 2.9, returns: str = "y") -> str:
        """Draw it twice, for the style sheet to choose by the width of the screen."""
        wide = (_WIDE, height)
        narrow = (_NARROW, height + 0.2)
        return self._svg(plot, wide, returns, "wide") + self._svg(plot, narrow, returns, "phone")

    def _titled(self, estimate: Estimate, title: str) -> Estimate:
        """The section's heading and text give the date and the conditions."""
        marks = Provenance(problems=estimate.provenance.problems)
        return replace(estimate, name=title, provenance=marks)

    def _by_name(self, estimate: Estimate, title: str, *, money: bool = False) -> str:
        if len(value := estimate.value) > _RISKIEST_DRAWN:  # the table has them all
            risk = -value if estimate.rises_with_risk else value
            estimate = held(estimate, risk.nsmallest(_RISKIEST_DRAWN).index)
            title += f": the {_RISKIEST_DRAWN} riskiest"

        def plot(ax: Axes) -> Axes:
            self._titled(estimate, title).plot(ax, prob=self.report.request.prob)
            if money:
                numbers = Numbers.of_money(float(value.abs().median()))
                ax.xaxis.set_major_formatter(
                    lambda x, _: f"{numbers.scale * x:z,.8g}{numbers.sign}"
                )
                ax.locator_params(axis="x", nbins=3)
            return ax

        return self._narrow(plot, "" if money else "x", rows_height(len(estimate.value)))

    def _posterior(self, estimate: Estimate, title: str) -> str:
        plot = partial(self._titled(estimate, title).plot, prob=self.report.request.prob)
        return self._narrow(plot, "x", 2.4)

    def _systemic(self) -> list[str]:
        titles = {"delta_covar": "ΔCoVaR", "mes": "MES", "shapley": "Shapley value"}
        estimates = self.report.shown.systemic
        figures = [self._by_name(each, titles[key]) for key, each in estimates.items()]
        if 1 < (count := len(estimates["delta_covar"].value)) <= _MOST_RANKED:
            ranks = partial(plot_ranks, self._titled(estimates["delta_covar"], "ΔCoVaR"))
            figures.insert(1, self._narrow(ranks, height=rows_height(count)))
        return figures

    def _portfolio(self, figures: dict[str, Estimate], prefix: str, given: str) -> list[str]:
        var, es = map(level, self.report.request.levels)
        return [
            self._posterior(figures[f"{prefix}portfolio_{key}"], f"{title} {given}")
            for key, title in (("var", f"{var} VaR"), ("es", f"{es} ES"))
        ]

    def _parts(self, parts: Parts) -> list[str]:
        es = level(self.report.request.levels[1])
        titles = {f"Part of the book's {es} ES": parts.contribution, f"Own {es} ES": parts.es}
        return [self._by_name(each, title, money=True) for title, each in titles.items()]

    def _systemic_backtest(self, result: SystemicBacktest) -> list[str]:
        if len(result.firms) == 1:
            return [self._along_dates(result.plot)]
        rows = min(int((result.summary()["distress"] > 0).sum()), MOST_FIRMS)
        return [self._narrow(result.plot, height=rows_height(rows) + 0.6)] if rows else []

    def section(self, key: str) -> list[str]:
        """The plots of the section that has this key."""
        report = self.report
        shown = self.report.shown
        if key in ("desks", "positions") and report.book:
            parts = report.book.by_desk if key == "desks" else report.book.by_position
            return self._parts(parts) if parts and len(parts.var.value) > 1 else []
        if key == "systemic":
            return self._systemic()
        if key == "systemic-backtest" and report.systemic_backtest:
            return self._systemic_backtest(report.systemic_backtest[0])
        if key == "portfolio":
            return self._portfolio(shown.portfolio, "", "of the portfolio")
        if key == "components":
            return [self._by_name(shown.portfolio["component_es"], "Component ES")]
        if key == "srisk" and report.srisk:
            return [self._by_name(report.srisk.each, "SRISK", money=True)]
        if key == "stress" and report.stress:
            free = [
                x for x in report.stress.forecast.names if x not in report.stress.scenario.pinned
            ]
            titles = {"mean": "Mean change", "es": f"{level(report.request.levels[1])} ES"}
            return [
                self._by_name(
                    held(shown.stress[f"stress_{kind}"], free), f"{title} in the scenario"
                )
                for kind, title in titles.items()
            ]
        if key == "stressed-portfolio":
            return self._portfolio(shown.stress, "stress_", "in the scenario")
        return []

    def backtest(self, result: Backtest) -> str:
        """A backtest's returns, VaR and ES. Those of one series are changes in value."""
        source = self.report.source
        simple = source.converts and not self.report.whole
        table = simple_table(result, source.whole) if simple else None
        plot = partial(plot_backtest, result, alpha=None, table=table)
        return self._along_dates(plot, returns="" if self.report.book else "y")

    def series(self, name: str) -> list[str]:
        """The volatility of a series, and its returns against the normal law and independence."""
        report = self.report
        fit = self.report.ordinary_fit(name)
        if self._volatility is None or self._volatility[0] is not fit:
            self._volatility = fit, fit.volatility(draws=_BAND_DRAWS)
        volatility = self._volatility[1]
        returns = pd.Series(report.returns[name])
        if fit.model.joint:
            draws = volatility.draws.sel(series=name, drop=True)
            volatility = replace(volatility, value=volatility.value[name].rename(None), draws=draws)
        path = partial(
            self._titled(volatility, f"Volatility of {name}").plot, prob=report.request.prob
        )

        def qq(ax: Axes) -> Axes:
            label = "log return" if report.source.converts else "return"
            plot_qq(returns, ax).yaxis.label.set_text(label)
            return ax

        shape = self._narrow(qq, "xy"), self._narrow(partial(plot_autocorrelation, returns))
        return [self._along_dates(path, 2.2), *shape]
