"""Fit what a report needs, and compute its figures."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..backtesting.result import Backtest
from ..backtesting.rolling import backtest
from ..data.errors import DataWarning, InputError
from ..data.validation import MIN_OBSERVATIONS, format_date
from ..inference.diagnostics import ConvergenceWarning
from ..inference.ensemble_fit import EnsembleFit
from ..inference.estimate import Estimate
from ..inference.fitting import checked_settings, fit_sample
from ..inference.forecast import Forecast
from ..inference.pairwise_fit import PairwiseFit
from ..inference.pairwise_fitting import fit_pairs
from ..inference.progress import Progress
from ..inference.result import Fit
from ..models.base import Model
from ..models.pairwise import Pairwise
from ..models.trading import Rules
from ..risk.components import component_es
from ..risk.systemic.covar import delta_covar
from ..risk.systemic.shapley import MOST_INSTITUTIONS, shapley
from ..risk.systemic.srisk import mes
from ..risk.tail import expected_shortfall, value_at_risk
from .request import Request
from .selection import Selection, select
from .stress import Stress, checked_limits, stress

_BACKTEST_DAYS, _WINDOW, _REFIT_EVERY = 250, 1000, 25
_SYSTEMIC_DRAWS = 2000


@dataclass(frozen=True)
class Source:
    """Where returns are from, and their "log" or "simple" kind and units, where these are known."""

    title: str
    compounding: str | None = "log"
    units: str | None = "decimal"


@dataclass
class Report:
    """Everything that the terminal, the page and the exports show.

    Attributes
    ----------
    fits, forecasts
        By series. Those fitted together share one.
    var, es
        By series: its figure's `value`, `lower` and `upper`.
    systemic, portfolio
        Estimates by the measure's name in the exports.
    stress
        The figures under the scenario, if there is one.
    members
        By series, under an ensemble: each member's weight, VaR and diagnostics.
    backtests
        Each with its tests.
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
    fits: dict[str, Fit | PairwiseFit] = field(default_factory=dict)
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    var: pd.DataFrame = field(default_factory=pd.DataFrame)
    es: pd.DataFrame = field(default_factory=pd.DataFrame)
    systemic: dict[str, Estimate] = field(default_factory=dict)
    portfolio: dict[str, Estimate] = field(default_factory=dict)
    stress: Stress | None = None
    members: dict[str, pd.DataFrame] = field(default_factory=dict)
    backtests: list[tuple[Backtest, pd.DataFrame]] = field(default_factory=list)
    outcome: pd.Series | None = None
    warnings: list[str] = field(default_factory=list)
    reword: Callable[[str], str] = str

    @property
    def names(self) -> list[str]:
        """The series that have figures, in the order of the file."""
        return [name for name in self.returns if name in self.fits]

    @property
    def distinct_fits(self) -> list[Fit | PairwiseFit]:
        """Each fit once."""
        return list(dict.fromkeys(self.fits[name] for name in self.names))

    def ordinary_fit(self, name: str) -> Fit:
        """The fit that holds a series. Of a pairwise fit, it is its pair's, or the system's own."""
        if not isinstance(fit := self.fits[name], PairwiseFit):
            return fit
        return fit.system if name == fit.model.system else fit.pair(name)

    def has_converged(self, name: str) -> bool:
        """Whether the figures of a series rest on chains that passed their diagnostics."""
        return self.ordinary_fit(name).diagnostics.ok

    @property
    def converged(self) -> bool:
        """Whether every fit passed its diagnostics."""
        return all(fit.diagnostics.ok for fit in self.fits.values())

    @property
    def notes(self) -> list[str]:
        """The remarks of the systemic, the portfolio's and the scenario's figures."""
        estimates = [*self.systemic.values(), *self.portfolio.values()]
        notes = [note for each in estimates for note in each.notes]
        if self.stress:  # whose probability has a place of its own
            stated, figures = repr(self.stress.scenario), self.stress.figures.values()
            notes += [note for each in figures for note in each.notes if note != stated]
        return list(dict.fromkeys(map(self.reword, notes)))


