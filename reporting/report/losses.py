"""Figures of log returns as changes in value, which is what people mean by a loss.

A quantile converts by exp(r) - 1. A mean does not, and nor does a weighted sum: an ES, an MES or
a portfolio's figure has to be computed again from the forecast law. That is done under a few
posterior draws, on both scales, and the difference corrects the figure that has all the draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.predictive.base import JointLaw, Law, SimulatedJoint
from ...risk.components import component_es
from ...risk.institutions import Institutions
from ...risk.tail import lower_quantile, lower_shortfall, mean_below
from .contents import Source

# A figure's value, and the figure under each draw.
Figure: TypeAlias = tuple[Any, Floats]

_DRAWS = 200
_SIMULATED_DRAWS = 50
# The paths that are simulated under each draw.
_PATHS = 10_000
_TAIL_PATHS = 20
_MOST_PATHS = 100_000
_CAP_MATTERS = 0.001
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def simple_shortfall(law: Law, alpha: float, whole: float = 1.0) -> Figure:
    """The ES of ``exp(r) - 1``, where the log return r has this law and `whole` is 100%.

    With q for the quantile and F for the distribution function, it is
    ``exp(q) - 1 - ∫ exp(x) F(x) dx / alpha`` over the x below q.
    """
    u = (_NODES[:, None] + 1) / 2
    weights = _WEIGHTS[:, None] / 2

    def below(quantile: Any) -> Floats:
        excess = max(np.median(quantile - mean_below(law, alpha, quantile)) / whole, 0.0)
        scale = excess / (1 + excess)  # over which the integrand decays
        x = quantile / whole - scale * u / (1 - u)
        area = scale * np.sum(weights / (1 - u) ** 2 * np.exp(x) * law.cdf(whole * x), axis=0)
        return whole * (np.expm1(quantile / whole) - area / alpha)

    predictive, each = lower_quantile(law, alpha)
    return float(below(predictive).mean()), below(each)


def _flat(estimate: Estimate) -> Floats:
    return estimate.draws.to_numpy().reshape(-1, *estimate.draws.shape[2:])


def _corrected(estimate: Estimate, before: Figure, after: Figure) -> Estimate:
    """Move an estimate by as much as the figure moves under a few draws.

    The shift of a draw follows the straight line through the shifts of those draws' quantiles.
    """
    draws = _flat(estimate).reshape(len(_flat(estimate)), -1)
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


def _paths(forecast: Forecast, alpha: float = 0.5) -> Iterator[Floats]:
    """For each of a few draws, returns by path and series."""
    law = forecast.thin(_SIMULATED_DRAWS).law
    rng = np.random.default_rng(0)
    count = int(np.clip(_TAIL_PATHS / alpha, _PATHS, _MOST_PATHS))
    for draw in range(law.size):
        yield law.take(np.array([draw])).sample(rng, count).reshape(count, -1)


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

    def _simple(self, returns: Floats) -> Floats:
        return self.source.shown(np.minimum(returns, self._cap))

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

    def _tail_mean(self, estimate: Estimate, log: Figure, simple: Figure) -> Estimate:
        # Converting as for a quantile leaves only the small gap of Jensen's inequality to correct.
        before = self.source.shown(log[0]), self.source.shown(log[1])
        return _corrected(self.quantile(estimate), before, simple)

    def shortfall(self, estimate: Estimate, forecast: Forecast, alpha: float) -> Estimate:
        """The ES of each series of a forecast."""
        if not self.source.converts:
            return estimate
        laws = forecast.thin(_DRAWS).marginals()

        def of_each(measure: Callable[..., Figure], *others: float) -> Figure:
            values, draws = zip(*(measure(law, alpha, *others) for law in laws), strict=True)
            return np.reshape(values, np.shape(estimate.value))[()], np.column_stack(draws)

        simple = of_each(simple_shortfall, self.source.whole)
        return self._tail_mean(estimate, of_each(lower_shortfall), simple)

    def mes(self, estimate: Estimate, forecast: Forecast, system: str, alpha: float) -> Estimate:
        """Each institution's mean simple return, given that the system is below its VaR."""
        if not self.source.converts:
            return estimate
        firms = Institutions.of("MES", forecast, system, estimate.value.index, _SIMULATED_DRAWS)
        asked = firms.system, firms.members, alpha
        log = firms.pad_absent(firms.law.shortfalls(*asked))
        simple = firms.pad_absent(firms.law.shortfalls(*asked, self._simple))
        return self._tail_mean(estimate, _averaged(log), _averaged(simple))

    def mean(self, estimate: Estimate, forecast: Forecast, weights: Any = None) -> Estimate:
        """The mean of each series, or of a portfolio."""
        if not self.source.converts:
            return estimate
        both = np.array([[x.mean(axis=0), self._simple(x).mean(axis=0)] for x in _paths(forecast)])
        both = both if weights is None else both @ forecast.weights(weights)
        return _corrected(estimate, _averaged(both[:, 0]), _averaged(both[:, 1]))

    def portfolio(
        self,
        estimates: dict[str, Estimate],
        forecast: Forecast,
        weights: dict[str, float],
        levels: tuple[float, float],
    ) -> dict[str, Estimate]:
        """The `portfolio_var`, and any `portfolio_es` and `component_es`, of the series held.

        A portfolio's simple return is the weighted sum of its series' simple returns.
        """
        if "component_es" in estimates:
            estimates = estimates | {"component_es": held(estimates["component_es"], weights)}
        if not self.source.converts:
            return estimates
        columns = [forecast.position(name) for name in weights]
        paths = np.stack([each[:, columns] for each in _paths(forecast, min(levels))])

        def figures(law: JointLaw) -> dict[str, Figure]:
            whole = law.portfolio(np.array(list(weights.values())))
            found = {"portfolio_var": lower_quantile(whole, levels[0])}
            if "portfolio_es" in estimates:
                found["portfolio_es"] = lower_shortfall(whole, levels[1])
            if "component_es" in estimates:
                parts = component_es(Forecast(law, list(weights)), levels[1], weights)
                return found | {"component_es": (parts.value.to_numpy(), _flat(parts))}
            return dict(found)

        log, simple = (figures(SimulatedJoint(x)) for x in (paths, self._simple(paths)))
        return {key: _corrected(each, log[key], simple[key]) for key, each in estimates.items()}


def held(estimate: Estimate, names: Any) -> Estimate:
    """The figures of some of the series."""
    names = list(names)
    return replace(estimate, value=estimate.value[names], draws=estimate.draws.sel(series=names))
