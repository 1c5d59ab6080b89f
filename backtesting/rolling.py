"""Any risk measure by date, as it would have been computed then."""

import hashlib
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from functools import partial
from os import PathLike
from types import CodeType, FunctionType, MethodType
from typing import Any, cast

import numpy as np
import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.frames import as_pandas
from ..data.guards import CLAIMS, Claim, trust, trusted
from ..data.validation import as_table, check_alpha, check_count, format_date, listed_labels
from ..inference.composite.ensemble_resuming import as_begun
from ..inference.composite.pairwise_forecast import PairwiseForecast
from ..inference.figures.estimate import Estimate, Provenance
from ..inference.figures.money import Portfolio
from ..inference.forecasting.forecast import Forecast
from ..inference.result import BaseFit
from ..inference.running.execution import checked_executor
from ..models.arrays import Floats
from ..models.base import Model
from ..models.observations import Inputs
from ..models.pairwise import Pairwise
from ..models.predictive.base import JointLaw, stand_ins
from ..models.predictive.paths import TooFewPaths
from ..models.trading import Reopening, Rules, Zeros
from ..risk.history import Figure, by_date, checked_horizon, forecasts_on, rows_between, unlike
from ..risk.institutions import NothingToMeasure, left_out
from ..risk.quantile.system import QuantileSystem
from .panel import ALPHA, Panel, PanelWindow, Refit, ended, idle_days, is_absent, not_forecast
from .plan import check_offered
from .refits import refit_table, report, run_windows
from .window import Outcome, Window, described

