"""Why a book's figure has moved."""

import numpy as np

from ...data.book import Book
from ...data.errors import InputError
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast, Revalued
from .measures import Measure, MeasureName


def explain_change(
    before: Forecast, after: Forecast, measure: MeasureName = "es", alpha: float | None = None
) -> Estimate:
    """Split the change in a book's ES or VaR between the positions and the market.

    Either may be changed first, and each part is its mean over those two orders.

    Parameters
    ----------
    before, after
        What `Forecast.revalue` gave yesterday and today. Each day's market must have the series
        of both days' books.
    measure, alpha
        "es", by default at 0.025; or "var", by default at 0.01.

    Returns
    -------
    Estimate
        Of "positions", "market" and their "total", in money. More risk is negative. The intervals
        are tight if the two forecasts share a posterior, as after `Fit.update`.

    Examples
    --------
    >>> calm = pr.Forecast.elliptical(pd.DataFrame({"10y": [1.0]}))
    >>> rough = pr.Forecast.elliptical(pd.DataFrame({"10y": [4.0]}))
    >>> before = calm.revalue({"10y": {"sensitivity": -100}})
    >>> after = rough.revalue({"10y": {"sensitivity": -200}})
    >>> pr.explain_change(before, after, "var").value.round().to_dict()
    {'positions': -349.0, 'market': -349.0, 'total': -698.0}
    """
    return explained(before, after, [Measure.named(measure, alpha)])[0]


def explained(before: Forecast, after: Forecast, measures: list[Measure]) -> list[Estimate]:
    """What `explain_change` gives for each of some measures, which share their revaluations."""
    then = _made_from(before, "before")
    now = _made_from(after, "after")
    if before.horizon != after.horizon:
        raise InputError(f"The horizons differ: {before.horizon} and {after.horizon} periods.")
    if then.book.currency != now.book.currency and then.book.currency and now.book.currency:
        raise InputError(f"The books are in {then.book.currency} and in {now.book.currency}.")
    crossed = []
    if _holdings(then.book) != _holdings(now.book):
        crossed.append(then.market.revalue(now.book, **vars(then.revaluation.terms)))
        crossed.append(now.market.revalue(then.book, **vars(now.revaluation.terms)))
    return [_split(chosen, before, after, crossed) for chosen in measures]


def _split(chosen: Measure, before: Forecast, after: Forecast, crossed: list[Forecast]) -> Estimate:
    """`crossed` is the new book on the old market and the reverse, unless the books are alike."""
    first = chosen.estimate(before)
    last = chosen.estimate(after)
    total = last - first
    positions = 0 * total
    if crossed:
        traded, untraded = map(chosen.estimate, crossed)
        positions = ((last - untraded) + (traded - first)) / 2
    parts = {"positions": positions, "market": total - positions, "total": total}
    return Estimate.from_draws(
        f"Change in the {chosen.title}",
        np.column_stack([part.draws.to_numpy().ravel() for part in parts.values()]),
        total.provenance,
        {"cause": list(parts)},
        [part.value for part in parts.values()],
        notes=[note for note in positions.notes if not note.startswith("One of the two figures")],
    )


def _made_from(profit: Forecast, argument: str) -> Revalued:
    if not isinstance(profit, Forecast) or profit.revalued is None:
        raise InputError(f"{argument} must be the result of forecast.revalue(book, units=).")
    return profit.revalued


def _holdings(book: Book) -> list[dict[str, object]]:
    return [position.row() | {"date": None} for position in book.positions]
