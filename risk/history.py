"""The time series of any risk measure along a fit's sample."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.validation import check_count, format_date
from ..inference.figures.estimate import Estimate, Provenance
from ..inference.figures.money import Kind, Portfolio
from ..inference.forecasting.forecast import Forecast
from ..inference.forecasting.simulation import MAX_HORIZON
from ..inference.result import BaseFit
from ..inference.running.progress import Progress
from ..models.arrays import Floats
from ..models.predictive.base import thinned
from .institutions import NothingToMeasure, left_out

_Message = TypeVar("_Message")

_MOST_NUMBERS = 200_000_000
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBER = re.compile(r"\b\d[\d.,e+-]*")
_MOST_VARIANTS = 3  # of a note, that differ only in their dates


@dataclass(frozen=True, eq=False)
class Figure:
    """One date's estimate, with NaN for the series that are absent.

    Attributes
    ----------
    band, value
        The figure by draw, and the point estimate; by label too, if there are `labels`.
    dim, labels
        The name of the estimate's axis and its labels, or nothing for a single figure.
    tags
        As in `Provenance`.
    """

    band: Floats
    value: Floats
    dim: str
    labels: list[Any]
    name: str
    notes: list[str]
    rises_with_risk: bool
    volatility: float | None
    kind: Kind
    portfolio: Portfolio | None
    tags: Floats

    @classmethod
    def of(cls, estimate: Estimate, absent: Mapping[str, str], dates: int) -> "Figure":
        """Check what a measure gave on one of so many dates. VaR does not mask absent series."""
        if not isinstance(estimate, Estimate) or estimate.draws.ndim > 3:
            raise InputError("The measure must give an Estimate of one figure, or of one by name.")
        if estimate.draws.size * dates > _MOST_NUMBERS:
            raise InputError(
                f"Draws × dates × series may be {_MOST_NUMBERS:,} at most. Lower draws, or raise "
                "every."
            )
        band = estimate.draws.to_numpy().reshape(-1, *estimate.draws.shape[2:])
        value = np.asarray(estimate.value)
        notes = list(estimate.notes)
        dim = ""
        labels = []
        if band.ndim > 1:
            dim = str(estimate.draws.dims[2])
            labels = estimate.value.index.tolist()
            idle = [name for name in labels if name in absent]
            notes = [n for n in notes if not n.startswith(tuple(f"{name} " for name in idle))]
            notes += [left_out(name, absent[name]) for name in idle]
            masked = [name in absent for name in labels]
            band = np.where(masked, np.nan, band)
            value = np.where(masked, np.nan, value)
        return cls(
            band,
            value,
            dim,
            labels,
            estimate.name,
            notes,
            estimate.rises_with_risk,
            estimate.volatility,
            estimate.kind,
            estimate.provenance.portfolio,
            np.asarray(estimate.provenance.for_draws(len(band)).tags),
        )

    def under(self, labels: list[Any]) -> "Figure":
        """The figure under these labels, with NaN for those that it lacks."""
        if labels == self.labels:
            return self
        columns = pd.Index(self.labels).get_indexer(labels)
        band = np.where(columns < 0, np.nan, self.band[:, columns])
        value = np.where(columns < 0, np.nan, self.value[columns])
        return replace(self, band=band, value=value, labels=labels)


def by_date(
    figures: Mapping[Any, Figure],
    gaps: Mapping[Any, str],
    provenance: Provenance,
    horizon: int,
    remarks: Sequence[str] = (),
) -> Estimate:
    """Join the figures of some dates. `gaps` says why each other date has none."""
    each = list(figures.values())
    first = each[0]
    if any((figure.dim, figure.labels) != (first.dim, first.labels) for figure in each):
        raise InputError("The measure must give figures under the same names on every date.")
    notes: dict[str, list[Any]] = {}
    for date in sorted([*figures, *gaps]):
        for note in figures[date].notes if date in figures else [f"No figure. {gaps[date]}"]:
            notes.setdefault(note, []).append(date)

    # A measure may use fewer draws on dates with more institutions, so thin all to the fewest.
    count = min(len(figure.band) for figure in each)
    stacked = np.stack([figure.band[thinned(len(figure.band), count)] for figure in each], axis=1)
    # Figures of several fits pair by draw only with others of the very same fits.
    tags = [figure.tags[thinned(len(figure.tags), count)] for figure in each]
    provenance = replace(provenance, tags=np.unique(tags, axis=0).sum(axis=0))
    labels = {"date": list(figures)} | ({first.dim: first.labels} if first.dim else {})
    name = Counter(figure.name for figure in each).most_common(1)[0][0]
    if horizon > 1:
        name += f", over {horizon} periods"

    # `amount` converts all the dates alike, so it needs the same net and gross weights on each.
    portfolios = [figure.portfolio for figure in each]
    volatilities = [figure.volatility for figure in each]
    sizes = {(round(held.net, 9), round(held.gross, 9)) if held else None for held in portfolios}
    convertible = None not in volatilities and len(sizes) == 1
    widest = max(filter(None, portfolios), key=lambda held: held.volatility, default=None)
    return Estimate.from_draws(
        name,
        stacked,
        replace(provenance, portfolio=widest),
        labels,
        np.array([figure.value for figure in each]),
        notes=(*_dated(notes, len(figures) + len(gaps)), *remarks),
        rises_with_risk=first.rises_with_risk,
        volatility=float(np.median(np.array(volatilities))) if convertible else None,
        kind=first.kind,
    )


def checked_horizon(horizon: int, paths: int | None) -> int:
    """Check a horizon, and refuse paths for one that is not simulated."""
    horizon = check_count("horizon", horizon, 1, MAX_HORIZON)
    if horizon == 1 and paths is not None:
        raise InputError("paths is for a horizon above 1: one period is not simulated.")
    return horizon


def rows_between(dates: pd.Index, start: Any, end: Any, every: int) -> range:
    """The rows of the dates from `start` to `end`, which may be left open, in steps of `every`."""
    start = start.start_time if isinstance(start, pd.Period) else start
    end = end.end_time if isinstance(end, pd.Period) else end
    try:
        rows = range(len(dates))[dates.slice_indexer(start, end)]
    except (KeyError, TypeError, ValueError):
        rows = range(0)
    if not rows:
        raise InputError(
            f"start={start!r} and end={end!r} select no date of the sample, which runs from "
            f"{format_date(dates[0])} to {format_date(dates[-1])}."
        )
    return rows[:: check_count("every", every, 1)]


def forecasts_on(
    fit: BaseFit, rows: range, draws: int, horizon: int, paths: int | None
) -> Iterator[tuple[Any, Forecast]]:
    """The date of each row, with the forecast over the horizon that starts on it."""
    if horizon == 1:
        yield from fit.forecasts(draws=draws, rows=rows)
        return
    for date in fit.sample.returns.index[rows]:
        yield date, fit.forecast(horizon, at=date, draws=draws, paths=paths)


def _dated(notes: dict[str, list[Any]], total: int) -> tuple[str, ...]:
    """Prefix each note with the dates on which it holds, unless it holds on all.

    Of many notes that differ only in a date, such as that of a firm's accounts, the last is kept.
    """
    variants: dict[str, list[str]] = {}
    for note in notes:
        variants.setdefault(_DATE.sub("", note), []).append(note)
    found = []
    for alike in variants.values():
        for note in alike if len(alike) <= _MOST_VARIANTS else alike[-1:]:
            dates = notes[note]
            span = f"from {format_date(dates[0])} to {format_date(dates[-1])}"
            found.append(
                note if len(dates) == total else f"On {len(dates)} of the dates, {span}: {note}"
            )
        if len(alike) > _MOST_VARIANTS:
            found[-1] += f" {len(alike) - 1} earlier notes differ from this one only in a date."
    return tuple(found)


def unlike(messages: Iterable[_Message]) -> list[_Message]:
    """The first of each set of warnings that differ in nothing but their dates and figures."""
    first: dict[str, _Message] = {}
    for message in messages:
        first.setdefault(_NUMBER.sub("", str(message)), message)
    return list(first.values())


@contextmanager
def _each_warning_once() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield
    for message in unlike(each.message for each in caught):
        warnings.warn(message, stacklevel=4)


def history(
    measure: Callable[..., Estimate],
    fit: BaseFit,
    *,
    start: Any = None,
    end: Any = None,
    every: int = 1,
    draws: int = 200,
    horizon: int = 1,
    paths: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Estimate:
    """Give a risk measure for each date of the sample, with its credible band.

    Each figure is forecast from the days before, with the parameters of the whole sample, so it
    is in-sample, unless `Fit.update` added its day. `rolling` refits, and has no look-ahead.

    Parameters
    ----------
    measure
        A function from a forecast to an `Estimate`, such as `delta_covar` or one of your own.
    fit
        A `Fit`, a `PairwiseFit` or a `QuantileSystem`.
    start, end, every
        The first and the last date, and the step between the dates kept, in periods.
    draws
        How many posterior draws to use.
    horizon, paths
        As for `Fit.forecast`. A longer horizon is simulated anew for each date, so raise `every`.
    progress
        Whether to show the progress of long work, in a terminal, a notebook or a log.
    **options
        Passed to the measure, such as `system` and `alpha`.

    Returns
    -------
    Estimate
        By the date forecast, and by series if the measure is. A series is NaN before it is listed
        and after it has failed, and `notes` names it. Each draw has the same parameters on every
        date, so ``mean("date")`` gives the mean over time with its interval.

    Examples
    --------
    >>> params = {"omega": 2e-6, "alpha": 0.1, "beta": 0.88, "mu": 0, "nu": 7}
    >>> fit = pr.fix(pr.GARCH(), pr.load_dataset("markets")["SP500"], params)
    >>> pr.history(pr.value_at_risk, fit, start="2018-12-27").value.round(3).tolist()
    [-0.055, -0.052, -0.049]
    """
    if not callable(measure) or not hasattr(fit, "forecasts"):
        raise InputError("history takes a measure and a fit, as history(value_at_risk, fit).")
    rows = rows_between(fit.sample.returns.index, start, end, every)
    draws = check_count("draws", draws, 1)
    horizon = checked_horizon(horizon, paths)

    figures = {}
    gaps = {}
    later = []  # the dates that the parameters were not fitted to
    refusal = None
    with Progress(progress) as bar, _each_warning_once():
        bar.stage("Along the sample", len(rows))
        for done, (date, forecast) in enumerate(forecasts_on(fit, rows, draws, horizon, paths)):
            bar.update(done)
            try:
                estimate = measure(forecast, **options)
            except NothingToMeasure as error:
                refusal = error
                gaps[date] = str(error)
                continue
            except InputError as error:
                raise InputError(f"On {format_date(date)}: {error}") from None
            figures[date] = Figure.of(estimate, forecast.absent, len(rows))
            if not forecast.in_sample:
                later.append(date)
    if not figures:
        raise refusal or InputError("The fit has no forecast for these dates.")

    in_sample = len(later) < len(figures)
    remarks = []
    if in_sample and later:
        remarks.append(
            f"The figures from {format_date(later[0])} on are out of sample: update added them."
        )
    return by_date(figures, gaps, replace(fit.provenance(), in_sample=in_sample), horizon, remarks)
