"""A report as one HTML page that needs no other file and runs no script."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from html import escape
from importlib.resources import files
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .. import __version__
from ..data.description import describe
from ..inference.estimate import Estimate
from ..models.joint import MAX_SERIES
from .analysis import Report
from .data_plots import plot_autocorrelation, plot_qq
from .ranking_plots import plot_ranks
from .sections import Numbers, Section, pvalue, sections, summary
from .style import rows_height
from .text import chance, printable

_MOST_SERIES_DRAWN = 20
_BAND_DRAWS = 200
_RISKIEST_DRAWN = 25
_READING = (
    "An interval says how well a figure is known, if the model is right. It is not a range for "
    "the coming return, and it does not cover the model being wrong, a change of regime that the "
    "sample has not seen, or errors in the data. Only a backtest tests the model."
)


def _text(text: object) -> str:
    return escape(printable(text))


def _table(section: Section) -> str:
    def cell(text: str, row: int, column: int) -> str:
        words = column in (0, *section.words)
        tag = "td" if row and column else "th"
        scope = "" if tag == "td" else f' scope="{"row" if row else "col"}"'
        # <bdi> keeps a Persian name from reordering what stands beside it.
        content = f"<bdi>{_text(text)}</bdi>" if words else _text(text)
        return f'<{tag}{scope} class="{"words" if words else "figure"}">{content}</{tag}>'

    head, *body = (
        "<tr>" + "".join(cell(text, i, j) for j, text in enumerate(row)) + "</tr>"
        for i, row in enumerate(section.table)
    )
    table = f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _section(section: Section, figures: list[str]) -> str:
    flag = "" if section.trusted else ' <span class="flag">not converged</span>'
    parts = [f"<h2>{_text(section.title)}{flag}</h2>", f"<p>{_text(section.lead)}</p>"]
    parts += [_table(section)] if section.table else []
    parts += [f'<p class="note">{_text(note)}</p>' for note in section.notes]
    return f'<section class="{section.key}">{"".join(parts + figures)}</section>'


class _Artist:
    """Draws plots as inline SVG, whose text the browser shapes, in any script."""

    def __init__(self, report: Report) -> None:
        self.decimal, self.percent = (report.source.units == u for u in ("decimal", "percent"))
        self.count = 0

    def __call__(self, *plots: Callable[[Axes], Axes], height: float = 3, axes: str = "") -> str:
        """Draw plots side by side. `axes` names, for the first, those that hold returns."""
        figure = Figure((8.4, height), layout="constrained")
        drawn = [plot(figure.add_subplot(1, len(plots), i)) for i, plot in enumerate(plots, 1)]
        for name in axes if self.decimal or self.percent else "":
            getattr(drawn[0], f"{name}axis").set_major_formatter(
                PercentFormatter(1 if self.decimal else 100)
            )
        self.count += 1
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": str(self.count)}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            # matplotlib's font only measures the text here.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            figure.savefig(text := io.StringIO(), format="svg", dpi=150, metadata=blank)
        svg = text.getvalue()
        svg = re.sub(r'<g id="\w+"', "<g", svg[svg.index("<svg") :])  # ids repeat between plots
        label = _text("; ".join(ax.get_title("left").replace(r"\$", "$") for ax in drawn))
        return f'<figure role="img" aria-label="{label}">{svg}</figure>'

    def intervals(self, estimate: Estimate, prob: float) -> str:
        plot = partial(estimate.plot, prob=prob)
        return self(plot, height=rows_height(len(estimate.value)), axes="x")


def _riskiest(estimate: Estimate) -> Estimate:
    value = estimate.value.nsmallest(_RISKIEST_DRAWN)
    name, draws = f"{estimate.name}: the {len(value)} riskiest", estimate.draws
    return replace(estimate, name=name, value=value, draws=draws.sel(series=list(value.index)))


def _figures(report: Report, key: str, draw: _Artist) -> list[str]:
    prob = report.request.prob
    if key == "systemic":
        covar = report.systemic["delta_covar"]
        if len(covar.value) >= MAX_SERIES:  # the table has them all
            return [draw.intervals(_riskiest(each), prob) for each in report.systemic.values()]
        figures = [draw.intervals(each, prob) for each in report.systemic.values()]
        if (count := len(covar.value)) > 1:
            figures.insert(1, draw(partial(plot_ranks, covar), height=rows_height(count)))
        return figures
    if key == "portfolio":
        return [draw(partial(report.portfolio["portfolio_var"].plot, prob=prob), axes="x")]
    if key == "components":
        return [draw.intervals(report.portfolio["component_es"], prob)]
    if report.stress and key == "stress":
        return [draw.intervals(report.stress.figures["stress_es"], prob)]
    if report.stress and key == "stressed-portfolio":
        var = report.stress.figures["stress_portfolio_var"]
        return [draw(partial(var.plot, prob=prob), axes="x")]
    return []


def _description(report: Report) -> Section:
    table, numbers = describe(report.returns[report.names]), Numbers(report)
    rows = [["Series", "Returns", "Gaps", "Zeros", "Mean", "SD", "Worst", "Best", "Skewness"]]
    rows[0] += ["Excess kurtosis", "Normal, p", "No ARCH, p"]
    for name, own in table.items():
        rows.append(
            [str(name), f"{own['observations']:,}"]
            + [chance(own[key]) if own[key] else "0%" for key in ("gap_share", "zero_share")]
            + [numbers(own[key]) for key in ("mean", "std", "min", "max")]
            + [f"{own[key]:z.2f}" for key in ("skewness", "excess_kurtosis")]
            + [pvalue(own[f"{key}_pvalue"]) for key in ("jarque_bera", "arch_lm")]
        )
    lead = (
        "A small p-value rejects: that the returns are normal (Jarque-Bera), or that their "
        "volatility does not cluster (ARCH-LM)."
    )
    return Section("data", "The data", lead, rows)


def _series_in_detail(report: Report, draw: _Artist) -> Iterator[str]:
    volatilities: dict[int, Estimate] = {}
    for name in report.names[:_MOST_SERIES_DRAWN]:
        fit, returns = report.ordinary_fit(name), pd.Series(report.returns[name])
        if id(fit) not in volatilities:
            volatilities = {id(fit): fit.volatility(draws=_BAND_DRAWS)}
        series = name if fit.model.joint else None
        path = partial(volatilities[id(fit)].plot, prob=report.request.prob, series=series)
        shape = partial(plot_qq, returns), partial(plot_autocorrelation, returns)
        figures = draw(path, height=2.7, axes="y") + draw(*shape, axes="xy")
        opened = " open" * (name == report.names[0])
        yield f"<details{opened}><summary><bdi>{_text(name)}</bdi></summary>{figures}</details>"
    if len(report.names) > _MOST_SERIES_DRAWN:
        yield f'<p class="note">Only the first {_MOST_SERIES_DRAWN} series are drawn.</p>'


def as_html(report: Report) -> str:
    """Lay the report out as a page."""
    draw, backtests, body = _Artist(report), iter(report.backtests), []
    for section in sections(report):
        figures = _figures(report, section.key, draw)
        if section.key == "backtest":
            figures.append(draw(next(backtests)[0].plot, axes="y"))
        body.append(_section(section, figures))
    if report.warnings:
        lead = "These arose in reading and fitting."
        body.append(_section(Section("warnings", "Warnings", lead, notes=report.warnings), []))
    body.append(_section(_description(report), list(_series_in_detail(report, draw))))
    body.append(_section(Section("reading", "How to read the intervals", _READING), []))

    title, style = _text(report.source.title), (files(__package__) / "page.css").read_text("utf-8")
    verdict = (
        '<p class="verdict">The sampler has converged.</p>'
        if report.converged
        else '<p class="verdict flag">Not converged: do not rely on the figures so marked.</p>'
    )
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>Risk report: {title}</title>
<style>{style}</style>
</head>
<body>
<header>
<p class="kind">Risk report</p>
<h1><bdi>{title}</bdi></h1>
<p>{_text(summary(report))}</p>
{verdict}
</header>
<main>{"".join(body)}</main>
<footer>Made with posterisk {__version__}.</footer>
</body>
</html>
"""
