"""A report's figures for other programs, in the units of the returns as they were read."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..data.spreadsheet import csv_text
from ..data.validation import format_date
from ..inference.scenarios.box import in_words
from .analysis import Report

FORMAT_VERSION = 1


def figures(report: Report) -> pd.DataFrame:
    """A row for each figure, which says all that is needed to read it."""
    request, (var_alpha, es_alpha) = report.request, report.request.levels
    tables = [("var", var_alpha, report.var), ("es", es_alpha, report.es)]
    for measure, estimate in report.systemic.items():
        tables.append((measure, request.systemic_alpha, estimate.to_frame(request.prob)))
    for measure, estimate in report.portfolio.items():
        table = estimate.to_frame(request.prob)
        whole = measure != "component_es"
        table = table.set_axis([""]) if whole else table.loc[list(report.weights)]
        tables.append((measure, var_alpha if measure == "portfolio_var" else es_alpha, table))
    for measure, estimate in report.stress.figures.items() if report.stress else ():
        table = estimate.to_frame(request.prob)
        if measure == "stress_component_es":
            table = table.loc[list(report.weights)]
        alpha = {"var": var_alpha, "es": es_alpha}.get(measure.rpartition("_")[2], math.nan)
        tables.append((measure, alpha, table.set_axis([""]) if estimate.draws.ndim == 2 else table))
    rows = []
    for measure, alpha, table in tables:
        for name, row in table.iterrows():
            whose = name or next(iter(report.weights or request.moves))
            rows.append(
                {"measure": measure, "series": name, "alpha": alpha}
                | {key: float(row[key]) for key in ("value", "lower", "upper")}
                | {
                    "prob": request.prob,
                    "units": report.source.units or "unstated",
                    "origin": format_date(report.returns.index[-1]),
                    "horizon": request.horizon,
                    "system": request.system if measure in report.systemic else "",
                    "model": request.models.name(report.fits[whose].model),
                    "converged": report.has_converged(whose),
                }
            )
    frame = pd.DataFrame(rows)
    if report.stress:  # the last column, so that the others keep their places
        words = in_words(report.stress.scenario.limits, None, "{:.12g}".format)
        frame["scenario"] = np.where(frame["measure"].str.startswith("stress_"), words, "")
        frame.loc[frame["measure"] == "stress_probability", "units"] = "probability"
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
            "series": "" if report.weights else result.returns.name,
            "model": repr(result.model),
            "alpha": result.level(),
            "window": result.window,
            "refit_every": result.refit_every,
            "periods": len(result.returns),
            "breaches": list(map(format_date, result.breaches().index)),
            "converged": result.converged,
            "tests": tests.to_dict("index"),
        }
        for result, tests in report.backtests
    ]
    document = {
        "format_version": FORMAT_VERSION,
        "posterisk": __version__,
        "source": report.source.title,
        "compounding": report.source.compounding,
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
    }
    if report.stress:
        scenario = report.stress.scenario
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
