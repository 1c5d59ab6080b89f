"""Today's portfolio through a past period."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...data.book import Book
from ...data.errors import InputError
from ...data.guards import OTHER_UNITS, doubt, typical_size
from ...data.validation import Units, as_table, check_choice, check_count, format_date
from ...inference.figures.estimate import Estimate
from ...inference.figures.money import Portfolio
from ...inference.forecasting.forecast import Forecast
from ...inference.result import BaseFit
from ...models.arrays import Floats
from ...models.observations import Observations
from ...models.work import Work, counted
from ..history import rows_between
from ..tail import idle_notes

_SCALINGS = {
    "daily": "in today's volatility",
    "start": "starting from today's volatility",
    "none": "as it happened",
}
_GRACE = pd.Timedelta(days=7)  # a period may begin or end on a holiday


def _volatility(forecast: Forecast) -> Floats:
    return np.sqrt(forecast.law.variance()).reshape(forecast.law.size, -1)


def _shortened(dates: pd.Index, start: Any, end: Any) -> list[str]:
    """A note if the period asked for reaches beyond the sample."""
    if not isinstance(dates, pd.DatetimeIndex):
        return []
    margin = max(_GRACE, 2 * pd.Series(dates).diff().median())
    wider = dates.union([dates[0] - margin, dates[-1] + margin])
    rows = rows_between(wider, start, end, 1)
    if (start is None or rows[0] > 0) and (end is None or rows[-1] < len(wider) - 1):
        return []
    first, last = map(format_date, dates[[0, -1]])
    return [f"Only a part of the period is replayed: the sample runs from {first} to {last}."]


def _past(fit: BaseFit, history: Any, names: list[str]) -> Observations:
    """Some series of a longer history, with their stale prices as gaps by the fit's rules."""
    table = as_table(history, "history")
    for name in names:
        if name not in table:
            raise InputError(
                f"history has no series {name!r}. It needs all the fit's series, or under "
                'scaling="none" those held.'
            )
    ratio = table[names].apply(typical_size) / fit.sample.given[names].apply(typical_size)
    if not 1 / OTHER_UNITS < ratio.median() < OTHER_UNITS:
        message = f"The returns of history are {ratio.median():.2g} times as large as the fit's."
        doubt("units", f"{message} Give them in the same units.", refuse=True)
    past = Observations.of(table[names])
    if trading := fit.sample.trading:
        own_zeros = [trading.own_zeros[fit.sample.names.index(name)] for name in names]
        past = replace(past, returns=past.treated(trading.rules, own_zeros).traded)
    return past


def _run_on(own: Observations, past: Observations) -> Observations:
    """A fit's sample with a history after it, as if that had come next.

    The fitted days stay first, as a model's scale, factors and atoms are defined by them.
    """
    given = pd.concat([own.given, past.traded], ignore_index=True)
    measures = own.realized.reindex([*own.given.index, *past.traded.index])
    sample = Observations(
        given, pd.DataFrame(index=given.index), own.fitted, realized=measures.set_axis(given.index)
    )
    return sample.under(replace(own.trading, given=given)) if own.trading else sample


