"""Returns whose covariance follows a DCC, and whose shocks have an Archimedean copula.

    z = R^(1/2) V^(-1/2) shocks

z holds the standardised returns, R is the DCC's correlation, and V the covariance of the shocks,
which follow the margins' error laws. Both roots are symmetric.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from pytensor.gradient import disconnected_grad

from ..._pymc.graphs import backend
from ...arrays import Draws, Floats
from ...base import Simulator
from ...dcc.dynamics import Dynamics, State, correlation_data
from ...dcc.weights import Correlations
from ...errors.laws import ERROR_LAWS
from ...garch.base import VarianceModel
from ...joint import MarginGroups, SecondStage
from ...observations import Observations
from ...parameters import Data, Declare
from ..archimedean_density import log_density
from ..families import ArchimedeanFamily
from . import paths
from .covariance import GRID, covariance, moment_table, span_of
from .law import MgarchLaw
from .roots import times_root
from .shocks import Shocks

Part = tuple[VarianceModel, Draws, Observations]

_DYNAMICS = Dynamics()
_NUMBERS_AT_ONCE = 4_000_000  # of draws × days × series
_CUSP_SMOOTHING = 0.001  # as for one series


@dataclass(frozen=True, eq=False)
class Mixing:
    """The correlations and the copula, at the values of their parameters."""

    family: ArchimedeanFamily
    correlations: Correlations
    theta: Any
    table: Any

    def logp(self, z: Any, errors: MarginGroups) -> Any:
        """The log density of each day, from z by day and series and the error law of each group.

        On a day with gaps, it is that of the same model for the series seen.
        """
        xp = backend(z, self.theta, *self.correlations, *errors.groups[0].values, errors.order)
        grid = GRID[:, None] * xp.ones(z.shape[1])
        on_grid = errors.side_by_side([law.scores(own) for law, own in errors.with_returns(grid)])
        v = covariance(on_grid, self.theta, self.table, span_of(self.family.kind))[0]
        uncorrelated, shrinking = times_root(paths.q_path(z, self.correlations), z, 1)[:2]
        shocks, growing = times_root(v, uncorrelated, 0)[:2]
        scores = []
        terms = shrinking + growing
        for law, own in errors.with_returns(shocks):
            gaps = xp.isnan(own.T)
            values = xp.where(gaps, 0.0, own.T)
            seen = xp.where(gaps, 0.0, 1.0)
            seen = seen if xp is np else disconnected_grad(seen)
            terms += law.logp(values, xp.ones_like(values), seen, _CUSP_SMOOTHING).sum(axis=0)
            scores.append(law.scores(own))
        depths = self.family.observed(errors.side_by_side(scores))
        return terms + log_density(depths, self.theta, self.family.kind.density)


@dataclass(frozen=True)
class Mgarch:
    """What `Copula` does for a dynamic Archimedean family."""

    family: ArchimedeanFamily

    def data(self, sample: Observations) -> Data:
        """What it needs to know of a sample."""
        table = moment_table(self.family.kind, self.family.survival)
        return correlation_data(sample) | self.family.data(sample) | {"moment_table": table}

    def define(self, prior: Declare, data: Data) -> Mixing:
        """Declare the parameters of the recursion, and theta."""
        correlations = _DYNAMICS.define(prior, data)
        theta = self.family.kind.define(prior, data["pair"], self.family.name)
        return Mixing(self.family, correlations, theta, data["moment_table"])

    def joint_logp(self, margins: MarginGroups, mixing: Mixing, returns: Any) -> Any:
        """The log density of each day's returns."""
        parts = [margin.standardised(own) for margin, own in margins.with_returns(returns)]
        z, jacobians = zip(*parts, strict=True)
        errors = replace(margins, groups=[margin.errors for margin in margins.groups])
        return mixing.logp(margins.side_by_side(z), errors) + sum(jacobians)

    def _shocks(self, draws: Draws, parts: list[Part]) -> Shocks:
        errors = [(margin.errors, own) for margin, own, _ in parts]
        return Shocks.of(errors, self.family.copula(draws, len(parts)))

    def _state(self, draws: Draws, parts: list[Part], start: int) -> State:
        """The recursion on day `start`, filtered for a batch of draws at a time."""
        state = _DYNAMICS.start(draws)
        batch = max(1, _NUMBERS_AT_ONCE // max(1, parts[0][2].days * len(parts)))
        for first in range(0, len(state.q) if start else 0, batch):
            z = [
                residuals(margin, {k: x[first : first + batch] for k, x in own.items()}, column)
                for margin, own, column in parts
            ]
            state.advance(np.stack([each[:, :start] for each in z], axis=2), first)
        return state

    def predict(
        self, draws: Draws, parts: list[Part], sample: Observations, start: int
    ) -> Iterator[MgarchLaw]:
        """As `Model.predict`."""
        shocks = self._shocks(draws, parts)
        state = self._state(draws, parts, start)
        series = np.arange(len(parts))
        end = sample.last_forecast_day + 1
        span = max(1, _NUMBERS_AT_ONCE // (len(state.q) * len(parts)))
        for first in range(start, end, span):
            days = range(first, min(first + span, end))
            moments = np.empty((2, len(days), len(state.q), len(parts)))
            for i, (margin, own, column) in enumerate(parts):
                for out, values in zip(moments, margin.moments(own, column, first), strict=True):
                    out[:, :, i] = values[:, : len(days)].T
            for day, location, scale in zip(days, *moments, strict=True):
                correlation = state.correlation()
                yield MgarchLaw(location.copy(), scale.copy(), correlation, shocks, series)
                if day < sample.days:
                    state.advance(((sample.values[day] - location) / scale)[:, None])

    def simulator(self, draws: Draws, parts: list[Part], start: int) -> Simulator:
        """As `Model.simulator`."""
        shocks = self._shocks(draws, parts)
        state = self._state(draws, parts, start)
        drivers = [margin.driver(own, column, start) for margin, own, column in parts]

        def simulate(
            draw: int,
            count: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            values = shocks.uncorrelated(draw, rng, count * horizon).reshape(-1, count, horizon)
            paths.simulate(state.weights[draw], state.q[draw], values)
            for i, drive in enumerate(drivers):
                values[i] = drive(draw, values[i])
            return values.transpose(1, 2, 0)

        return cast(Simulator, simulate)


def residuals(margin: VarianceModel, draws: Draws, column: Observations) -> Floats:
    """The standardised returns of one series, by draw and day."""
    location, scale = margin.moments(draws, column)
    return (column.values[:, 0] - location[:, :-1]) / scale[:, :-1]


@dataclass(frozen=True, repr=False)
class ShockStage(SecondStage):
    """The dependence and the error laws, given the standardised returns.

    A standardised return is a sum of shocks, and has lighter tails than they have. So the law that
    a margin finds on its own serves to estimate its mean and volatility, and is then replaced.
    """

    kinked = True  # wherever a shock passes its law's mode, which the sampler must see past

    def data(self, sample: Observations) -> Data:
        groups = {
            prefix: {"errors": margin.errors, "priors": margin.priors, "series": series}
            for prefix, margin, series in self.model._groups(sample)
        }
        order = np.argsort(np.hstack([group["series"] for group in groups.values()]))
        return super().data(sample) | {"groups": groups, "order": order}

    def define(self, prior: Declare, data: Data) -> Any:
        laws = []
        columns = []
        for prefix, own in data["groups"].items():
            series = own["series"].astype("int64")
            scope = {"prefix": prefix, "series": series, "batch": {"series": series.shape[0]}}
            laws.append(
                ERROR_LAWS[own["errors"]].define(replace(prior, chosen=own["priors"], **scope))
            )
            columns.append(series)
        errors = MarginGroups(laws, columns, data["order"].astype("int64"))
        mixing = super().define(prior, data)
        return SimpleNamespace(logp=lambda z: mixing.logp(z, errors))
