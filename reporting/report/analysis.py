"""Fit what a report needs, and compute its figures."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

import pandas as pd

from ...data.errors import DataWarning, InputError
from ...data.guards import doubt, trust, trusted
from ...data.suspects import describe_suspects, find_suspects
from ...data.validation import format_date
from ...inference.composite.ensemble_fit import EnsembleFit
from ...inference.composite.pairwise_fit import PairwiseFit
from ...inference.composite.pairwise_fitting import fit_pairs
from ...inference.draws.diagnostics import ConvergenceWarning
from ...inference.fitting import checked_settings, fit_sample
from ...inference.forecasting.limits import Limits
from ...inference.result import Fit
from ...inference.running.progress import Progress
from ...models.base import Model
from ...models.clocks import first_bar_remarks, lag_remarks
from ...models.pairwise import Pairwise
from ...models.trading import Rules
from ...risk.components import component_es
from ...risk.systemic.covar import delta_covar
from ...risk.systemic.shapley import MOST_INSTITUTIONS, shapley
from ...risk.systemic.srisk import mes
from ...risk.tail import expected_shortfall, value_at_risk
from .backtests import Backtests, backtest_span, systemic_backtest
from .balance_sheets import Amounts, balance_sheets
from .contents import Report, Source
from .losses import Converter
from .movement import movement
from .request import Request, check_shares
from .selection import Selection, select
from .srisk import crisis_horizon, srisk
from .stress import checked_limits, stress

_SYSTEMIC_DRAWS = 2000
_MEMBER_DRAWS = 800
_CHECK_DRAWS = 50
_PAIRS_CHECKED = 20


def _leave_out(report: Report, name: str, reason: str) -> None:
    report.left_out[name] = reason = report.reword(reason)
    warnings.warn(f"{name!r} is left out. {reason}", DataWarning, stacklevel=2)


class _Steps(Progress):
    """A progress bar that says which series its stages belong to."""

    subject = ""

    def stage(self, text: str, total: int = 0) -> None:
        super().stage(f"{self.subject}{text}", total)


def _fit(report: Report, model: Model | Pairwise, names: list[str], bar: Progress) -> None:
    request = report.request
    returns = report.returns[names]
    settings = checked_settings(request.seed, **request.sampling, progress=bar)
    fit: Fit | PairwiseFit
    if isinstance(model, Pairwise):
        checked = model.checked_sample(returns, None, Rules(request.zeros, request.reopening), None)
        checked[0].warn()
        fit = fit_pairs(model, checked, settings, fit_sample)
        for name, reason in fit.failures.items():
            _leave_out(report, name, reason)
        names = fit.sample.names
    else:
        sample = model.checked_sample(returns, None, request.zeros, request.reopening)
        sample.warn()
        fit = fit_sample(model, sample, settings, request.stages if model.joint else None)
    # A series on holiday is forecast for the same period as the others.
    if len(unseen := returns[returns.index > fit.sample.returns.index[-1]]):
        fit = fit.update(unseen.mask(unseen == 0))  # any zeros there were trimmed as stale
    bar.stage("Forecasting")
    forecast = fit.forecast(request.horizon)
    report.doubts += [note for _, note in forecast.provenance.notes]
    report.fits |= dict.fromkeys(names, fit)
    report.forecasts |= dict.fromkeys(names, forecast)
    if not fit.diagnostics.ok:
        subject = "The joint fit" if model.joint else f"The fit of {names[0]!r}"
        message = f"{subject} has not converged. {' '.join(fit.diagnostics.problems)}"
        if isinstance(fit, PairwiseFit):
            message = f"The fits of {', '.join(fit.unconverged)} have not converged."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _each_series(report: Report, convert: Converter) -> None:
    """The VaR and the ES of each series, as modelled and as shown."""
    var_alpha, es_alpha = report.request.levels
    rows = []
    for name in report.names:
        forecast = report.forecasts[name].series(name)
        var = value_at_risk(forecast, var_alpha, tail=report.source.tail)
        es = expected_shortfall(forecast, es_alpha, tail=report.source.tail)
        report.series_notes[name] = list(dict.fromkeys(var.notes + es.notes))
        figures = var, es, convert.quantile(var), convert.shortfall(es, forecast, es_alpha)
        rows.append([[each.value, *each.interval(report.request.prob)] for each in figures])
        if convert.cap_matters(forecast):
            report.capped.append(name)
    report.modelled.var, report.modelled.es, report.shown.var, report.shown.es = (
        pd.DataFrame(list(table), report.names, ["value", "lower", "upper"])
        for table in zip(*rows, strict=True)
    )


def _members(report: Report) -> dict[str, pd.DataFrame]:
    request = report.request
    tables = {}
    size = {"draws": _MEMBER_DRAWS} if request.horizon == 1 else {"horizon": request.horizon}
    asked: dict[str, Any] = {"prob": request.prob, "forecast": size, "tail": report.source.tail}
    for fit in report.distinct_fits:
        if isinstance(fit, EnsembleFit):
            table = fit.by_member(value_at_risk, alpha=request.levels[0], **asked)
            for name in fit.sample.names:
                tables[name] = table.xs(name, level=1) if fit.model.joint else table
    return {name: tables[name] for name in report.names if name in tables}


def _systemic(report: Report, system: str, convert: Converter) -> None:
    forecast = report.forecasts[system]
    alpha = report.request.systemic_alpha
    asked = forecast.thin(_SYSTEMIC_DRAWS), system, alpha
    # By name, so that a series which a pairwise fit has left out gets no row.
    firms = [name for name in forecast.names if name != system]
    modelled = report.modelled.systemic
    shown = report.shown.systemic
    modelled["delta_covar"] = delta_covar(*asked, institutions=firms)
    shown["delta_covar"] = convert.quantile(modelled["delta_covar"])
    modelled["mes"] = mes(*asked, institutions=firms)
    shown["mes"] = convert.mes(modelled["mes"], *asked)
    if report.request.shapley:
        modelled["shapley"] = shapley(*asked)
        shown["shapley"] = convert.shares(modelled["shapley"])


def _portfolio(report: Report, convert: Converter) -> None:
    levels = report.request.levels
    weights = report.weights
    figures = report.modelled.portfolio
    forecast = report.forecasts[next(iter(weights))]
    figures["portfolio_var"] = value_at_risk(forecast, levels[0], weights)
    figures["portfolio_es"] = expected_shortfall(forecast, levels[1], weights)
    if len(weights) > 1:
        figures["component_es"] = component_es(forecast, levels[1], weights)
    report.shown.portfolio = convert.portfolio(figures, forecast, weights, levels)


def _stress(report: Report, name: str, limits: Limits, convert: Converter) -> None:
    levels = report.request.levels
    weights = report.weights
    shown = report.shown.stress
    asked = limits, weights, levels, report.request.seed, report.source.tail
    report.stress = stress(report.ordinary_fit(name), report.forecasts[name], *asked)
    given = report.stress.forecast
    figures = report.stress.figures
    report.modelled.stress = figures
    convert = replace(
        convert, given=max(x for ends in limits.values() for x in (0, *ends) if x < inf)
    )
    shown["stress_probability"] = figures["stress_probability"]
    shown["stress_mean"] = convert.mean(figures["stress_mean"], given)
    shown["stress_var"] = convert.quantile(figures["stress_var"])
    shown["stress_es"] = convert.shortfall(figures["stress_es"], given, levels[1])
    if weights:
        mean = figures["stress_portfolio_mean"]
        shown["stress_portfolio_mean"] = convert.mean(mean, given, weights)
        tail = {key: figures[f"stress_{key}"] for key in report.modelled.portfolio}
        for key, estimate in convert.portfolio(tail, given, weights, levels).items():
            shown[f"stress_{key}"] = estimate


def _checks(report: Report) -> pd.DataFrame:
    """The model checks of each series. Of a pairwise fit, those of the system and the riskiest."""
    names = report.names
    tables = {}
    if isinstance(report.fits[names[0]], PairwiseFit):
        riskiest = report.shown.systemic["delta_covar"].value.nsmallest(_PAIRS_CHECKED).index
        names = [name for name in names if name == report.request.system or name in riskiest]
    for name in names:
        if (fit := report.ordinary_fit(name)) not in tables:
            table = fit.checks(draws=_CHECK_DRAWS).table
            tables[fit] = table if fit.model.joint else pd.concat({name: table})
    each = {name: tables[report.ordinary_fit(name)].loc[name] for name in names}
    return pd.concat(each, names=["series", "check"])


def _doubts(returns: pd.DataFrame, source: Source) -> list[str]:
    """What speaks against the returns themselves. The reader has warned of any bad prices."""
    found = []
    if not (source.rates or trusted("prices")) and (suspects := find_suspects(returns)):
        found.append(describe_suspects(suspects))
    if not trusted("clocks"):
        for remark in lag_remarks(returns) + first_bar_remarks(returns):
            doubt("clocks", remark)
            found.append(remark)
    return found


def _check_size(returns: pd.DataFrame, selection: Selection, request: Request) -> None:
    """Refuse at once what would otherwise fail after the fits."""
    if request.backtest:
        backtest_span(returns[list(selection.weights) or returns.columns], request)
    if request.shapley and len(selection.together) - 1 > MOST_INSTITUTIONS:
        raise InputError(
            f"--shapley takes {MOST_INSTITUTIONS} institutions at most. Choose some with --columns."
        )


def _fit_all(report: Report, selection: Selection, bar: _Steps, backtests: Backtests) -> None:
    models = report.request.models
    if selection.together:
        _fit(report, selection.pairwise or models.joint, selection.together, bar)
        backtests.start()
    for count, name in enumerate(selection.alone, 1):
        bar.subject = f"Series {count} of {len(selection.alone)}: "
        try:
            _fit(report, models.single, [name], bar)
        except InputError as error:
            if name in report.weights or (count == len(selection.alone) and not report.fits):
                raise
            _leave_out(report, name, str(error))
        backtests.start()
    bar.subject = ""


def _compute(report: Report, limits: Limits, sheets: pd.DataFrame | None, bar: Progress) -> None:
    request = report.request
    source = report.source
    bar.stage("Computing the figures")
    convert = Converter(source)
    _each_series(report, convert)
    report.members = _members(report)
    if request.system is not None:
        _systemic(report, request.system, convert)
    if report.weights:
        _portfolio(report, convert)
    report.movement = movement(report, convert)
    if request.system is not None and sheets is not None:
        bar.stage("Simulating a crisis, for SRISK")
        fit = report.fits[request.system]
        report.srisk = srisk(fit, sheets, request, source.units, source.converts)
    if limits:
        bar.stage("Computing the scenario")
        _stress(report, next(iter(limits)), limits, convert)
    bar.stage("Checking the model")
    report.checks = _checks(report)


def analyse(
    returns: pd.DataFrame,
    source: Source,
    request: Request,
    reword: Callable[[str], str] = str,
    accounts: tuple[Amounts, Amounts] | None = None,
    meanwhile: Callable[[Report], None] = lambda report: None,
) -> Report:
    """Fit the series and compute the figures. What is left out or doubtful is warned of.

    `accounts` are the debt and the equity, for SRISK. `meanwhile` is given the report when it
    lacks only its backtests, if those are running in other processes.
    """
    returns = request.period(returns)
    selection = select(returns, request)
    if source.known:  # weights on other figures, such as changes of yields, may be of any size
        check_shares(selection.weights)
    _check_size(returns, selection, request)
    limits = {}
    sheets = None
    if request.moves:
        asked = source.units, source.converts, request.horizon
        limits = checked_limits(request.moves, returns[selection.together], *asked)
    if accounts:
        crisis_horizon(request, returns.index)
        firms = [name for name in selection.together if name != request.system]
        sheets = balance_sheets(*accounts, firms, returns.index[-1])
    report = Report(source, request, returns, {}, selection.weights, reword=reword)
    for name, reason in selection.left_out.items():
        _leave_out(report, name, reason)
    for name in selection.together + selection.alone:
        if (last := returns[name].last_valid_index()) < returns.index[-1]:
            message = f"{name!r} has no return after {format_date(last)}: taken as a holiday."
            warnings.warn(message, DataWarning, stacklevel=2)

    report.doubts = _doubts(returns[selection.together + selection.alone], source)

    bar = _Steps(True)
    with Backtests(report, selection.together, selection.alone) as backtests:
        with bar, trust("prices", "clocks"):  # which have been judged on the whole table
            _fit_all(report, selection, bar, backtests)
            _compute(report, limits, sheets, bar)
        if backtests.running:
            meanwhile(report)
        report.backtests = backtests.finish()
    report.systemic_backtest = systemic_backtest(report)
    return report
