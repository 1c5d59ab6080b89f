"""Backtest the VaR and ES of a series or a portfolio, or the CoVaR and MES of firms."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from typing import Any, overload

import numpy as np
import pandas as pd

from ..data.book import Positions
from ..data.errors import DataWarning, InputError
from ..data.guards import trust
from ..data.validation import Units, as_table, listed_labels
from ..inference.composite.ensemble_resuming import as_begun
from ..inference.fitting import as_seed
from ..inference.forecasting.doubts import RANGES
from ..inference.running.execution import checked_executor
from ..models.base import Model
from ..models.baselines import Baseline
from ..models.dcc.model import CorrelationModel
from ..models.observations import Inputs, Observations
from ..models.pairwise import Pairwise
from ..models.quantile.model import QuantileRegression
from ..models.trading import AT_FACE_VALUE, Halts, Reopening, Rules, Zeros, warn_of_halts
from ..risk.quantile.system import QuantileSystem
from .checkpoint import Checkpoint
from .holdings import Holdings
from .panel import ALPHA, Panel
from .plan import Plan, checked_alphas
from .refits import refit_table, report, run_windows
from .result import Backtest, score_columns
from .systemic import systemic_backtest
from .systemic_result import SystemicBacktest
from .tails import Tail, tail_sign
from .var_window import VarWindow
from .window import Outcome

_ONCE_JOINTLY = 6  # the most series that the first release sampled in one stage by default
_EARLIER_CHECKPOINT = (
    "The checkpoint is of a release that took halts and zeros at face value, and these returns "
    "have some. It is resumed as it began: name another folder to have them treated."
)


@overload
def backtest(
    model: Model | Baseline, returns: Any, *given: Any, system: None = None, **options: Any
) -> Backtest: ...
@overload
def backtest(
    model: Model | Pairwise | QuantileSystem, returns: Any, *given: Any, system: str, **options: Any
) -> SystemicBacktest: ...
def backtest(  # type: ignore[misc]
    model: Model | Baseline | Pairwise | QuantileSystem,
    returns: Any,
    window: int = 1000,
    refit_every: int = 20,
    alpha: float | Iterable[float] | None = None,
    weights: Any = None,
    expanding: bool = False,
    exog: Any = None,
    fit_options: Mapping[str, Any] | None = None,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    seed: int | None = None,
    *,
    variance_exog: Any = None,
    realized: Any = None,
    draws: int | None = None,
    progress: bool = True,
    zeros: Zeros = "auto",
    reopening: Reopening = "auto",
    tail: Tail = "lower",
    horizon: int = 1,
    paths: int | None = None,
    system: str | None = None,
    book: "Positions | None" = None,
    units: Units | None = None,
    log: bool = True,
) -> Backtest | SystemicBacktest:
    """Forecast every day after the first window, from the days before it alone.

    Parameters
    ----------
    model
        A specification, ``FilteredHistoricalSimulation()``, or a baseline that is not fitted:
        ``HistoricalSimulation()``, ``EWMA()`` or ``VarianceCovariance()``. With a `system`: a joint
        model, an ensemble, `Pairwise` or ``FilteredHistoricalSimulation()``; or for a quantile
        system, one that `quantile_system` made, or a `QuantileRegression` with the state in `exog`.
    returns
        As for `fit`. A day without a return is forecast, but not scored. Where one market of a
        portfolio is closed, the others' returns are carried into the next day that is scored.
    window
        The number of days in each estimation window.
    refit_every
        The days between refits, during which the state is filtered. A baseline that is not fitted
        updates daily.
    alpha
        One tail probability or several: by default 0.01, 0.05 with a `system`, or a quantile
        regression's own.
    weights
        A portfolio, as for `value_at_risk`. A joint model forecasts it from its series; any other
        is fitted to the portfolio's own returns. A table gives the weights by date, and a row must
        have been known the day before. The portfolio's past is then that of the day's weights.
    expanding
        Whether each refit goes back to the first day.
    exog
        Regressors for the mean, a row for each date. Lag them yourself.
    fit_options
        Passed to `fit`: `draws`, `tune`, `chains` (default 2), `stages`, `cores`, `target_accept`
        and `sampler`.
    executor
        A ``concurrent.futures.Executor``, a Dask ``Client``, or a number of local processes, of
        which 1 stays in this one. By default there is one for each core, unless the run is short.
    checkpoint
        A folder in which finished windows are kept. The same call then resumes from it.
    seed
        The same seed gives the same result, on any executor.
    variance_exog
        Regressors for the variance, as for `fit`.
    realized
        Realised measures, as for `fit`. A forecast sees those of the days before it alone. A model
        of one series that is fitted to a portfolio needs the portfolio's own.
    draws
        The posterior draws behind each forecast: by default 400, 50 for a book or over a longer
        horizon, 32 under a copula, and 24 with a `system`.
    progress
        Whether to show the progress of long work, in a terminal, a notebook or a log.
    zeros, reopening
        As for `fit`, judged in each window from its own days. A stale zero is not scored.
    tail
        "upper" forecasts the value at reward, and a breach is a return above it.
    horizon
        The days over which returns are summed. Each day still has a forecast, dated by the first
        of them, and the tests allow for the overlap. A sum with a gap in it is not scored.
    paths
        Those simulated under each draw over such a horizon: by default 100,000 in all, each day.
    system
        The series that stands for the system. Every other is then a firm, whose CoVaR (given that
        it is at or below its VaR) and MES are forecast for one day. Firms may list, halt and fail.
    book, units, log
        In place of `weights`, what `Forecast.revalue` takes. The forecasts are then of the book's
        profit, in money, and are scored against what it made. Positions with a date are held from
        that day's close until the next ones. A joint model forecasts the series; any other is
        fitted to what the day's positions would have made, unless there is only one series.

    Returns
    -------
    Backtest
        With a `system`, or for `Pairwise`, a `SystemicBacktest`.

    Raises
    ------
    InputError
        For bad input or the checkpoint of another run, before anything compiles; and if every
        window fails.

    Warns
    -----
    ConvergenceWarning
        Once, if any refits fail their diagnostics. Their forecasts are kept.
    RuntimeWarning
        Once, with their dates, if any windows fail altogether. Their forecasts are NaN.
    DataWarning
        With the dates of stale zeros, and of any VaR that is implausibly large. Also, once, of
        prices that seem bad, of markets on different clocks, and of weights that seem to know
        their own day's returns.

    Examples
    --------
    >>> result = pr.backtest(pr.EWMA(), pr.load_dataset("markets")["SP500"].tail(750), window=250)
    >>> result.table().iloc[-1][["return", "var", "es"]].round(3).to_dict()
    {'return': 0.008, 'var': -0.042, 'es': -0.048}
    """
    executor = checked_executor(executor)
    model = as_begun(model, checkpoint)
    inputs = Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening))
    if book is None and (units, log) != (None, True):
        raise InputError("units and log say how to revalue a book. Give book=, or leave them out.")
    if book is not None and (weights is not None or system is not None or tail != "lower"):
        raise InputError("A book's losses are its lower tail. Leave weights, system and tail out.")
    if system is not None or isinstance(model, Pairwise | QuantileSystem):
        if book is not None:
            raise InputError(f"{model} has no joint law to revalue a book on. Use a joint model.")
        _check_systemic(model, returns, system, weights, tail, horizon, paths)
        assert not isinstance(model, Baseline)
        panel = Panel.of(
            model,
            inputs,
            system=system,
            window=window,
            refit_every=refit_every,
            expanding=expanding,
            fit_options=fit_options,
        )
        alphas = checked_alphas(alpha, panel.model, ALPHA)
        return systemic_backtest(panel, alphas, draws, executor, checkpoint, seed, progress)
    holdings = None if book is None else Holdings.of(book, as_table(returns), units, log)
    # The book has checked the units, and a yield's changes may be of any size beside returns.
    with trust("units") if holdings and holdings.has_changes else nullcontext():
        plan = Plan.of(
            model,
            inputs,
            window=window,
            refit_every=refit_every,
            alpha=alpha,
            weights=weights,
            expanding=expanding,
            draws=draws,
            fit_options=fit_options,
            tail=tail,
            horizon=horizon,
            paths=paths,
            holdings=holdings,
        )
    return _var_backtest(plan, executor, checkpoint, seed, progress)


def _check_systemic(
    model: object, returns: Any, system: Any, weights: Any, tail: Tail, horizon: int, paths: Any
) -> None:
    """Refuse what a systemic backtest cannot take."""
    if system is None and isinstance(model, QuantileSystem):
        raise InputError("Name the series that stands for the system, as system='SP500'.")
    names = list(as_table(returns))
    if len(names) < 2:
        raise InputError("A systemic backtest needs the returns of the system and of a firm.")
    alone = isinstance(model, Model) and not model.for_sample(Observations.empty(names)).joint
    if isinstance(model, Baseline) or (alone and not isinstance(model, QuantileRegression)):
        raise InputError(
            f"{model} forecasts one series, and CoVaR and MES need a joint law. Use a model such "
            "as DCC(GJR()), or the baseline FilteredHistoricalSimulation()."
        )
    given = {
        "weights": weights is not None,
        "tail": tail != "lower",
        "horizon": horizon != 1,
        "paths": paths is not None,
    }
    for name in filter(given.get, given):
        raise InputError(
            f"A systemic backtest is of each firm's lower tail over one day. Leave {name} out. "
            "For a portfolio's VaR, use a joint model without system."
        )


def _var_backtest(
    plan: Plan,
    executor: Any,
    checkpoint: str | PathLike[str] | None,
    seed: int | None,
    progress: bool,
) -> Backtest:
    if executor is None and isinstance(plan.model, Baseline):
        executor = 1
    used = as_seed(seed)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, plan.identity(), used, seed_given=seed is not None)
        used = store.seed
        plan = replace(plan, rules=store.rules(plan.rules))
    windows = plan.windows(used)
    if store and store.at_face_value:
        if plan.rules != AT_FACE_VALUE and any(_treated(each) for each in windows):
            warnings.warn(_EARLIER_CHECKPOINT, DataWarning, stacklevel=3)
        plan = _with_first_defaults(plan)
        windows = plan.windows(used)
    warn_of_halts(_halts(windows), stacklevel=4)
    outcomes = run_windows(windows, executor, store, progress)
    result = _assembled(plan, windows, outcomes, used)
    report(result.refits, plan.model)
    _report_blow_ups(result, plan.realised)
    return result


def _with_first_defaults(plan: Plan) -> Plan:
    """The plan as the first release ran it, so that its checkpoints resume as they began."""
    options = dict(plan.fit_options)
    if isinstance(plan.model, CorrelationModel) and len(plan.sample.names) <= _ONCE_JOINTLY:
        options["stages"] = options.get("stages") or 1
    return replace(plan, rules=AT_FACE_VALUE, fit_options=options)


def _treated(window: VarWindow) -> bool:
    return window.sample.trading is not None and window.sample.trading.matters


def _halts(windows: list[VarWindow]) -> Halts:
    """The stale runs of all the windows, each once and at its full length."""
    found: Halts = {}
    for trading in filter(None, (each.sample.trading for each in windows)):
        for name, runs in trading.halts().items():
            found.setdefault(name, []).extend(runs)
    for name, runs in found.items():
        found[name] = merged = [min(runs)]
        for first, last in sorted(runs):
            if first > merged[-1][1]:
                merged.append((first, last))
            merged[-1] = merged[-1][0], max(last, merged[-1][1])
    return found


def _assembled(
    plan: Plan, windows: list[VarWindow], outcomes: list[Outcome], seed: int
) -> Backtest:
    dates = plan.realised.index
    sign = tail_sign(plan.tail)
    daily, realised = (
        pd.Series(
            sign * np.concatenate([getattr(window, name) for window in windows]),
            dates[plan.window :],
            name=plan.realised.name,
        )
        for name in ("daily", "realised")
    )
    arrays = [
        outcome.arrays or window.blank() for window, outcome in zip(windows, outcomes, strict=True)
    ]
    levels, tails, scores = (
        np.concatenate([each[name] for each in arrays]) for name in ("levels", "tails", "scores")
    )
    by_day = pd.DataFrame(scores, realised.index, score_columns(plan.horizon))
    if sign < 0:  # the windows forecast a short position
        levels = -levels[..., [0, 1, 3, 2]]
        by_day["pit"] = 1 - by_day["pit"]
        by_day[by_day.columns.intersection(["es_975", "var_1_day"])] *= -1
    closed = plan.closures.closed[plan.window :]
    # The tests of a longer horizon count overlap in rows, so closed days must not be among them.
    kept = ~closed if plan.horizon > 1 else np.ones_like(closed)
    return Backtest(
        plan.model,
        plan.alphas,
        plan.window,
        plan.refit_every,
        plan.expanding,
        seed,
        refit_table(windows, outcomes, dates),
        realised[kept],
        by_day[kept],
        levels[kept],
        tails[kept],
        plan.tail,
        plan.horizon,
        daily[kept],
        carried=int(closed.sum()),
    )


def _report_blow_ups(result: Backtest, returns: pd.Series) -> None:
    """Warn of a VaR far beyond the returns before it. In a halt it grows by design."""
    limits = RANGES * (returns.cummax() - returns.cummin()) + returns.expanding().mean().abs()
    limits = np.sqrt(result.horizon) * limits.shift().loc[result.returns.index]
    var = result.table(result.alphas[0])["var"]
    trading = result.daily_returns.shift(fill_value=0).notna()
    if len(wild := var.index[(var.abs() > limits) & (limits > 0) & trading]):
        warnings.warn(
            f"The VaR is over {RANGES} times the range of the returns before it on "
            f"{listed_labels(wild)}. Look for a wild return, or use a longer window or another "
            "model.",
            DataWarning,
            stacklevel=4,
        )
