"""Rolling out-of-sample forecasts, with periodic refits."""

import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import format_date
from ..inference.diagnostics import ConvergenceWarning
from ..inference.fitting import as_seed
from ..inference.progress import Progress
from ..models.base import Model
from .baselines import Baseline
from .checkpoint import Checkpoint
from .execution import checked_executor, run_windows
from .plan import Plan
from .result import SCORE_COLUMNS, Backtest
from .window import Outcome, Window

_REFIT_DEFAULTS = {
    "converged": False,
    "r_hat": np.nan,
    "ess": np.nan,
    "divergences": 0,
    "problems": "",
    "notes": "",
    "attempts": 1,
    "error": "",
}


def backtest(
    model: Model | Baseline,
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
    draws: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Forecast every day after the first window, from the days before it alone.

    Parameters
    ----------
    model
        A specification, or a baseline: ``HistoricalSimulation()``, ``EWMA()`` or
        ``VarianceCovariance()``.
    returns
        As for `fit`. A day without a return is forecast, but not scored.
    window
        The number of days in each estimation window.
    refit_every
        The days between refits, during which the state is filtered. Baselines update daily.
    alpha
        One tail probability or several: by default 0.01, or a quantile regression's own.
    weights
        A portfolio, as for `value_at_risk`. A joint model forecasts it from its series; any other
        is fitted to the portfolio's own returns.
    expanding
        Whether each refit goes back to the first day.
    exog
        Regressors for the mean, a row for each date. Lag them yourself.
    fit_options
        Passed to `fit`: `draws`, `tune`, `chains` (default 2), `stages`, `cores`, `target_accept`.
    executor
        A ``concurrent.futures.Executor``, a Dask ``Client``, or a number of local processes, of
        which 1 stays in this one. By default there is one for each core, unless the run is short.
    checkpoint
        A folder in which finished windows are kept. The same call then resumes from it.
    seed
        The same seed gives the same result, on any executor.
    draws
        The posterior draws behind each forecast: by default 400, and 32 under a copula.
    progress
        Whether to show a progress bar, in a terminal or a notebook.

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

    Examples
    --------
    >>> result = pr.backtest(pr.EWMA(), pr.load_dataset("markets")["SP500"].tail(750), window=250)
    >>> result.table().iloc[-1][["return", "var", "es"]].round(3).to_dict()
    {'return': 0.008, 'var': -0.042, 'es': -0.048}
    """
    plan = Plan.of(
        model,
        returns,
        window=window,
        refit_every=refit_every,
        alpha=alpha,
        weights=weights,
        expanding=expanding,
        exog=exog,
        draws=draws,
        fit_options=fit_options,
    )
    executor = checked_executor(executor)
    if executor is None and isinstance(model, Baseline):
        executor = 1
    used, store = as_seed(seed), None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, plan.identity(), used, seed_given=seed is not None)
        used = store.seed
    windows = plan.windows(used)
    outcomes = {each.row: kept for each in windows if store and (kept := store.read(each.row))}
    resumed = len(outcomes)

    with Progress(progress) as bar:

        def finish(window: Window, outcome: Outcome) -> None:
            outcomes[window.row] = outcome
            if store and not outcome.error:
                store.write(window.row, outcome)
            bar.update(len(outcomes) - resumed)

        left = [each for each in windows if each.row not in outcomes]
        bar.stage(f"Backtesting {len(left)} windows", len(left))
        run_windows(left, executor, finish)

    result = _assembled(plan, [(each, outcomes[each.row]) for each in windows], used)
    _report(result)
    return result


def _assembled(plan: Plan, windows: list[tuple[Window, Outcome]], seed: int) -> Backtest:
    realised, dates = plan.realised.iloc[plan.window :], plan.realised.index
    refits = pd.DataFrame(
        [
            {"start": dates[plan.start(window.row)], "end": dates[window.row - 1]}
            | {"days": len(window.realised), **_REFIT_DEFAULTS, **outcome.refit}
            for window, outcome in windows
        ],
        dates[[window.row for window, _ in windows]],
    )
    levels, tails, scores = (
        np.concatenate([getattr(outcome, name) for _, outcome in windows])
        for name in ("levels", "tails", "scores")
    )
    daily = pd.DataFrame(scores, realised.index, SCORE_COLUMNS)
    return Backtest(
        plan.model,
        plan.alphas,
        plan.window,
        plan.refit_every,
        plan.expanding,
        seed,
        realised,
        daily,
        refits,
        levels,
        tails,
    )


def _dates(index: pd.Index, most: int = 8) -> str:
    more = f" and {len(index) - most} more" if len(index) > most else ""
    return ", ".join(map(format_date, index[:most])) + more


def _report(result: Backtest) -> None:
    refits, failures = result.refits, result.failures
    if len(failures) == len(refits):
        raise InputError(
            f"Every window failed. That for {_dates(failures.index[:1])}: {failures.iloc[0]}"
        )
    if len(failures):
        warnings.warn(
            f"{len(failures)} of {len(refits)} windows failed, and have no forecasts: those from "
            f"{_dates(failures.index)}. See `failures`. The first: {failures.iloc[0]}",
            RuntimeWarning,
            stacklevel=3,
        )
    if len(problems := refits.loc[refits["problems"] != "", "problems"]):
        warnings.warn(
            f"{len(problems)} of {len(refits)} refits of {result.model} have not converged: those "
            f"for {_dates(problems.index)}. See `refits`, and change `fit_options`. The first: "
            f"{problems.iloc[0]}",
            ConvergenceWarning,
            stacklevel=3,
        )
