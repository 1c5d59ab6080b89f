"""Fit what a report needs, and compute its figures."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from math import inf
from typing import Any, cast

import pandas as pd

from ...data.book import Book
from ...data.errors import DataWarning, InputError
from ...data.guards import doubt, trust, trusted
from ...data.suspects import describe_suspects, find_suspects
from ...data.validation import format_date
from ...inference.checks.predictive import run_checks
from ...inference.composite.ensemble_fit import EnsembleFit
from ...inference.composite.pairwise_fit import PairwiseFit
from ...inference.composite.pairwise_fitting import fit_pairs
from ...inference.draws.diagnostics import ConvergenceWarning
from ...inference.figures.estimate import Provenance
from ...inference.fitting import checked_settings, fit_sample
from ...inference.forecasting.forecast import Forecast
from ...inference.forecasting.limits import Limits
from ...inference.result import BaseFit, Fit
from ...inference.running.progress import Progress
from ...models.base import Model
from ...models.clocks import first_bar_remarks, lag_remarks
from ...models.joint import MAX_SERIES
from ...models.pairwise import Pairwise, of_columns
from ...models.predictive.base import JointLaw
from ...models.trading import Rules
from ...risk.components import component_es
from ...risk.systemic.covar import delta_covar
from ...risk.systemic.shapley import MOST_INSTITUTIONS, shapley
from ...risk.systemic.srisk import mes
from ...risk.tail import expected_shortfall, value_at_risk
from .backtests import Backtests, backtest_span, book_backtest, systemic_backtest
from .balance_sheets import Amounts, balance_sheets
from .book import BookFigures, Revaluer, can_revalue
from .contents import Report
from .losses import Converter
from .market import Market
from .morning import Morning
from .movement import movement
from .positions import TiedBook
from .request import Request, check_shares
from .selection import Selection, ended, for_book, model_of, select
from .source import Source
from .srisk import crisis_horizon, srisk
from .stress import checked_limits, mean_of, stress, under_scenario

_SYSTEMIC_DRAWS = 2000
_MEMBER_DRAWS = 800
_CHECK_DRAWS = 50
_MANY_SERIES_CHECK_DRAWS = 8
_MOST_CHECKED = 20  # series of a large fit
_MANY_SERIES_DRAWS = 100
_BOOK_DRAWS = 200


def _leave_out(report: Report, name: str, reason: str) -> None:
    report.left_out[name] = reason = report.reword(reason)
    warnings.warn(f"{name!r} is left out. {reason}", DataWarning, stacklevel=2)


def _sampled(report: Report, names: list[str], bar: Progress) -> BaseFit:
    request = report.request
    market = report.market
    model = model_of(names, market, request)
    inputs = market.inputs(model, names, Rules(request.zeros, request.reopening))
    settings = checked_settings(request.seed, **request.sampling, progress=bar)
    fit: BaseFit
    if isinstance(model, Pairwise):
        checked = model.checked_firms(inputs)
        checked[0].warn()
        fit = fit_pairs(model, checked, settings, fit_sample)
    else:
        sample = model.checked_sample(inputs)
        sample.warn()
        fit = fit_sample(model, sample, settings, request.stages if model.joint else None)
    # A series on holiday is forecast for the same period as the others.
    returns = market.returns[fit.sample.names]
    if len(unseen := returns[returns.index > fit.sample.returns.index[-1]]):
        measures = market.realized if fit.sample.measured else None
        fit = fit.update(unseen.mask(unseen == 0), realized=measures)  # those zeros are stale
    return fit


def _adopt(report: Report, fit: BaseFit, bar: Progress, draws: int | None = None) -> None:
    """Make a fit the report's for its series, with its forecast."""
    names = fit.sample.names
    if isinstance(fit, PairwiseFit):
        for name, reason in fit.failures.items():
            _leave_out(report, name, reason)
    bar.stage("Forecasting")
    forecast = fit.forecast(report.request.horizon, draws=draws)
    report.doubts += [note for _, note in forecast.provenance.notes]
    report.fits |= dict.fromkeys(names, fit)
    report.forecasts |= dict.fromkeys(names, forecast)
    if not fit.diagnostics.ok:
        subject = "The joint fit" if fit.model.joint else f"The fit of {names[0]!r}"
        message = f"{subject} has not converged. {' '.join(fit.diagnostics.problems)}"
        if isinstance(fit, PairwiseFit):
            message = f"The fits of {', '.join(fit.unconverged)} have not converged."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _fit(report: Report, names: list[str], bar: Progress, morning: Morning | None) -> None:
    fit = morning.carried(names) if morning else None
    if fit is None:
        fit = _sampled(report, names, bar)
        if morning:
            morning.keep(fit, names)
    _adopt(report, fit, bar, _MANY_SERIES_DRAWS if _has_many(fit) else None)


