"""The time series of any risk measure along a fit's sample."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.validation import check_count, format_date
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..inference.result import BaseFit
from ..inference.running.progress import Progress
from ..inference.simulation import MAX_HORIZON
from ..models.arrays import Floats
from ..models.predictive.base import thinned
from .institutions import NothingToMeasure, left_out

_MOST_NUMBERS = 200_000_000
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBER = re.compile(r"\b\d[\d.,e+-]*")
_MOST_VARIANTS = 3  # of a note, that differ only in their dates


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


def _forecasts(
    fit: BaseFit, rows: range, draws: int, horizon: int, paths: int | None
) -> Iterator[tuple[Any, Forecast]]:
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


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Pass on only the first of the warnings that differ in nothing but their dates and figures."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield
    first: dict[str, warnings.WarningMessage] = {}
    for each in caught:
        first.setdefault(_NUMBER.sub("", str(each.message)), each)
    for each in first.values():
        warnings.warn(each.message, stacklevel=4)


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
    is in-sample, unless `Fit.update` added its day. `backtest` is the test without look-ahead.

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
        Whether to show a progress bar, in a terminal or a notebook.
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
    if check_count("horizon", horizon, 1, MAX_HORIZON) == 1 and paths is not None:
        raise InputError("paths is for a horizon above 1: one period is not simulated.")

    dates = []
    later = []  # the dates that the parameters were not fitted to
    values = []
    bands = []
    volatilities = []
    portfolios = []
    names = Counter[str]()
    notes: dict[str, list[Any]] = {}
    first = None
    refusal = None
    with Progress(progress) as bar, _each_warning_once():
        bar.stage("Along the sample", len(rows))
        for done, (date, forecast) in enumerate(_forecasts(fit, rows, draws, horizon, paths)):
            bar.update(done)
            try:
                estimate = measure(forecast, **options)
            except NothingToMeasure as error:
                refusal = error
                notes.setdefault(f"No figure. {error}", []).append(date)
                continue
            except InputError as error:
                raise InputError(f"On {format_date(date)}: {error}") from None
            if first is None:
                first = _checked(estimate, len(rows))
            band, value, remarks = _without_absent(estimate, forecast, first)
            dates.append(date)
            values.append(value)
            bands.append(band)
            volatilities.append(estimate.volatility)
            portfolios.append(estimate.provenance.portfolio)
            if not forecast.in_sample:
                later.append(date)
            names[estimate.name] += 1
            for note in remarks:
                notes.setdefault(note, []).append(date)
    if first is None:
        raise refusal or InputError("The fit has no forecast for these dates.")

    # A measure may use fewer draws on dates with more institutions, so thin all to the fewest.
    count = min(len(band) for band in bands)
    stacked = np.stack([band[thinned(len(band), count)] for band in bands], axis=1)
    labels = {"date": dates} | {str(dim): first.draws.indexes[dim] for dim in first.draws.dims[2:]}
    name = names.most_common(1)[0][0]
    if horizon > 1:
        name += f", over {horizon} periods"
    in_sample = len(later) < len(dates)
    remarks = list(_dated(notes, len(rows)))
    if in_sample and later:
        remarks.append(
            f"The figures from {format_date(later[0])} on are out of sample: update added them."
        )

    # `amount` converts all the dates alike, so it needs the same net and gross weights on each.
    sizes = {(round(each.net, 9), round(each.gross, 9)) if each else None for each in portfolios}
    convertible = None not in volatilities and len(sizes) == 1
    widest = max(filter(None, portfolios), key=lambda each: each.volatility, default=None)
    return Estimate.from_draws(
        name,
        stacked,
        replace(fit.provenance(), in_sample=in_sample, portfolio=widest),
        labels,
        np.array(values),
        notes=tuple(remarks),
        rises_with_risk=first.rises_with_risk,
        volatility=float(np.median(np.array(volatilities))) if convertible else None,
        kind=first.kind,
    )


def _checked(estimate: Any, dates: int) -> Estimate:
    if not isinstance(estimate, Estimate) or estimate.draws.ndim > 3:
        raise InputError("The measure must give an Estimate of one figure, or of one by name.")
    if estimate.draws.size * dates > _MOST_NUMBERS:
        raise InputError(
            f"Draws × dates × series may be {_MOST_NUMBERS:,} at most. Lower draws, or raise every."
        )
    return estimate


def _without_absent(
    estimate: Estimate, forecast: Forecast, first: Estimate
) -> tuple[Floats, Any, list[str]]:
    """A day's draws, value and notes, with NaN for absent series, which VaR does not mask."""
    band = estimate.draws.to_numpy().reshape(-1, *estimate.draws.shape[2:])
    value = np.asarray(estimate.value)
    notes = list(estimate.notes)
    if band.ndim == 1:
        return band, value, notes
    labels = estimate.value.index
    if not labels.equals(first.value.index):
        raise InputError("The measure must give figures under the same names on every date.")
    idle = [name in forecast.absent for name in labels]
    notes = [n for n in notes if not n.startswith(tuple(f"{name} " for name in labels[idle]))]
    notes += [left_out(name, forecast.absent[name]) for name in labels[idle]]
    return np.where(idle, np.nan, band), np.where(idle, np.nan, value), notes