def _leave_out(report: Report, name: str, reason: str) -> None:
    report.left_out[name] = reason = report.reword(reason)
    warnings.warn(f"{name!r} is left out. {reason}", DataWarning, stacklevel=2)


class _Steps(Progress):
    """A progress bar that says which series its stages belong to."""

    subject = ""

    def stage(self, text: str, total: int = 0) -> None:
        super().stage(f"{self.subject}{text}", total)


def _fit(report: Report, model: Model | Pairwise, names: list[str], bar: Progress) -> None:
    request, returns = report.request, report.returns[names]
    settings = checked_settings(request.seed, **request.sampling, progress=bar)
    fit: Fit | PairwiseFit
    if isinstance(model, Pairwise):
        checked = model.checked_sample(returns, None, Rules(request.zeros, request.reopening), None)
        checked[0].warn_of_zeros()
        fit = fit_pairs(model, checked, settings, fit_sample)
        for name, reason in fit.failures.items():
            _leave_out(report, name, reason)
        names = fit.sample.names
    else:
        sample = model.checked_sample(returns, None, request.zeros, request.reopening)
        sample.warn_of_zeros()
        fit = fit_sample(model, sample, settings, request.stages if model.joint else None)
    # A series on holiday is forecast for the same period as the others.
    if len(unseen := returns[returns.index > fit.sample.returns.index[-1]]):
        fit = fit.update(unseen.mask(unseen == 0))  # any zeros there were trimmed as stale
    bar.stage("Forecasting")
    forecast = fit.forecast(request.horizon)
    report.fits |= dict.fromkeys(names, fit)
    report.forecasts |= dict.fromkeys(names, forecast)
    if not fit.diagnostics.ok:
        subject = "The joint fit" if model.joint else f"The fit of {names[0]!r}"
        message = f"{subject} has not converged. {' '.join(fit.diagnostics.problems)}"
        if isinstance(fit, PairwiseFit):
            message = f"The fits of {', '.join(fit.unconverged)} have not converged."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _by_series(report: Report, measure: Callable[..., Estimate], alpha: float) -> pd.DataFrame:
    rows = [
        measure(report.forecasts[name].series(name), alpha).to_frame(report.request.prob)
        for name in report.names
    ]
    return pd.concat(rows).set_axis(report.names)[["value", "lower", "upper"]]


def _members(report: Report) -> dict[str, pd.DataFrame]:
    request, tables = report.request, {}
    asked: dict[str, Any] = {"prob": request.prob, "forecast": {"horizon": request.horizon}}
    for fit in report.distinct_fits:
        if isinstance(fit, EnsembleFit):
            table = fit.by_member(value_at_risk, alpha=request.levels[0], **asked)
            for name in fit.sample.names:
                tables[name] = table.xs(name, level=1) if fit.model.joint else table
    return {name: tables[name] for name in report.names if name in tables}


def _systemic(forecast: Forecast, request: Request) -> dict[str, Estimate]:
    asked = (forecast.thin(_SYSTEMIC_DRAWS), request.system, request.systemic_alpha)
    # By name, so that a series which a pairwise fit has left out gets no row.
    firms = [name for name in forecast.names if name != request.system]
    figures = {
        "delta_covar": delta_covar(*asked, institutions=firms),
        "mes": mes(*asked, institutions=firms),
    }
    return figures | ({"shapley": shapley(*asked)} if request.shapley else {})


def _portfolio(report: Report) -> dict[str, Estimate]:
    (var_alpha, es_alpha), weights = report.request.levels, report.weights
    forecast = report.forecasts[next(iter(weights))]
    figures = {
        "portfolio_var": value_at_risk(forecast, var_alpha, weights),
        "portfolio_es": expected_shortfall(forecast, es_alpha, weights),
    }
    if len(weights) > 1:
        figures["component_es"] = component_es(forecast, es_alpha, weights)
    return figures