def replay(
    fit: BaseFit,
    weights: Any = None,
    start: Any = None,
    end: Any = None,
    *,
    scaling: Literal["daily", "start", "none"] = "daily",
    cumulative: bool = True,
    draws: int = 200,
    exog: Any = None,
    variance_exog: Any = None,
    history: Any = None,
    units: Units | None = None,
    log: bool = True,
) -> Estimate:
    """Take today's portfolio through a past period, with its returns scaled to today's volatility.

    Parameters
    ----------
    fit
        "Today" is the period after its sample.
    weights
        Portfolio weights by name, held constant. Without them, each series gets a path. Or a
        `Book`, which is revalued on the returns since the start, and gives money.
    start, end
        The first and the last date, as "2008-09-15", "2008-09" or "2008".
    scaling
        Each series' return is multiplied by today's volatility over an earlier one. "daily": over
        that forecast for its own day (Hull and White), which replays the surprises and leaves out
        any rise of the volatility within the period. "start": over that forecast for the first
        day, which keeps the rise. "none": the returns as they were.
    cumulative
        Whether to give the running sum, or else each period's return.
    draws
        How many posterior draws to use. The interval is the uncertainty of the volatilities.
    exog, variance_exog
        Today's regressors, as for `Fit.forecast`.
    history
        Returns that hold the period, if the fit's sample does not. The model is run over them
        with the fit's parameters, to find their volatilities. They should begin some months
        before the period.
    units, log
        For a book, as in `Forecast.revalue`.

    Returns
    -------
    Estimate
        The posterior mean by date, and by series for a joint fit without weights. A date on which
        a series held has no return is NaN. What the portfolio's other series return on it is
        carried into the next date that has a figure.

    References
    ----------
    Hull and White (1998). Incorporating volatility updating into the historical simulation method
        for value-at-risk. Journal of Risk.

    Examples
    --------
    >>> params = {"omega": 2e-6, "alpha": 0.1, "beta": 0.88, "mu": 0, "nu": 7}
    >>> fit = pr.fix(pr.GARCH(), pr.load_dataset("markets")["SP500"], params)
    >>> pr.replay(fit, start="2008-09-15", end="2008-09-17").value.round(3).tolist()
    [-0.059, -0.043, -0.087]
    """
    if not isinstance(fit, BaseFit):
        raise InputError(f"replay takes a Fit, which holds the past, not {type(fit).__name__}.")
    check_choice("scaling", scaling, _SCALINGS)
    check_choice("cumulative", cumulative, (True, False))
    draws = check_count("draws", draws, 1)
    names = fit.sample.names
    today = fit.forecast(exog=exog, variance_exog=variance_exog, draws=draws)
    book = weights.latest() if isinstance(weights, Book) else None
    if book is not None:
        weights = dict.fromkeys(book.series(names) or names[:1], 1.0)
    vector = np.ones(len(names)) if weights is None else today.weights(weights)
    held = np.flatnonzero(vector)
    held_names = [names[i] for i in held]

    sample = fit.sample
    if history is not None:
        if scaling != "none" and sample.given_regressors:
            raise InputError('The fit needs regressors, which history lacks. Use scaling="none".')
        sample = _past(fit, history, held_names if scaling == "none" else names)
    rows = rows_between(sample.returns.index, start, end, 1)
    # As the model takes them: stale prices are gaps, and thin trading's zeros are returns.
    past = sample.traded[held_names].iloc[rows]
    notes = [*_shortened(sample.returns.index, start, end), *idle_notes(today, weights)]
    absent = sample.absent(rows[-1]) | sample.absent(rows[0])
    for name in held_names if weights is not None else ():
        if name in absent:
            raise InputError(
                f"{name!r} is held, but in that period it {absent[name]}. Choose another period, "
                "or give its weight to a series that stands for it."
            )

    ratios = np.ones((today.law.size, 1, len(names)))
    if scaling != "none":
        filtered = fit
        if history is not None:
            filtered = replace(fit, sample=_run_on(fit.sample, sample))
            rows = range(fit.sample.days + rows.start, fit.sample.days + rows.stop)
        dated = rows if scaling == "daily" else rows[:1]
        days = zip(counted(dated), filtered.forecasts(draws=draws, rows=dated), strict=False)
        with Work("Replaying the period"):
            then = np.stack([_volatility(forecast) for _, (_, forecast) in days], axis=1)
        ratios = _volatility(today)[:, None] / then
    returns = ratios[..., held] * past.to_numpy(float)
    gaps = past.isna()
    sums = np.where(gaps, np.nan, np.nancumsum(returns, axis=1))
    paths = sums if cumulative else returns
    notes += [
        f"{name} has no return on {count} of the dates, which have no figure."
        for name, count in gaps.sum().items()
        if count
    ]
    labels = {"date": past.index, "series": names}
    provenance = replace(fit.provenance(), tags=today.provenance.tags)
    name = "Replayed cumulative" if cumulative else "Replayed"
    if book is not None:
        valuation = book.valuation(held_names, units, log)
        valuation.check_units(np.median(_volatility(today), axis=0)[held])
        with Work("Revaluing the book"):
            paths = np.stack([valuation.per_unit(path) @ valuation.sizes for path in counted(sums)])
        name += " profit of the book"
    elif weights is not None or len(names) == 1:
        portfolio = Portfolio.along(vector[held], paths.mean(axis=0))
        provenance = replace(provenance, portfolio=portfolio)
        paths = sums @ vector[held]
        name += f" return of {names[0] if weights is None else 'the portfolio'}"
    else:
        name += " return"
    if paths.ndim == 2:
        del labels["series"]
        if not cumulative:
            # The steps of the running sum include what was returned while a market was closed.
            complete = ~gaps.any(axis=1).to_numpy()
            paths[:, ~complete] = np.nan
            paths[:, complete] = np.diff(paths[:, complete], axis=1, prepend=0)
    return Estimate.from_draws(
        f"{name}, {_SCALINGS[scaling]}",
        paths,
        provenance,
        labels,
        notes=tuple(notes),
        volatility=today.period_volatility() if book is None else None,
    )
