"""Run windows of any kind, on workers and from a checkpoint, and account for their refits."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.validation import listed_labels
from ..inference.draws.diagnostics import ConvergenceWarning
from ..inference.running.execution import run_tasks
from ..inference.running.progress import Progress
from .checkpoint import Checkpoint
from .window import Outcome, Window, run_window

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
_USERS_LINE = 4  # the stack level of a warning, from here through a public function's helper


def run_windows(
    windows: Sequence[Window],
    executor: Any,
    store: Checkpoint | None,
    progress: bool,
    check: Callable[[Window, Outcome], None] = lambda window, outcome: None,
) -> list[Outcome]:
    """The outcome of each window: from the checkpoint, or else computed and kept in it.

    `check` sees each new outcome before it is kept, and may stop the run by raising an error.
    """
    outcomes = {each.row: kept for each in windows if store and (kept := store.read(each))}
    if store and store.outdated:
        warnings.warn(
            f"{store.outdated} windows of the checkpoint are computed again: the release that kept "
            "them dropped the returns of days on which only some markets were open.",
            DataWarning,
            stacklevel=_USERS_LINE,
        )
    resumed = len(outcomes)

    with Progress(progress) as bar:

        def finish(window: Window, outcome: Outcome) -> None:
            check(window, outcome)
            outcomes[window.row] = outcome
            if store and not outcome.error:
                store.write(window, outcome)
            bar.update(len(outcomes) - resumed)

        left = [each for each in windows if each.row not in outcomes]
        bar.stage(f"Forecasting from {len(left)} windows", len(left))
        run_tasks(run_window, left, executor, finish)
    return [outcomes[each.row] for each in windows]


def refit_table(
    windows: Sequence[Window], outcomes: Sequence[Outcome], dates: pd.Index
) -> pd.DataFrame:
    """A row for each refit, by the first date that it serves."""
    rows = [
        {"start": dates[window.start], "end": dates[window.row - 1], "days": window.days}
        | _REFIT_DEFAULTS
        | outcome.refit
        for window, outcome in zip(windows, outcomes, strict=True)
    ]
    return pd.DataFrame(rows, dates[[window.row for window in windows]])


def report(refits: pd.DataFrame, model: object, see: bool = True) -> None:
    """Warn of windows that failed or have not converged, and refuse a run in which all failed.

    `see` says whether the result has the attributes `failures` and `refits` to point to.
    """
    failures = refits.loc[refits["error"] != "", "error"]
    if len(failures) == len(refits):
        raise InputError(
            f"Every window failed. That for {listed_labels(failures.index[:1])}: {failures.iloc[0]}"
        )
    if len(failures):
        where = "`failures`" if see else "`notes`"
        warnings.warn(
            f"{len(failures)} of {len(refits)} windows failed, and have no forecasts: those from "
            f"{listed_labels(failures.index)}. See {where}. The first: {failures.iloc[0]}",
            RuntimeWarning,
            stacklevel=_USERS_LINE,
        )
    if len(problems := refits.loc[refits["problems"] != "", "problems"]):
        advice = "See `refits`, and change" if see else "Change"
        warnings.warn(
            f"{len(problems)} of {len(refits)} refits of {model} have not converged: those for "
            f"{listed_labels(problems.index)}. {advice} `fit_options`. The first: "
            f"{problems.iloc[0]}",
            ConvergenceWarning,
            stacklevel=_USERS_LINE,
        )