def _has_many(fit: BaseFit) -> bool:
    """Whether it is one law of so many series that each pass over its draws counts."""
    return isinstance(fit, Fit) and len(fit.sample.names) > MAX_SERIES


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
        shown["stress_portfolio_mean"] = convert.portfolio_mean(mean, shown["stress_mean"], weights)
        tail = {key: figures[f"stress_{key}"] for key in report.modelled.portfolio}
        for key, estimate in convert.portfolio(tail, given, weights, levels).items():
            shown[f"stress_{key}"] = estimate


def _checked_names(report: Report, names: list[str]) -> list[str]:
    """The series of a large fit that are checked: any system, and the riskiest."""
    if report.book:
        positions = report.book.positions.book.positions
        parts = report.book.by_position.contribution.value
        risk = parts.groupby([position.series for position in positions]).sum()
    elif report.shown.systemic:
        risk = report.shown.systemic["delta_covar"].value
    else:
        risk = -report.shown.var["value"].abs()
    riskiest = risk[risk.index.isin(names)].nsmallest(_MOST_CHECKED).index
    return [name for name in names if name == report.request.system or name in riskiest]


def _checks_of(report: Report, fit: BaseFit) -> pd.DataFrame:
    """The model checks of a fit, by series and check."""
    names = fit.sample.names
    if isinstance(fit, PairwiseFit):
        tables = {}
        for name in _checked_names(report, names):
            table = fit.holding(name).checks(draws=_CHECK_DRAWS).table
            tables[name] = table.loc[name] if table.index.nlevels > 1 else table
        return pd.concat(tables, names=["series", "check"])
    assert isinstance(fit, Fit)
    if not _has_many(fit):
        table = fit.checks(draws=_CHECK_DRAWS).table
        return table if fit.model.joint else pd.concat({names[0]: table}, names=["series", "check"])
    chosen = _checked_names(report, names)
    columns = [names.index(name) for name in chosen]
    laws = fit.predict(fit.draws(_MANY_SERIES_CHECK_DRAWS), fit.sample, 0)
    parts = (cast(JointLaw, law).select(columns) for law in laws)
    return run_checks(
        fit.model, parts, of_columns(fit.sample, chosen), fit.seed, Provenance()
    ).table


def _checks(report: Report, morning: Morning | None) -> pd.DataFrame:
    """The model checks of each series. Those of a saved fit are of the day on which it was made."""
    tables = []
    for fit in report.distinct_fits:
        table = morning.checks(fit) if morning else None
        if table is None:
            table = _checks_of(report, fit)
            if morning:
                morning.keep_checks(fit, table)
        tables.append(table)
    checks = pd.concat(tables)
    return checks.loc[[name for name in report.names if name in checks.index.unique("series")]]


def _unmodelled_lags(report: Report, names: list[str]) -> list[str]:
    """A remark on series that follow another's previous period, unless one fit allows for that."""
    models = [fit.model for fit in report.distinct_fits]
    if any(isinstance(model, Model) and model.models_lags for model in models):
        return []
    return lag_remarks(report.returns[names])


