"""Figures of log returns as changes in value, which is what people mean by a loss.

A quantile converts by exp(r) - 1. A mean does not, and nor does a weighted sum. A portfolio is
therefore revalued as a book. So is each series, for its ES and its mean, but under a few posterior
draws and on both scales: the difference corrects the figure that has all the draws.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

import numpy as np

from ...data.book import Positions
from ...data.guards import trust
from ...data.validation import Units
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.predictive.base import Law
from ...risk.books.contributions import contributions
from ...risk.institutions import Institutions
from ...risk.tail import expected_shortfall, lower_shortfall, value_at_risk
from .source import Source

# A figure's value, and the figure under each draw.
Figure: TypeAlias = tuple[Any, Floats]

_DRAWS = 200
_FEW_DRAWS = 32
_PATHS = 250_000
_CAP_MATTERS = 0.001


def _corrected(estimate: Estimate, before: Figure, after: Figure) -> Estimate:
    """Move an estimate by as much as the figure moves under a few draws.

    The shift of a draw follows the straight line through the shifts of those draws' quantiles.
    """
    draws = estimate.draws.to_numpy().reshape(-1, np.size(estimate.value))
    old, new = (np.sort(each.reshape(len(each), -1), axis=0) for _, each in (before, after))
    centre = old.mean(axis=0)
    shift = new - old
    spread = old.var(axis=0) + (1e-9 * centre) ** 2 + 1e-300  # a given value has none
    slope = np.mean((old - centre) * (shift - shift.mean(axis=0)), axis=0) / spread
    draws = draws + shift.mean(axis=0) + slope * (draws - centre)
    return replace(
        estimate,
        value=estimate.value + (after[0] - before[0]),
        draws=estimate.draws.copy(data=draws.reshape(estimate.draws.shape)),
    )


def _averaged(draws: Floats) -> Figure:
    return draws.mean(axis=0), draws


@dataclass(frozen=True)
class Converter:
    """Turns estimates of log returns into those of simple returns, and leaves others as they are.

    A log return with heavy tails has no finite mean simple return. So, as in `lrmes`, a rise counts
    only up to +100%, or up to `given`, the largest that a scenario asks for. That matters to a mean
    and to a short position.
    """

    source: Source
    given: float = 0.0

    @property
    def _cap(self) -> float:
        return max(self.source.whole * np.log(2), self.given)

    def _revalued(self, forecast: Forecast, book: Positions, draws: int | None = None) -> Forecast:
        """The forecast of a book's profit. A few `draws` share a fixed number of paths."""
        paths = None if draws is None else _PATHS // min(draws, forecast.law.size)
        cap = float(np.expm1(self._cap / self.source.whole))
        with trust("units"):  # the reader has made or checked them
            return forecast.revalue(
                book, cast(Units, self.source.units), cap=cap, draws=draws, paths=paths
            )

    def _amounts(self, weights: dict[str, float]) -> dict[str, float]:
        """The book whose profit is the portfolio's change in value, in the returns' units."""
        return {name: self.source.whole * weight for name, weight in weights.items()}

    def cap_matters(self, forecast: Forecast) -> bool:
        """Whether one series may well rise by more than is counted."""
        return self.source.converts and 1 - forecast.thin(_DRAWS).cdf(self._cap) > _CAP_MATTERS

    def quantile(self, estimate: Estimate) -> Estimate:
        """A VaR. Or a ΔCoVaR, which becomes a share of the system's value at its other VaR."""
        shown = self.source.shown
        return replace(estimate, value=shown(estimate.value), draws=shown(estimate.draws))

    def shares(self, estimate: Estimate) -> Estimate:
        """Shapley values, scaled within each draw so that they add up to their total's figure."""
        if not self.source.converts:
            return estimate
        total = estimate.draws.sum("series")
        draws = estimate.draws * (self.source.shown(total) / total.where(total != 0, 1))
        means = draws.mean(["chain", "draw"], skipna=False).to_numpy()
        return replace(estimate, value=0 * estimate.value + means, draws=draws)

    def _from_means(self, estimate: Estimate, log: Figure, simple: Figure) -> Estimate:
        # Converting as for a quantile leaves only the small gap of Jensen's inequality to correct.
        before = self.source.shown(log[0]), self.source.shown(log[1])
        return _corrected(self.quantile(estimate), before, simple)

    def _of_each_series(
        self, estimate: Estimate, forecast: Forecast, measure: Callable[[Law], Figure]
    ) -> Estimate:
        if not self.source.converts:
            return estimate

        def figure(held: dict[str, float]) -> Figure:
            profits = (
                self._revalued(forecast.series(name), {name: held}, _FEW_DRAWS)
                for name in forecast.names
            )
            each = (profit.marginals()[0] for profit in profits)
            values, draws = zip(*map(measure, each), strict=True)
            return np.reshape(values, np.shape(estimate.value))[()], np.column_stack(draws)

        log = figure({"sensitivity": 1.0})
        return self._from_means(estimate, log, figure({"amount": self.source.whole}))

    def shortfall(self, estimate: Estimate, forecast: Forecast, alpha: float) -> Estimate:
        """The ES of each series of a forecast."""
        return self._of_each_series(estimate, forecast, lambda law: lower_shortfall(law, alpha))

    def mes(self, estimate: Estimate, forecast: Forecast, system: str, alpha: float) -> Estimate:
        """Each institution's mean simple return, given that the system is below its VaR."""
        if not self.source.converts:
            return estimate

        def as_simple(returns: Floats) -> Floats:
            return self.source.shown(np.minimum(returns, self._cap))

        firms = Institutions.of("MES", forecast, system, estimate.value.index, _FEW_DRAWS)
        asked = firms.system, firms.members, alpha
        log = firms.pad_absent(firms.law.shortfalls(*asked))
        simple = firms.pad_absent(firms.law.shortfalls(*asked, as_simple))
        return self._from_means(estimate, _averaged(log), _averaged(simple))

    def mean(self, estimate: Estimate, forecast: Forecast) -> Estimate:
        """The mean of each series."""
        return self._of_each_series(estimate, forecast, lambda law: _averaged(law.mean()))

    def portfolio_mean(
        self, mean: Estimate, means: Estimate, weights: dict[str, float]
    ) -> Estimate:
        """A portfolio's `mean`, from its series' `means` as this has converted them."""
        if not self.source.converts:
            return mean
        return replace((held(means, weights) * weights).sum(), name=mean.name)

    def portfolio(
        self,
        estimates: dict[str, Estimate],
        forecast: Forecast,
        weights: dict[str, float],
        levels: tuple[float, float],
    ) -> dict[str, Estimate]:
        """The `portfolio_var`, and any `portfolio_es` and `component_es`, of the series held."""
        if not self.source.converts:
            parts = {key: held(estimates[key], weights) for key in estimates if "component" in key}
            return estimates | parts
        profit = self._revalued(forecast, self._amounts(weights))
        found = {"portfolio_var": value_at_risk(profit, levels[0])}
        if "portfolio_es" in estimates:
            found["portfolio_es"] = expected_shortfall(profit, levels[1])
        if "component_es" in estimates:
            found["component_es"] = contributions(profit, alpha=levels[1])
        return found

    def portfolio_quantile(
        self, forecast: Forecast, weights: dict[str, float], alpha: float
    ) -> float:
        """A portfolio's VaR alone, which needs no interval and so few draws."""
        if not self.source.converts:
            return forecast.portfolio(weights).marginals()[0].predictive_quantile(alpha)
        profit = self._revalued(forecast, self._amounts(weights), 2 * _FEW_DRAWS)
        return profit.marginals()[0].predictive_quantile(alpha)


def held(estimate: Estimate, names: Any) -> Estimate:
    """The figures of some of the series."""
    names = list(names)
    return replace(estimate, value=estimate.value[names], draws=estimate.draws.sel(series=names))
