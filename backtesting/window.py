"""One refit and the forecasts until the next: the unit of work that goes to a worker.

A subclass of `Window` says what is computed from the refit. Retries, workers and checkpoints know
only that the outcome is some arrays and some plain facts, and so they serve any measure.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..data.errors import InputError
from ..data.validation import MIN_OBSERVATIONS, check_choice, check_count
from ..inference.draws.posterior import Settings
from ..inference.fitting import checked_settings, fit_sample
from ..inference.result import BaseFit, Fit
from ..models.arrays import Floats
from ..models.base import Model
from ..models.observations import Observations
from ..models.parallel import one_blas_thread

NOT_FINITE = "a forecast is not finite. Look for wild returns in the window."
_FIT_OPTIONS = ("draws", "tune", "chains", "stages", "cores", "target_accept", "sampler")
_CHAINS = 2
# Of each chain of split HMC. Most refits pass their diagnostics on so many, and the rest go on.
_QUICK_DRAWS = 700
# A transient failure must not change the result, so the first retry keeps the seed.
_SEEDS_OF_ATTEMPTS = (0, 0, 1)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one window gives. One that failed has no arrays and no facts.

    Attributes
    ----------
    arrays
        The forecasts, by a name that the kind of window chooses.
    refit
        The diagnostics, and the "error" if it failed, as plain values.
    facts
        Whatever else must be kept with the arrays, as JSON values.
    """

    arrays: Mapping[str, Floats]
    refit: dict[str, Any]
    facts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def error(self) -> str:
        """Why it failed; empty if it did not."""
        return self.refit.get("error", "")


@dataclass(frozen=True, eq=False, kw_only=True)
class Window(ABC):
    """All that a worker needs, and nothing that depends on another window's result.

    Attributes
    ----------
    row, start
        The first day to forecast, and the first to fit, as rows of the whole sample.
    sample
        The days to fit, and then those to forecast.
    draws
        The posterior draws behind each forecast.
    """

    row: int
    start: int
    sample: Observations
    draws: int
    fit_options: Mapping[str, Any]
    seed: int

    @property
    def days(self) -> int:
        """The number of days that the refit serves."""
        return self.sample.days - self.sample.fitted

    @abstractmethod
    def forecast(self, rng: np.random.Generator, cores: int | None) -> Outcome:
        """Refit, and compute the figures of the days that follow."""

    def outdates(self, kept: Outcome) -> bool:
        """Whether an outcome from a checkpoint is one that an earlier release got wrong."""
        return False

    def failed(self, error: BaseException, attempts: int) -> Outcome:
        """The outcome of a failed window."""
        return Outcome({}, {"converged": False, "attempts": attempts, "error": described(error)})

    def settings(self, rng: np.random.Generator, cores: int | None) -> Settings:
        """The sampler's settings for the refit."""
        options = {"cores": cores, **self.fit_options}
        options.pop("stages", None)
        return checked_settings(int(rng.integers(2**62)), **options)

    def refit(self, model: Model, sample: Observations, settings: Settings) -> Fit:
        """Fit a model to the sample's fitted days, and let it see the later ones."""
        past = sample.head(sample.fitted)
        model.check_part(past)
        settings = replace(settings, quick=settings.by_default)
        if not model.joint and self.draws <= _QUICK_DRAWS * settings.chains:
            settings = replace(settings, quick_draws=_QUICK_DRAWS)
        fit = fit_sample(model, past, settings, self.fit_options.get("stages"))
        return replace(fit, sample=sample)


def run_window(window: Window, cores: int | None = 1) -> Outcome:
    """Fit and forecast. A failure is retried, and if it persists is returned as the outcome."""
    for attempt, key in enumerate(_SEEDS_OF_ATTEMPTS, 1):
        rng = np.random.default_rng([window.seed, window.row, key])
        try:
            with one_blas_thread():
                outcome = window.forecast(rng, cores)
            return replace(outcome, refit=outcome.refit | {"attempts": attempt})
        except Exception as error:
            outcome = window.failed(error, attempt)
            if isinstance(error, InputError):  # the same data would be refused again
                break
    return outcome


def described(error: BaseException) -> str:
    """An error in words, with its class unless it is a refusal of the input."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def diagnostics(fit: BaseFit) -> dict[str, Any]:
    """A refit's row of the table of refits."""
    found = fit.diagnostics
    return {
        "converged": found.ok,
        "r_hat": float(found.table["r_hat"].max()),
        "ess": float(found.table[["ess_bulk", "ess_tail"]].min(axis=None)),
        "divergences": found.divergences,
        "problems": " ".join(found.problems),
        "notes": " ".join(found.notes),
    }


def checked_window(window: int, days: int) -> int:
    """Check the length of a window, which must leave some of so many days to forecast."""
    window = check_count("window", window, MIN_OBSERVATIONS)
    if window >= days:
        raise InputError(
            f"window={window} leaves nothing to forecast among {days} returns. Use a shorter "
            "window, or more returns."
        )
    return window


def checked_fit_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check a user's `fit_options`, and fill in the defaults of a refit."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"fit_options must be a dict such as {{'chains': 4}}, not {given!r}.")
    options = {"chains": _CHAINS} | {k: v for k, v in (given or {}).items() if v is not None}
    options.pop("progress", None)  # a refit never shows a bar of its own
    if options.get("sampler") == "auto":  # the default, which earlier checkpoints do not name
        del options["sampler"]
    for name in options:
        if name in ("seed", "exog", "variance_exog", "realized"):
            raise InputError(f"Give {name} to backtest itself, not in fit_options.")
        check_choice("fit option", name, _FIT_OPTIONS)
    check_choice("stages", options.get("stages"), (None, 1, 2))
    sampling: dict[str, Any] = {name: value for name, value in options.items() if name != "stages"}
    checked_settings(0, **sampling)
    return options