def _doubts(report: Report, names: list[str]) -> list[str]:
    """What speaks against some series' returns. The reader has warned of any bad prices."""
    source = report.source
    returns = report.returns[names]
    found = []
    prices = returns.drop(columns=list(source.changes), errors="ignore")
    if not (source.rates or trusted("prices")) and (suspects := find_suspects(prices)):
        found.append(describe_suspects(suspects))
    if not trusted("clocks"):
        for remark in _unmodelled_lags(report, names) + first_bar_remarks(returns):
            doubt("clocks", remark)
            found.append(remark)
    return found


def _warn_of_holidays(returns: pd.DataFrame) -> None:
    for name in returns.columns[returns.iloc[-1].isna()]:
        last = format_date(returns[name].last_valid_index())
        message = f"{name!r} has no return after {last}: taken as a holiday."
        warnings.warn(message, DataWarning, stacklevel=2)


def _check_size(returns: pd.DataFrame, selection: Selection, request: Request) -> None:
    """Refuse at once what would otherwise fail after the fits."""
    if request.backtest:
        backtest_span(returns[list(selection.weights) or returns.columns], request)
    if request.shapley and len(selection.together) - 1 > MOST_INSTITUTIONS:
        raise InputError(
            f"--shapley takes {MOST_INSTITUTIONS} institutions at most. Choose some with --columns."
        )


def _fit_all(
    report: Report,
    selection: Selection,
    bar: Progress,
    backtests: Backtests,
    morning: Morning | None,
) -> None:
    if selection.together:
        _fit(report, selection.together, bar, morning)
        backtests.start()
    for count, name in enumerate(selection.alone, 1):
        bar.subject = f"Series {count} of {len(selection.alone)}: "
        try:
            _fit(report, [name], bar, morning)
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


def analyse(
    market: Market,
    source: Source,
    request: Request,
    reword: Callable[[str], str] = str,
    accounts: tuple[Amounts, Amounts] | None = None,
    meanwhile: Callable[[Report], None] = lambda report: None,
    morning: Morning | None = None,
) -> Report:
    """Fit the series and compute the figures. What is left out or doubtful is warned of.

    `accounts` are the debt and the equity, for SRISK. `meanwhile` is given the report when it
    lacks only its backtests, if those are running in other processes.
    """
    market = market.within(request.period(market.returns))
    returns = market.returns
    selection = select(market, request)
    if source.known:  # weights on other figures, such as changes of yields, may be of any size
        check_shares(selection.weights)
    _check_size(returns, selection, request)
    limits = {}
    sheets = None
    if request.moves:
        limits = checked_limits(request.moves, returns[selection.together], source, request.horizon)
    if accounts:
        crisis_horizon(request, returns.index)
        firms = [name for name in selection.together if name != request.system]
        sheets = balance_sheets(*accounts, firms, returns.index[-1])
    report = Report(source, request, market, {}, selection.weights, reword=reword)
    for name, reason in selection.left_out.items():
        _leave_out(report, name, reason)
    _warn_of_holidays(returns[selection.together + selection.alone])
    bar = Progress(True)
    with Backtests(report, selection.together, selection.alone) as backtests:
        with bar, trust("prices", "clocks"):  # which are judged on the whole table, below
            _fit_all(report, selection, bar, backtests, morning)
            _compute(report, limits, sheets, bar)
            bar.stage("Checking the model")
            report.checks = _checks(report, morning)
        report.doubts[:0] = _doubts(report, report.names)
        if morning:
            report.news = morning.commit()
        if backtests.running:
            meanwhile(report)
        report.backtests = backtests.finish()
    report.systemic_backtest = systemic_backtest(report)
    return report


