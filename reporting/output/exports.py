"""A report's figures for other programs, in the units of the returns as they were read."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ... import __version__
from ...backtesting.systemic_result import SystemicBacktest
from ...backtesting.verdicts import was_run
from ...data.spreadsheet import csv_text
from ...data.validation import format_date
from ...inference.forecasting.limits import in_words
from ...inference.forecasting.scenario import Scenario
from ..report.book import BookFigures
from ..report.contents import Figures, Report
from ..report.morning import News
from ..report.srisk import Srisk
from .book_exports import book_facts, book_tables
from .findings import findings
from .verdict import grade, of_all_firms, systemic_grade, verdict

FORMAT_VERSION = 1
_ALL_LOST = -1 + 1e-12  # the lowest change in value that has a log


# A measure, its tail probability, and its `value`, `lower` and `upper` by series.
_Table = tuple[str, float, pd.DataFrame]


def _tables(report: Report, found: Figures) -> list[_Table]:
    request = report.request
    (var_alpha, es_alpha) = report.request.levels
    tables = [("var", var_alpha, found.var), ("es", es_alpha, found.es)]
    for measure, estimate in found.systemic.items():
        tables.append((measure, request.systemic_alpha, estimate.to_frame(request.prob)))
    for measure, estimate in (found.portfolio | found.stress).items():
        table = estimate.to_frame(request.prob)
        if measure.endswith("component_es"):
            table = table.loc[list(report.weights)]
        alpha = {"var": var_alpha, "es": es_alpha}.get(measure.rpartition("_")[2], math.nan)
        tables.append((measure, alpha, table.set_axis([""]) if estimate.draws.ndim == 2 else table))
    return tables


def _rows(report: Report, tables: list[_Table], **changes: Any) -> list[dict[str, Any]]:
    request = report.request
    names = {fit: request.models.name(fit.model) for fit in report.distinct_fits}
    rows = []
    for measure, alpha, table in tables:
        for name, row in table.iterrows():
            whose = name or next(iter(report.weights or request.moves or [str(request.system)]))
            if report.book:  # whose names are those of positions, and which has one fit
                whose = report.names[0]
            rows.append(
                {"measure": measure, "series": name, "alpha": alpha}
                | {key: float(row[key]) for key in ("value", "lower", "upper")}
                | {
                    "prob": request.prob,
                    "units": "change" if report.source.rates else report.source.units or "unstated",
                    "origin": format_date(report.returns.index[-1]),
                    "horizon": request.horizon,
                    "system": request.system if measure in report.modelled.systemic else "",
                    "model": names[report.fits[whose]],
                    "converged": report.has_converged(whose),
                }
                | changes
            )
    return rows


def _srisk_rows(report: Report, srisk: Srisk) -> list[dict[str, Any]]:
    prob = report.request.prob
    system = report.request.system
    marks: dict[str, Any] = {"horizon": srisk.horizon, "system": system}
    total = [("total_srisk", math.nan, srisk.total.to_frame(prob).set_axis([""]))]
    whole = {"model": report.request.models.name(report.fits[str(system)].model)}
    return [
        *_rows(report, [("lrmes", math.nan, srisk.lrmes.to_frame(prob))], units="share", **marks),
        *_rows(report, [("srisk", math.nan, srisk.each.to_frame(prob))], units="money", **marks),
        *_rows(report, total, units="money", converged=srisk.total.converged, **marks, **whole),
    ]


def _amount_rows(report: Report) -> list[dict[str, Any]]:
    """The figures of what the position is held in: the portfolio, or else each series."""
    held = ("portfolio", "component") if report.weights else ("var", "es", "mean")
    tables = [
        (f"{measure}_amount", alpha, report.amount(table[["value", "lower", "upper"]]))
        for measure, alpha, table in _tables(report, report.shown)
        if measure.removeprefix("stress_").startswith(held)
    ]
    return _rows(report, tables, units="money")


def _agree_in_sign(
    report: Report, rows: list[dict[str, Any]], amounts: list[dict[str, Any]]
) -> None:
    """Where a figure of log returns has not the sign of its amount, give the log of the amount's.

    A mean or a weighted sum of log returns is the log of nothing, and near zero can show a gain
    where money is lost, or the reverse.
    """
    by_name = {(row["measure"], row["series"]): row for row in rows}
    ends = ("value", "lower", "upper")
    for amount in amounts:
        row = by_name[amount["measure"].removesuffix("_amount"), amount["series"]]
        if any(np.sign(row[end]) != np.sign(amount[end]) for end in ends):
            for end in ends:
                change = max(amount[end] / report.request.position, _ALL_LOST)
                row[end] = report.source.whole * math.log1p(change)


def _series_rows(report: Report) -> list[dict[str, Any]]:
    rows = _rows(report, _tables(report, report.modelled))
    amounts = _amount_rows(report) if report.request.position else []
    _agree_in_sign(report, rows, amounts)
    return rows + (_srisk_rows(report, report.srisk) if report.srisk else []) + amounts


def _book_rows(report: Report, book: BookFigures) -> list[dict[str, Any]]:
    currency = book.positions.book.currency or ""
    return [
        row
        for measure, alpha, table, units in book_tables(report, book)
        for row in _rows(report, [(measure, alpha, table)], units=units, currency=currency)
    ]


def _scenario(report: Report) -> Scenario | None:
    if report.book:
        return report.book.scenario
    return report.stress.scenario if report.stress else None


def figures(report: Report) -> pd.DataFrame:
    """A row for each figure, which says all that is needed to read it."""
    frame = pd.DataFrame(_book_rows(report, report.book) if report.book else _series_rows(report))
    if scenario := _scenario(report):  # the last column, so that the others keep their places
        words = in_words(scenario.limits, None, "{:.12g}".format)
        frame["scenario"] = np.where(frame["measure"].str.startswith("stress_"), words, "")
        frame.loc[frame["measure"] == "stress_probability", "units"] = "probability"
    if report.source.rates and report.weights:  # whose weights are sensitivities
        frame.loc[frame["measure"].str.contains("portfolio|component"), "units"] = "money"
    return frame


def as_csv(report: Report) -> bytes:
    """The figures, as UTF-8 with the mark by which Excel knows it. No name is a formula."""
    return csv_text(figures(report), index=False).encode("utf-8-sig", "backslashreplace")


def _finite(value: Any) -> Any:
    """Put null for NaN and infinity, which JSON has not."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _tests(tests: pd.DataFrame) -> dict[Any, Any]:
    return {
        name: test | {"tested": was_run(test["verdict"])}
        for name, test in tests.to_dict("index").items()
    }