_DRAWS = 200
# A longer horizon is simulated anew for every date.
_HORIZON_DRAWS = 32
_PATHS = 12_000
# In calm times a crisis is too rare for those. So many times fewer draws, and times more paths:
_RETRIES = ((2, 4), (4, 16))
_ACCOUNTS = ("debt", "equity", "sizes")  # options that change over time, if they are not dated
_ARRAYS = ("band", "value", "tags")  # the fields of a `Figure` that are no JSON values
_RECORDING = threading.Lock()  # warnings are caught for the whole process, so threads take turns


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasureWindow(PanelWindow):
    """A window that computes a measure on some of its days.

    Its outcome has the arrays of each `Figure`, as "band <row>" and so on. The facts are the
    rest of the "figures" and the reasons for the "gaps", both by row; the "warnings"; and the
    first "fault", which is an error that the data do not explain.

    Attributes
    ----------
    rows
        The days to measure, as rows of the whole sample.
    dates
        How many the whole run has.
    paths
        As the user gave them. By default there are more on the dates that need them.
    claims
        What the user has vouched for with `trust`, which a worker would not know.
    """

    measure: Callable[..., Estimate]
    options: Mapping[str, Any]
    rows: range
    dates: int
    horizon: int
    paths: int | None
    claims: tuple[Claim, ...]

    def forecast(self, rng: np.random.Generator, cores: int | None) -> Outcome:
        fit, reasons, refit = self.fitted(rng, cores)
        arrays: dict[str, Floats] = {}
        facts: dict[str, Any] = {"figures": {}, "gaps": {}, "fault": ""}
        with self._recording() as caught:
            for row, forecast in zip(self.rows, self._forecasts(fit, reasons), strict=True):
                try:
                    figure = self._with_enough_paths(fit, forecast, row, reasons)
                except Exception as error:
                    facts["gaps"][str(row)] = described(error)
                    if not facts["fault"] and not _is_of_the_data(error, reasons):
                        facts["fault"] = described(error)
                    if isinstance(error, TooFewPaths):
                        warnings.warn(f"Some dates have no figure. {error}", stacklevel=1)
                    continue
                rest = asdict(figure)
                arrays |= {f"{name} {row}": rest.pop(name) for name in _ARRAYS}
                facts["figures"][str(row)] = rest
        facts["warnings"] = unlike(str(each.message) for each in caught)
        return Outcome(arrays, refit, facts)

    @contextmanager
    def _recording(self) -> Iterator[list[warnings.WarningMessage]]:
        with _RECORDING, warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
            warnings.simplefilter("always", UserWarning)
            if self.claims:
                stack.enter_context(trust(*self.claims))
            yield caught

    def _forecasts(self, fit: Refit, reasons: dict[str, str]) -> Iterator[Forecast]:
        """The forecast of each day, in which a series is absent by the days before it alone."""
        sample = fit.sample
        dates = sample.returns.index
        idle = idle_days(sample)
        rows = range(self.rows.start - self.start, self.rows.stop - self.start, self.rows.step)
        paths = None if self.horizon == 1 else self.paths or _PATHS
        forecasts = forecasts_on(cast(BaseFit, fit), rows, self.draws, self.horizon, paths)
        for day, (_, forecast) in zip(rows, forecasts, strict=True):
            absent = {
                name: ended(dates[day - count - 1])
                for name, count in zip(sample.names, idle[day], strict=True)
                if is_absent(count)
            }
            yield self._marked(forecast, absent | reasons)

    def _marked(self, forecast: Forecast, absent: Mapping[str, str]) -> Forecast:
        """The forecast with these series absent. Those left out can be named too."""
        forecast = replace(forecast, absent=absent)
        if isinstance(forecast, PairwiseForecast):
            firms = [name for name in self.sample.names if name != self.system]
            return replace(forecast, firms=firms)
        return forecast

    def _with_enough_paths(
        self, fit: Refit, forecast: Forecast, row: int, reasons: dict[str, str]
    ) -> Figure:
        """A date's figure. If it needs more paths, fewer draws stand for their neighbours."""
        try:
            return self._figure(forecast, reasons)
        except TooFewPaths as error:
            if self.horizon == 1 or self.paths is not None:
                raise
            refusal = error
        date = self.sample.returns.index[row - self.start]
        size = forecast.law.size
        for fewer, more in _RETRIES:
            with suppress(InputError):  # still too few, or too many to hold
                asked: Any = {"draws": max(size // fewer, 1), "paths": more * _PATHS}
                longer = fit.forecast(self.horizon, at=date, **asked)
                figure = self._figure(self._marked(longer, forecast.absent), reasons)
                rows = stand_ins(size, len(figure.band))
                note = f"The crisis is rare, so the figure has {len(figure.band)} distinct draws."
                notes = [*figure.notes, note]
                return replace(figure, band=figure.band[rows], tags=figure.tags[rows], notes=notes)
        raise refusal

    def _figure(self, forecast: Forecast, reasons: dict[str, str]) -> Figure:
        options = {
            name: _known_at(value, forecast.origin, name) for name, value in self.options.items()
        }
        try:
            estimate = self.measure(forecast, **options)
        except InputError:
            if not (obstacles := self._obstacles(forecast)):
                raise
            forecast = replace(forecast, absent={**obstacles, **forecast.absent})
            estimate = self.measure(forecast, **options)
        figure = Figure.of(estimate, forecast.absent, self.dates)
        if figure.dim == "series" and figure.labels == forecast.names:  # a figure for every series
            notes = figure.notes + [left_out(name, why) for name, why in reasons.items()]
            return replace(figure.under(self.sample.names), notes=notes)
        return figure

    def _obstacles(self, forecast: Forecast) -> dict[str, str]:
        """The firms that have no CoVaR, as a young one may not. They must not stop the others."""
        if self.system is None or not isinstance(forecast.law, JointLaw):
            return {}
        system = forecast.position(self.system)
        pairs = [(firm, system) for firm in range(len(forecast.names)) if firm != system]
        alpha = check_alpha(self.options.get("alpha", ALPHA))
        found = forecast.law.without_zeros().obstacles(pairs, alpha)
        return {forecast.names[firm]: not_forecast(why) for (firm, _), why in found.items()}


def _is_of_the_data(error: Exception, left_out: Mapping[str, str]) -> bool:
    """Whether a measure was refused for what that date lacks, and not for the user's arguments."""
    if isinstance(error, NothingToMeasure | TooFewPaths):
        return True
    return isinstance(error, InputError) and any(repr(name) in str(error) for name in left_out)


def _is_dated(value: object) -> bool:
    is_pandas = isinstance(value, pd.Series | pd.DataFrame)
    return is_pandas and isinstance(cast(pd.Series, value).index, pd.DatetimeIndex)


def _known_at(value: Any, origin: Any, name: str) -> Any:
    """An option as it was known at the forecast's origin: a dated one loses its later rows."""
    if not _is_dated(value):
        return value
    known = value.loc[:origin]
    if known.empty:
        raise NothingToMeasure(f"{name} starts on {format_date(value.index[0])}.")
    return known


def _checked_options(
    measure: Callable[..., Estimate], options: Mapping[str, Any], dates: pd.Index
) -> dict[str, Any]:
    """Refuse options that the measure does not take, and put tables by date in order."""
    try:
        inspect.signature(measure).bind(None, **options)
    except TypeError as error:
        name = getattr(measure, "__name__", "The measure")
        raise InputError(f"{name} cannot be called with these options: {error}.") from None
    checked = dict(options)
    for name, value in options.items():
        if name in _ACCOUNTS and isinstance(table := as_pandas(value, name), pd.DataFrame):
            checked[name] = value = as_table(table, name)
        if not _is_dated(value):
            continue
        if not isinstance(dates, pd.DatetimeIndex) or bool(dates.tz) != bool(value.index.tz):
            raise InputError(f"{name} must be dated as the returns are, in a time zone or in none.")
        checked[name] = value.sort_index()
    return checked


def _fingerprint(value: Any, seen: tuple[object, ...] = ()) -> Any:
    """A measure or an option as JSON values, by which a checkpoint tells it from another."""
    if any(value is each for each in seen):
        return "itself"
    of = partial(_fingerprint, seen=(*seen, value))
    if isinstance(value, pd.Series | pd.DataFrame):
        return hashlib.sha256(value.to_csv().encode()).hexdigest()
    if isinstance(value, np.ndarray | np.generic):
        return of(value.tolist())
    if isinstance(value, Mapping):
        return [[str(key), of(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [of(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, partial):
        return of([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return of([value.__func__, value.__self__])
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, of(value.co_consts)]
    if isinstance(value, FunctionType):
        if value.__module__.partition(".")[0] == __name__.partition(".")[0]:
            return value.__qualname__
        used = inspect.getclosurevars(value)
        defaults = [value.__defaults__, value.__kwdefaults__]
        return of([value.__code__, defaults, dict(used.nonlocals), dict(used.globals)])
    if is_dataclass(value) and not isinstance(value, type):
        return of({field.name: getattr(value, field.name) for field in fields(value)})
    if isinstance(value, str | int | float | pd.Timestamp | None):
        return repr(value)
    return type(value).__name__


def rolling(
    measure: Callable[..., Estimate],
    model: Model | Pairwise | QuantileSystem,
    returns: Any,
    *,
    window: int = 1000,
    refit_every: int = 20,
    every: int = 1,
    start: Any = None,
    end: Any = None,
    expanding: bool = False,
    horizon: int = 1,
    draws: int | None = None,
    paths: int | None = None,
    exog: Any = None,
    variance_exog: Any = None,
    realized: Any = None,
    zeros: Zeros = "auto",
    reopening: Reopening = "auto",
    fit_options: Mapping[str, Any] | None = None,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Estimate:
    """Give a risk measure by date, each from the returns and accounts known as that date began.

    It is `history` without look-ahead: the model is refitted on a moving window, as in `backtest`.

    Parameters
    ----------
    measure
        A function from a forecast to an `Estimate`, such as `srisk` or one of your own.
    model
        Any specification that `fit` takes. For a quantile system: one that `quantile_system` made,
        or a `QuantileRegression` with the state in `exog`.
    returns
        As for `fit`. Series may list, halt and fail on the way.
    window, refit_every, expanding, exog, variance_exog, realized, zeros, reopening
        As for `backtest`. A refit that would serve no date is not made.
    every, start, end
        The step between the dates kept, in periods, and the first and the last date. They count
        from the day after the first window.
    horizon, draws, paths
        As for `Fit.forecast`. By default one period keeps 200 draws, and more keep 32 with 12,000
        paths each, or where a crisis is too rare for those, fewer draws with more. They are
        simulated anew for each date, so raise `every`.
    fit_options, executor, checkpoint, seed, progress
        As for `backtest`.
    **options
        Passed to the measure, such as `system`, `debt` and `equity`. Of a table by date, the
        measure is given the rows up to the forecast's origin. So date accounts by their
        publication, and not by the end of their period.

    Returns
    -------
    Estimate
        By the date forecast, and by series if the measure is. A series is NaN until a window has
        enough of its returns, and from its seventh day in a row without one. `notes` names those
        series, and the dates that have no figure.

    Raises
    ------
    InputError
        For bad input; at once, if the measure refuses its options in the first window; and if no
        date has a figure.

    Warns
    -----
    ConvergenceWarning, RuntimeWarning, DataWarning
        As `backtest` does; of dates on which the measure failed; and once of each of its warnings.

    Examples
    --------
    >>> returns = pr.load_dataset("us_stocks").loc["2007":"2008", ["SP500", "JPM", "BAC"]]
    >>> model = pr.QuantileRegression(0.05)
    >>> path = pr.rolling(pr.delta_covar, model, returns, window=250, every=60, system="SP500")
    >>> path.value.shape
    (5, 2)
    """
    if not callable(measure) or isinstance(measure, type):
        raise InputError("rolling takes a measure, a model and returns, as rolling(mes, DCC(), r).")
    executor = checked_executor(executor)
    model = as_begun(model, checkpoint)
    horizon = checked_horizon(horizon, paths)
    panel = Panel.of(
        model,
        Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening)),
        system=options.get("system"),
        window=window,
        refit_every=refit_every,
        expanding=expanding,
        fit_options=fit_options,
    )
    options = _checked_options(measure, options, panel.dates)
    check_offered(panel.model, "lower", horizon, bool(panel.sample.given_regressors))
    paths = None if paths is None else check_count("paths", paths, 100)
    usual = _DRAWS if horizon == 1 else _HORIZON_DRAWS
    draws = usual if draws is None else check_count("draws", draws, 1)
    later = rows_between(panel.dates[panel.window :], start, end, every)
    rows = range(panel.window + later.start, panel.window + later.stop, later.step)

    computed = {"horizon": horizon, "draws": draws, "paths": paths}
    asked = {}
    if checkpoint is not None:
        asked["measure"] = _fingerprint(measure)
        asked["options"] = _fingerprint(dict(sorted(options.items())))
        asked["dates"] = [rows.start, rows.stop, rows.step]
    store, seed = panel.checkpoint(checkpoint, seed, **computed, **asked)
    windows = [
        panel.window_at(
            MeasureWindow,
            row,
            measure=measure,
            options=options,
            rows=own,
            dates=len(rows),
            claims=tuple(filter(trusted, CLAIMS)),
            seed=seed,
            **computed,
        )
        for row in range(rows.start, rows.stop, panel.refit_every)
        if (own := _rows_within(rows, row, row + panel.refit_every))
    ]

    def check(window: Window, outcome: Outcome) -> None:
        facts = outcome.facts
        if window is windows[0] and facts.get("fault") and not facts["figures"]:
            raise InputError(f"On {format_date(panel.dates[rows.start])}: {facts['fault']}")

    outcomes = run_windows(windows, executor, store, progress, check)
    return _assembled(panel, windows, outcomes)


def _rows_within(rows: range, first: int, stop: int) -> range:
    before = len(range(rows.start, first, rows.step))
    return rows[before : len(range(rows.start, stop, rows.step))]


def _kept_figure(outcome: Outcome, row: int) -> Figure:
    rest = dict(outcome.facts["figures"][str(row)])
    if rest["portfolio"]:
        rest["portfolio"] = Portfolio(**rest["portfolio"])
    rest |= {name: outcome.arrays[f"{name} {row}"] for name in _ARRAYS}
    return Figure(**rest)


def _assembled(panel: Panel, windows: list[MeasureWindow], outcomes: list[Outcome]) -> Estimate:
    """Join the windows' figures, and warn the user of what went wrong in any."""
    refits = refit_table(windows, outcomes, panel.dates)
    report(refits, panel.model, see=False)
    figures = {}
    gaps = {}
    for window, outcome in zip(windows, outcomes, strict=True):
        for row in window.rows:
            if reason := outcome.error or outcome.facts["gaps"].get(str(row)):
                gaps[panel.dates[row]] = reason
            else:
                figures[panel.dates[row]] = _kept_figure(outcome, row)
    if not figures:
        date, reason = next(iter(gaps.items()))
        raise InputError(f"No date has a figure. On {format_date(date)}: {reason}")
    faults = pd.Series([outcome.facts.get("fault", "") for outcome in outcomes], refits.index)
    if len(faults := faults[faults != ""]):
        warnings.warn(
            f"The measure failed on dates of the windows from {listed_labels(faults.index)}, which "
            f"have no figure. See `notes`. The first: {faults.iloc[0]}",
            RuntimeWarning,
            stacklevel=3,
        )
    for message in unlike(text for each in outcomes for text in each.facts.get("warnings", ())):
        warnings.warn(message, DataWarning, stacklevel=3)

    labels = list(dict.fromkeys(label for figure in figures.values() for label in figure.labels))
    if set(labels) <= set(panel.sample.names) and any(f.labels != labels for f in figures.values()):
        labels.sort(key=panel.sample.names.index)
    figures = {date: each.under(labels) if each.dim else each for date, each in figures.items()}
    problems = tuple(
        f"The refit for {format_date(date)}: {text}"
        for date, text in refits["problems"].items()
        if text
    )
    remarks = [
        f"{name} has no dates, so the same amounts stand on every date."
        for name, value in windows[0].options.items()
        if name in _ACCOUNTS and not isinstance(value, pd.DataFrame)
    ]
    return by_date(figures, gaps, Provenance(problems=problems), windows[0].horizon, remarks)