def _book_fit(
    report: Report, needed: list[str], optional: list[str], bar: Progress, morning: Morning | None
) -> BaseFit:
    """A fit of the series needed. A new one takes the `optional` ones too, if it can."""
    for name, reason in ended(report.market).items():
        if name in needed:
            raise InputError(f"{name!r} cannot be in the book. {reason}")
    if morning and (fit := morning.carried(needed)):
        return fit
    # The changes of a rate may be of any size beside returns.
    with trust("units") if report.source.changes else nullcontext():
        names = for_book(needed, optional, report.market, report.request)
        fit = _sampled(report, names, bar)
    if morning:
        morning.keep(fit, names)
    return fit


def _since_yesterday(
    figures: BookFigures, profit: Forecast, fit: BaseFit, revaluer: Revaluer, morning: Morning
) -> None:
    """Set the book's figures beside those of the run before, and score that run's forecast."""
    returns = fit.sample.given
    entry = revaluer.entry(figures, returns.index[-1])
    book = morning.previous_book
    if book and book.currency == entry.currency and can_revalue(book, fit):
        since = returns[returns.index > morning.previous]
        entry = revaluer.with_profit(entry, book, returns.tail(len(since) + 1))
        # From the same draws as today's, so that only what has changed moves the figures.
        market = fit.forecast(
            entry.horizon, at=since.index[0], draws=_book_draws(fit, entry.horizon)
        )
        figures.changes = revaluer.changes(revaluer.profit(market, book), profit)
    figures.record = [*morning.record, entry]


def _book_draws(fit: BaseFit, horizon: int) -> int | None:
    """As many draws as revaluing a book keeps. A longer horizon has no more by default."""
    if horizon > 1:
        return None
    return _MANY_SERIES_DRAWS if _has_many(fit) else _BOOK_DRAWS


def _series_of(book: Book | None, market: Market) -> list[str]:
    try:
        return book.series(list(market.returns)) if book else []
    except InputError:
        return []


def analyse_book(
    market: Market,
    positions: TiedBook,
    source: Source,
    request: Request,
    reword: Callable[[str], str] = str,
    morning: Morning | None = None,
    factors: Sequence[str] = (),
) -> Report:
    """Fit the series of a book, beside any `factors` that it does not hold, and revalue it."""
    history = market.returns
    market = market.within(request.period(history))
    needed = [name for name in market.returns if name in (*positions.series, *request.moves)]
    returns = market.returns[needed]
    if request.backtest:
        backtest_span(returns, request)
    limits = (
        checked_limits(request.moves, returns, source, request.horizon) if request.moves else {}
    )
    # Yesterday's series stay for a day, so that the change since then can be explained.
    optional = [*factors, *_series_of(morning.previous_book if morning else None, market)]
    report = Report(source, request, market, {}, {}, reword=reword)
    revaluer = Revaluer(source, request)
    book = positions.book
    with Progress(True) as bar, trust("prices", "clocks"):  # which are judged once, below
        fit = _book_fit(report, needed, optional, bar, morning)
        _warn_of_holidays(returns)
        _adopt(report, fit, bar, _book_draws(fit, request.horizon))
        forecast = report.forecasts[needed[0]]
        bar.stage("Revaluing the book")
        profit = revaluer.profit(forecast, book)
        figures = report.book = revaluer.figures(profit, positions)
        revaluer.add_stressed(figures, history.loc[: returns.index[-1]])
        if limits:
            bar.stage("Computing the scenario")
            whole = fit.forecast(request.horizon)  # a scenario reweighs the draws, so it needs all
            given = under_scenario(fit.holding(needed[0]), whole, limits, request.seed)
            under = revaluer.profit(given, book)
            figures.scenario = given.scenario
            figures.under_scenario = {"mean": mean_of(under, "Mean")} | revaluer.totals(under)
        bar.stage("Checking the model")
        report.checks = _checks(report, morning)
        if morning:
            bar.stage("Explaining the change")
            _since_yesterday(figures, profit, fit, revaluer, morning)
            report.news = morning.commit(source.changes, book, figures.record)
    report.doubts[:0] = _doubts(report, needed)
    report.backtests = book_backtest(report, book)
    return report
