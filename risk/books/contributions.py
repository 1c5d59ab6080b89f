"""Each position's part in a book's ES or VaR.

A position's contribution is its mean profit on a band of the paths, ranked by the book's profit:
the worst alpha of them for the ES, and those from alpha/2 to 3 alpha/2 for the VaR. What the sum
then lacks of the book's figure is shared out by the positions' regressions on the book.

Where the book's linear part has an exact law, the mean returns in the same band of that part are
known, and serve as control variates.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, overload

import numpy as np
import pandas as pd

from ...data.book import Positions
from ...data.errors import InputError
from ...data.validation import Units
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast, Revalued
from ...inference.forecasting.revaluation import Revaluation
from ...models.arrays import Floats, Integers
from ...models.predictive.base import JointLaw
from ...models.work import Work, counted
from ..tail import check_forecast
from .factors import by_factor
from .measures import Measure, MeasureName

_STRATA_IN_TAIL = 25  # of a position on one series, whose paths are its quantiles


class _Split(NamedTuple):
    """A book's figure, and what a unit of each position adds: in the value, and by draw."""

    revalued: Revalued
    measure: Measure
    total: Estimate
    value: Floats
    draws: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Contributions(Estimate):
    """The parts of a book's ES or VaR, by position or by label. A hedge's part is positive.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}))
    >>> parts = pr.contributions(forecast, {"A": 1e6, "B": 1e6}, units="percent")
    >>> parts.standalone.value.round(-3).to_dict()
    {'A': -46000.0, 'B': -68000.0}
    """

    _split: _Split = field(kw_only=True)
    _members: dict[str, list[int]] = field(kw_only=True)

    @classmethod
    def _of(cls, split: _Split, by: str | None) -> "Contributions":
        book = split.revalued.book
        members = defaultdict(list)
        for position, label in enumerate(book.names if by is None else book.labelled(by)):
            members[label].append(position)
        sizes = split.revalued.revaluation.valuation.sizes
        parts = cls.from_draws(
            f"Contribution to the {split.measure.title}",
            np.column_stack([split.draws[:, own] @ sizes[own] for own in members.values()]),
            split.total.provenance,
            {"series": list(members)},
            [split.value[own] @ sizes[own] for own in members.values()],
            notes=split.total.notes,
            _split=split,
            _members=dict(members),
        )
        assert isinstance(parts, Contributions)
        return parts

    @property
    def total(self) -> Estimate:
        """The book's figure, to which the parts add up."""
        return self._split.total

    def by(self, label: str | None) -> "Contributions":
        """The same contributions by another label, or with None by position."""
        return self._of(self._split, label)

    @cached_property
    def standalone(self) -> Estimate:
        """The figure that each position or group would have alone, in its own bad tail."""
        measure = self._split.measure
        revaluation = self._split.revalued.revaluation
        paths = int(np.ceil(_STRATA_IN_TAIL / measure.alpha))
        values = []
        columns = []
        notes = list(self.notes)
        with Work("Stand-alone figures"):
            for label, members in counted(self._members.items()):
                alone = revaluation.part(members, paths)
                value, draws = measure.of_law(alone.profit())
                values.append(value)
                columns.append(draws)
                notes += [f"{label}: {note}" for note in alone.notes()]
        return Estimate.from_draws(
            f"Stand-alone {measure.title}",
            np.column_stack(columns),
            self.provenance,
            {"series": list(self._members)},
            values,
            notes=notes,
        )

    @cached_property
    def marginal(self) -> Estimate:
        """The contribution per unit held: of money, of a sensitivity or a DV01, or of a function.

        A group's is per unit of its net size. It is NaN if that is zero, or adds unlike things.
        """
        split = self._split
        valuation = split.revalued.revaluation.valuation
        kinds = ["amount" if held.has_value else held.kind for held in valuation.positions]
        shares = np.zeros((len(kinds), len(self._members)))
        for column, own in enumerate(self._members.values()):
            sizes = valuation.sizes[own] if len(own) > 1 else np.ones(1)
            alike = len(own) == 1 or {kinds[k] for k in own} in ({"amount"}, {"dv01"})
            has_net = abs(sizes.sum()) > 1e-9 * np.abs(sizes).sum()
            shares[own, column] = sizes / sizes.sum() if alike and has_net else np.nan
        return Estimate.from_draws(
            f"Marginal {split.measure.title}, per unit held",
            split.draws @ shares,
            self.provenance,
            {"series": list(self._members)},
            split.value @ shares,
            notes=self.notes,
        )

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the contributions and their intervals, shares, and the other two figures."""
        table = self.to_frame(prob).rename(columns={"value": "contribution"}).rename_axis(None)
        table.insert(3, "share", self.value / self.total.value)
        table.insert(4, "standalone", self.standalone.value)
        table.insert(5, "marginal", self.marginal.value)
        return table


@overload
def contributions(  # type: ignore[overload-overlap]
    forecast: Forecast,
    book: "Positions | None" = ...,
    measure: MeasureName = ...,
    *,
    by: Literal["factor"],
    units: Units | None = ...,
    alpha: float | None = ...,
) -> Estimate: ...
@overload
def contributions(
    forecast: Forecast,
    book: "Positions | None" = ...,
    measure: MeasureName = ...,
    by: str | None = ...,
    units: Units | None = ...,
    *,
    alpha: float | None = ...,
) -> Contributions: ...
def contributions(
    forecast: Forecast,
    book: "Positions | None" = None,
    measure: MeasureName = "es",
    by: str | None = None,
    units: Units | None = None,
    *,
    alpha: float | None = None,
) -> Estimate:
    """Split a book's ES or VaR among its positions, or among the groups of a label.

    A part is the position's expected profit given that the book's is at or below its VaR (for the
    ES), or at it (for the VaR). It is also the slope of the book's figure in the position's size,
    times that size.

    Parameters
    ----------
    forecast, book, units
        A forecast and what its `revalue` takes. Or the result of `revalue` alone.
    measure, alpha
        "es", by default at 0.025; or "var", by default at 0.01.
    by
        A column of labels, such as "desk" or "currency". Or "factor", for one period of a
        `FactorModel`, which gives a plain `Estimate`. It splits the figure of the book's linear
        part among the factors and the "residual", and calls the rest "nonlinear".

    Returns
    -------
    Contributions
        An `Estimate` in money, whose parts add up to its `total` in the value and in every draw.
        It has the `standalone` and the `marginal` figures too.

    References
    ----------
    Tasche (2008). Capital allocation to business units and sub-portfolios: the Euler principle.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}))
    >>> parts = pr.contributions(forecast, {"A": 1e6, "B": -2e5}, units="percent")
    >>> parts.value.round(-3).to_dict()
    {'A': -44000.0, 'B': 3000.0}
    """
    check_forecast(forecast)
    chosen = Measure.named(measure, alpha)
    profit = forecast if book is None else forecast.revalue(book, units)
    if profit.revalued is None:
        raise InputError("contributions needs a book, or the forecast that revalue() made of one.")
    revaluation = profit.revalued.revaluation
    if profit.law.size != revaluation.law.size:
        raise InputError("Thin the market's forecast before revalue(), or give that draws=.")
    total = chosen.estimate(profit)
    if by == "factor" and by not in profit.revalued.book.labels:
        with Work("Contributions by factor"):
            return by_factor(revaluation, chosen, total)
    if by is not None:
        profit.revalued.book.labelled(by)  # to refuse an unknown label before the work
    with Work("Contributions"):
        value, draws = _per_unit(revaluation, chosen, total)
    return Contributions._of(_Split(profit.revalued, chosen, total, value, draws), by)


def _bands(ranked: Floats, measure: Measure) -> Integers:
    """The ranks at which the bands begin and end: by kind, end and draw.

    The first kind is the band of the predictive law, and the second each draw's own.
    """
    levels = measure.alpha * np.array([0, 1] if measure.name == "ES" else [0.5, 1.5])
    pooled = np.quantile(ranked, levels, method="inverted_cdf")
    own = np.quantile(ranked, levels, axis=1, method="inverted_cdf")
    bands = np.empty((2, 2, len(ranked)), int)
    for draw, row in enumerate(ranked):
        bands[:, 0, draw] = row.searchsorted([pooled[0], own[0, draw]], "left")
        bands[:, 1, draw] = row.searchsorted([pooled[1], own[1, draw]], "right")
    return bands


def _exact_sums(law: JointLaw, weights: Floats, bands: Integers, paths: int) -> Floats:
    """The expected sum of the returns over each band of a portfolio: by kind, draw and series."""
    ranks = bands.reshape(-1, law.size)
    quantiles = law.portfolio(weights).quantile(np.clip(ranks, 0.5, paths - 0.5) / paths)
    below = paths * law.portfolio_tails(weights, quantiles)[0] * (ranks > 0)[..., None]
    return below[1::2] - below[::2]


def _per_unit(revaluation: Revaluation, measure: Measure, total: Estimate) -> tuple[Floats, Floats]:
    """What a unit of each position contributes under the predictive law, and under each draw."""
    law = revaluation.law
    sizes = revaluation.valuation.sizes
    exact = isinstance(law, JointLaw) and law.exact_sums and law.without_zeros() is law
    direction = revaluation.direction if exact else None
    bands = _bands(revaluation.profit().returns, measure)
    sums = np.empty((2, law.size, len(sizes)))
    slopes = np.zeros((law.size, len(sizes)))
    errors = np.zeros((2, law.size, len(revaluation.valuation.names)))
    if direction is not None and isinstance(law, JointLaw):
        errors = -_exact_sums(law, direction, bands, revaluation.paths)
    for draws, block, _ in revaluation.scenarios():
        for draw, returns in zip(draws, block, strict=True):
            each = revaluation.per_unit(returns)
            profits = each @ sizes
            order = np.argsort(profits)
            linear_order = order if direction is None else np.argsort(returns @ direction)
            for kind, (first, stop) in enumerate(bands[..., draw]):
                band = order[first:stop]
                sums[kind, draw] = each[band].sum(axis=0)
                if direction is not None:
                    # The control counts as far as its band is the book's own.
                    control = linear_order[first:stop]
                    errors[kind, draw] += returns[control].sum(axis=0)
                    errors[kind, draw] *= np.isin(band, control).sum() / max(len(band), 1)
            if np.ptp(profits):
                deviations = profits - profits.mean()
                slopes[draw] = deviations @ each / (deviations @ profits)
    if direction is not None:
        sums -= errors @ revaluation.exposures
    counts = bands[:, 1] - bands[:, 0]
    value = sums[0].sum(axis=0) / counts[0].sum()
    value += slopes.mean(axis=0) * (total.value - value @ sizes)
    by_draw = sums[1] / counts[1, :, None]
    by_draw += slopes * (total.draws.to_numpy().ravel() - by_draw @ sizes)[:, None]
    return value, by_draw