def _backtest_span(returns: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, int]:
    """The rows that a backtest needs, and its window."""
    returns = returns.loc[returns.first_valid_index() :]
    count = len(returns)
    room = count - request.window if request.window else count // 2
    days = request.backtest_days or max(MIN_OBSERVATIONS, min(_BACKTEST_DAYS, room))
    window = request.window or max(MIN_OBSERVATIONS, min(_WINDOW, count - days))
    if window + days > count:
        raise InputError(
            f"A backtest of {days} periods after a window of {window} needs {window + days} "
            f"returns, and there are {count}. Lower --backtest-days or --window."
        )
    return returns.iloc[-(window + days) :], window


def _backtest(report: Report, names: list[str]) -> None:
    request, joint = report.request, len(names) > 1
    returns, window = _backtest_span(report.returns[names], request)
    options: dict[str, Any] = {k: v for k, v in request.sampling.items() if k != "cores"}
    result = backtest(
        request.models.joint if joint else request.models.single,
        returns,
        window,
        request.refit_every or _REFIT_EVERY,
        request.levels[0],
        report.weights or None,
        fit_options=options | {"stages": request.stages if joint else None},
        executor=request.cores,
        seed=request.seed,
        zeros=request.zeros,
        reopening=request.reopening,
    )
    report.backtests.append((result, result.tests()))


def _backtests(report: Report) -> None:
    if report.weights:
        _backtest(report, list(report.fits[next(iter(report.weights))].sample.names))
        return
    for name in report.names:
        try:
            _backtest(report, [name])
        except InputError as error:
            warnings.warn(f"{name!r} is not backtested. {error}", DataWarning, stacklevel=2)


def _check_size(returns: pd.DataFrame, selection: Selection, request: Request) -> None:
    """Refuse at once what would otherwise fail after the fits."""
    if request.backtest:
        _backtest_span(returns[list(selection.weights) or returns.columns], request)
    if request.shapley and len(selection.together) - 1 > MOST_INSTITUTIONS:
        raise InputError(
            f"--shapley takes {MOST_INSTITUTIONS} institutions at most. Choose some with --columns."
        )


def analyse(
    returns: pd.DataFrame, source: Source, request: Request, reword: Callable[[str], str] = str
) -> Report:
    """Fit the series and compute the figures. What is left out or doubtful is warned of."""
    returns = request.period(returns)
    selection = select(returns, request)
    _check_size(returns, selection, request)
    limits = {}
    if request.moves:
        joint = returns[selection.together]
        limits = checked_limits(request.moves, joint, source.units, request.horizon)
    report = Report(source, request, returns, {}, selection.weights, reword=reword)
    for name, reason in selection.left_out.items():
        _leave_out(report, name, reason)
    for name in selection.together + selection.alone:
        if (last := returns[name].last_valid_index()) < returns.index[-1]:
            message = f"{name!r} has no return after {format_date(last)}: taken as a holiday."
            warnings.warn(message, DataWarning, stacklevel=2)

    bar = _Steps(True)
    with bar:
        if selection.together:
            _fit(report, selection.pairwise or request.models.joint, selection.together, bar)
        for count, name in enumerate(selection.alone, 1):
            bar.subject = f"Series {count} of {len(selection.alone)}: "
            try:
                _fit(report, request.models.single, [name], bar)
            except InputError as error:
                if name in report.weights or (count == len(selection.alone) and not report.fits):
                    raise
                _leave_out(report, name, str(error))
        bar.subject = ""
        bar.stage("Computing the figures")
        report.var = _by_series(report, value_at_risk, request.levels[0])
        report.es = _by_series(report, expected_shortfall, request.levels[1])
        report.members = _members(report)
        if request.system is not None:
            report.systemic = _systemic(report.forecasts[request.system], request)
        if report.weights:
            report.portfolio = _portfolio(report)
        if limits:
            bar.stage("Computing the scenario")
            name = selection.together[0]
            asked = limits, report.weights, request.levels, request.seed
            report.stress = stress(report.ordinary_fit(name), report.forecasts[name], *asked)
    if request.backtest:
        _backtests(report)
    return report
