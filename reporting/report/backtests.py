"""The report's backtests. Those of several series run in other processes while this one fits."""

import warnings
from concurrent.futures import BrokenExecutor, Future, wait
from dataclasses import dataclass
from typing import Any, cast

import pandas as pd

from ...backtesting.backtest import backtest
from ...backtesting.result import Backtest
from ...backtesting.systemic_result import SystemicBacktest
from ...backtesting.tails import Tail
from ...data.book import Book
from ...data.errors import DataWarning, InputError
from ...data.guards import CLAIMS, trust
from ...data.validation import MIN_OBSERVATIONS
from ...inference.running.execution import Pool
from ...inference.running.progress import Progress
from ...models.base import Model
from ...models.joint import MAX_SERIES
from ...models.pairwise import Pairwise
from ...models.parallel import available_cores
from ...models.predictive.base import thinned
from .contents import Report
from .market import Market
from .request import Request
from .selection import model_of

_BACKTEST_DAYS = 250
_WINDOW = 1000
_REFIT_EVERY = 25
# CoVaR and MES are tested on one day in twenty, and a joint refit is dear: more days, fewer refits.
_SYSTEMIC_DAYS = 500
_SYSTEMIC_REFIT_EVERY = 250
_MOST_PAIRS = 20


def backtest_span(
    returns: pd.DataFrame, request: Request, usual: int = _BACKTEST_DAYS
) -> tuple[pd.DataFrame, int]:
    """The rows that a backtest needs, and its window. It forecasts the `usual` days if it can."""
    returns = returns.loc[returns.first_valid_index() :]
    count = len(returns)
    room = count - request.window if request.window else count // 2
    days = request.backtest_days or max(MIN_OBSERVATIONS, min(usual, room))
    window = request.window or max(MIN_OBSERVATIONS, min(_WINDOW, count - days))
    if window + days > count:
        raise InputError(
            f"A backtest of {days} periods after a window of {window} needs {window + days} "
            f"returns, and there are {count}. Lower --backtest-days or --window."
        )
    return returns.iloc[-(window + days) :], window


def _backtest(
    model: Model,
    market: Market,
    request: Request,
    threads: int | None = None,
    **subject: Any,
) -> tuple[Backtest, pd.DataFrame]:
    """A backtest and its tests. Given `threads`, it stays in this process and shows no progress.

    `subject` holds the arguments of `backtest` that say what is forecast.
    """
    returns, window = backtest_span(market.returns, request)
    options: dict[str, Any] = {k: v for k, v in request.sampling.items() if k != "cores"}
    options |= {"cores": threads} if threads else {}
    with trust(*CLAIMS):  # the whole sample has been judged, which is better evidence
        result = backtest(
            model,
            returns,
            window,
            request.refit_every or _REFIT_EVERY,
            request.levels[0],
            fit_options=options | {"stages": request.stages if model.joint else None},
            executor=1 if threads else request.cores,
            seed=request.seed,
            progress=not threads,
            realized=market.measures(model, list(returns)),
            zeros=request.zeros,
            reopening=request.reopening,
            **subject,
        )
    return result, result.tests()


def book_backtest(report: Report, book: Book) -> list[tuple[Backtest, pd.DataFrame]]:
    """The backtest of a book as if it had always been held, if one is asked for."""
    if not report.request.backtest:
        return []
    model = cast(Model, model_of(report.names, report.market, report.request))
    source = report.source
    terms = {"book": book, "units": source.units, "log": source.compounding != "simple"}
    return [_backtest(model, report.market.of(report.names), report.request, None, **terms)]


def systemic_backtest(report: Report) -> tuple[SystemicBacktest, pd.DataFrame] | None:
    """The backtest of the model behind the systemic figures, and its tests, if one is asked for."""
    request = report.request
    system = request.system
    if system is None or not request.backtest:
        return None
    fit = report.fits[system]
    firms = [name for name in fit.sample.names if name != system]
    model = cast(Model | Pairwise, fit.model)
    if isinstance(model, Pairwise) or len(firms) >= MAX_SERIES:
        # Not the riskiest, since the days to be tested have had a part in ranking them.
        firms = [firms[k] for k in thinned(len(firms), _MOST_PAIRS)]
    returns = report.returns.loc[report.returns[system].first_valid_index() :, [system, *firms]]
    options = {name: value for name, value in request.sampling.items() if name != "cores"}
    try:
        returns, window = backtest_span(returns, request, _SYSTEMIC_DAYS)
        with trust(*CLAIMS):  # the whole sample has been judged, which is better evidence
            result = backtest(
                model,
                returns,
                window,
                request.refit_every or _SYSTEMIC_REFIT_EVERY,
                request.systemic_alpha,
                fit_options=options | {"stages": request.stages},
                executor=request.cores,
                seed=request.seed,
                realized=report.market.measures(model, list(returns)),
                zeros=request.zeros,
                reopening=request.reopening,
                system=system,
            )
        return result, result.tests()
    except InputError as error:
        message = f"The systemic figures are not backtested. {error}"
        warnings.warn(message, DataWarning, stacklevel=2)
        return None