def _systemic_backtest(result: SystemicBacktest, tests: pd.DataFrame) -> dict[str, Any]:
    return {
        "system": result.system,
        "model": repr(result.model),
        "alpha": result.level(),
        "window": result.window,
        "refit_every": result.refit_every,
        "periods": len(result.returns),
        "converged": result.converged,
        "tests": _tests(of_all_firms(tests)),
        "firms": [
            {
                "series": firm,
                "breaches": list(map(format_date, result.breaches(firm).index)),
                "tests": _tests(tests.xs(firm)),
            }
            for firm in result.firms
        ],
        "grade": systemic_grade(tests),
    }


def _news(news: News) -> dict[str, Any]:
    return {
        "previous": None if news.previous is None else format_date(news.previous),
        "added": news.added,
        "fits": [
            {"series": fit.series, "date": fit.date, "reason": fit.reason} for fit in news.fits
        ],
        "revisions": list(map(asdict, news.revisions)),
    }


def as_json(report: Report) -> bytes:
    """The figures with the fits' verdicts, the backtests and the warnings."""
    fits = [
        {
            "series": fit.sample.names,
            "model": repr(fit.model),
            "stages": fit.stages,
            "converged": fit.diagnostics.ok,
            "r_hat": float(fit.diagnostics.table["r_hat"].max()),
            "ess": float(fit.diagnostics.table[["ess_bulk", "ess_tail"]].min(axis=None)),
            "divergences": fit.diagnostics.divergences,
            "problems": list(map(report.reword, fit.diagnostics.problems)),
            "notes": list(map(report.reword, fit.diagnostics.notes)),
        }
        for fit in report.distinct_fits
    ]
    backtests = [
        {
            "series": "" if report.whole else result.returns.name,
            "model": repr(result.model),
            "alpha": result.level(),
            "window": result.window,
            "refit_every": result.refit_every,
            "periods": len(result.returns),
            "breaches": list(map(format_date, result.breaches().index)),
            "converged": result.converged,
            "tests": _tests(tests),
            "grade": grade(tests),
        }
        for result, tests in report.backtests
    ]
    document = {
        "format_version": FORMAT_VERSION,
        "posterisk": __version__,
        "source": report.source.title,
        "compounding": report.source.compounding,
        "tail": "lower" if report.book else report.source.tail,
        "start": format_date(report.returns.index[0]),
        "end": format_date(report.returns.index[-1]),
        "seed": report.request.seed,
        "weights": report.weights,
        "converged": report.converged,
        "figures": figures(report).to_dict("records"),
        "fits": fits,
        "members": [
            {"series": name} | row
            for name, table in report.members.items()
            for row in table.reset_index().to_dict("records")
        ],
        "backtests": backtests,
        "left_out": report.left_out,
        "notes": report.notes,
        "warnings": report.warnings,
        "findings": findings(report),
        "verdict": asdict(verdict(report)),
        "checks": report.checks.drop(columns="advice").reset_index().to_dict("records"),
    }
    if report.measured:
        document["range"] = report.measured
    if report.news:
        document["state"] = _news(report.news)
    if report.book:
        document["book"] = book_facts(report.book)
    elif report.source.known:
        shown = _rows(report, _tables(report, report.shown))
        document["simple_returns"] = [
            {key: row[key] for key in ("measure", "series", "value", "lower", "upper")}
            for row in shown
            if row["measure"] != "stress_probability"
        ]
    if report.systemic_backtest:
        document["systemic_backtest"] = _systemic_backtest(*report.systemic_backtest)
    if report.request.position:
        document["position"] = report.request.position
    if scenario := _scenario(report):
        document["stress"] = {
            "scenario": [
                {"series": name, "lower": low, "upper": high}
                for name, (low, high) in scenario.limits.items()
            ],
            "probability": scenario.probability.value,
            "effective_draws": scenario.draws,
            "effective_paths": scenario.paths,
        }
    text = json.dumps(_finite(document), ensure_ascii=False, indent=2, allow_nan=False)
    return f"{text}\n".encode(errors="backslashreplace")
