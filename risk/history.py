"""The in-sample time series of any risk measure."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import check_count, format_date
from ..inference.composite.pairwise_fit import PairwiseFit
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..inference.result import Fit
from ..inference.running.progress import Progress
from ..inference.simulation import MAX_HORIZON
from ..models.arrays import Floats
from ..models.predictive.base import thinned
from .institutions import NothingToMeasure, left_out

_MOST_NUMBERS = 200_000_000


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
    fit: Fit | PairwiseFit, rows: range, draws: int, horizon: int, paths: int | None
) -> Iterator[tuple[Any, Forecast]]:
    dates = fit.sample.returns.index[rows]
    if horizon > 1:
        yield from ((d, fit.forecast(horizon, at=d, draws=draws, paths=paths)) for d in dates)
        return
    if isinstance(fit, PairwiseFit):
        yield from fit.forecasts(draws=draws, rows=rows)
        return
    for date, forecast in fit.forecasts(rows[0], draws):
        if date in dates:
            yield date, forecast
        if date >= dates[-1]:
            return


def _dated(notes: dict[str, list[Any]], total: int) -> tuple[str, ...]:
    """Prefix each note with the dates on which it holds, unless it holds on all."""
    return tuple(
        note
        if len(dates) == total
        else f"On {len(dates)} of the dates, from {format_date(dates[0])} to "
        f"{format_date(dates[-1])}: {note}"
        for note, dates in notes.items()
    )


def history(
    measure: Callable[..., Estimate],
    fit: Fit | PairwiseFit,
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
    is in-sample. `backtest` is the test without look-ahead.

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
    rows, draws = (
        rows_between(fit.sample.returns.index, start, end, every),
        check_count("draws", draws, 1),
    )
    if check_count("horizon", horizon, 1, MAX_HORIZON) == 1 and paths is not None:
        raise InputError("paths is for a horizon above 1: one period is not simulated.")

    dates, values, bands, volatilities = [], [], [], []
    names, notes, first, refusal = Counter[str](), dict[str, list[Any]](), None, None
    with Progress(progress) as bar:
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
            names[estimate.name] += 1
            for note in remarks:
                notes.setdefault(note, []).append(date)
    if first is None:
        raise refusal or InputError("The fit has no forecast for these dates.")

    # A measure may use fewer draws on dates with more institutions, so thin all to the fewest.
    count = min(len(band) for band in bands)
    stacked = np.stack([band[thinned(len(band), count)] for band in bands], axis=1)
    labels = {"date": dates} | {str(dim): first.draws.indexes[dim] for dim in first.draws.dims[2:]}
    return Estimate.from_draws(
        names.most_common(1)[0][0] + f", over {horizon} periods" * (horizon > 1),
        stacked,
        fit.provenance(),
        labels,
        np.array(values),
        notes=_dated(notes, len(rows)),
        rises_with_risk=first.rises_with_risk,
        volatility=None if None in volatilities else float(np.median(np.array(volatilities))),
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
    value, notes = np.asarray(estimate.value), list(estimate.notes)
    if band.ndim == 1:
        return band, value, notes
    labels = estimate.value.index
    if not labels.equals(first.value.index):
        raise InputError("The measure must give figures under the same names on every date.")
    idle = [name in forecast.absent for name in labels]
    notes = [n for n in notes if not n.startswith(tuple(f"{name} " for name in labels[idle]))]
    notes += [left_out(name, forecast.absent[name]) for name in labels[idle]]
    return np.where(idle, np.nan, band), np.where(idle, np.nan, value), notes