@dataclass(frozen=True)
class _Outcome:
    """One series' backtest, unless it was refused, and the warnings to give for it."""

    found: tuple[Backtest, pd.DataFrame] | None
    warnings: list[tuple[str, type[Warning]]]


def _of_one(
    model: Model, market: Market, request: Request, tail: Tail, threads: int | None = None
) -> _Outcome:
    found = None
    with warnings.catch_warnings(record=True) as caught:
        try:
            found = _backtest(model, market, request, threads, tail=tail)
        except InputError as error:
            message = f"{market.returns.columns[0]!r} is not backtested. {error}"
            warnings.warn(message, DataWarning, stacklevel=1)
    return _Outcome(found, [(str(each.message), each.category) for each in caught])


def _load() -> None:
    """Do nothing, in a worker that has to import this module for it."""


class Backtests:
    """Runs the backtests that a report asks for, as a context that ends its workers.

    The series share one pool of processes, so each process loads the libraries once. A backtest
    gives the same result wherever it runs.
    """

    def __init__(self, report: Report, together: list[str], alone: list[str]) -> None:
        models = report.request.models
        names = together + alone
        # A verdict on the figures needs a backtest of the model that they come from.
        self.models = dict.fromkeys(together, models.margin or models.single)
        self.models |= {
            name: models.settled([name], list(report.market.realized)) for name in alone
        }
        self.report = report
        self.running: dict[str, Future[_Outcome]] = {}
        cores = report.request.cores or available_cores()
        workers = min(cores, len(names)) if report.request.backtest and not report.weights else 1
        # With far more cores than series, each backtest does better to share out its own windows.
        self.pool = Pool(workers) if workers > 1 and 2 * workers >= cores else None
        self.threads = cores // workers

    def __enter__(self) -> "Backtests":
        for _ in range(self.pool.workers if self.pool else 0):
            self._submit(_load)
        return self

    def __exit__(self, *_: object) -> None:
        if self.pool:
            self.pool.close()

    def _submit(self, *call: Any) -> Future[Any]:
        assert self.pool is not None
        try:
            return self.pool.get(None).submit(*call)
        except BrokenExecutor as error:
            refused: Future[Any] = Future()
            refused.set_exception(error)
            return refused

    def start(self) -> None:
        """Set the workers going. Call it after a fit, whose compiled kernels they can then load."""
        for name in self.models if self.pool and not self.running else ():
            self.running[name] = self._submit(_of_one, *self._asked(name), self.threads)

    def _asked(self, name: str) -> tuple[Model, Market, Request, Tail]:
        report = self.report
        return self.models[name], report.market.of([name]), report.request, report.source.tail

    def _outcome(self, name: str) -> _Outcome:
        # The work of a process that was lost is done here.
        if name in self.running and not isinstance(self.running[name].exception(), BrokenExecutor):
            return self.running[name].result()
        return _of_one(*self._asked(name))

    def finish(self) -> list[tuple[Backtest, pd.DataFrame]]:
        """The backtest of the portfolio, or else of each series, with its tests."""
        report = self.report
        if not report.request.backtest:
            return []
        if report.weights:
            fit = report.ordinary_fit(next(iter(report.weights)))
            market = report.market.of(fit.sample.names)
            model = cast(Model, model_of(fit.sample.names, market, report.request))
            return [_backtest(model, market, report.request, weights=report.weights)]
        with Progress(bool(self.running)) as bar:
            bar.stage(f"Backtesting {len(self.running)} series", len(self.running))
            while left := wait(self.running.values(), 0.2).not_done:
                bar.update(len(self.running) - len(left))
        results = []
        for outcome in map(self._outcome, report.names):
            for message, category in outcome.warnings:
                warnings.warn(message, category, stacklevel=2)
            results += [outcome.found] if outcome.found else []
        return results
