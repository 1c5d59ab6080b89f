"""A fitted ensemble."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...models.arrays import Draws, Floats
from ...models.ensemble import Ensemble, pooled_draws
from ...models.predictive.pooled import allot, most_draws
from ..draws.posterior import Posterior, dataset
from ..figures.estimate import Estimate, Provenance
from ..forecasting.forecast import Forecast
from ..result import Fit
from ..saving.storage import Contents
from .composite_fit import CompositeFit

_SHOWN_ALPHA = 0.01
_SHOWN_JOINT_DRAWS = 64
_FEWEST_DRAWS = 1000  # where fewer cannot express the weights, some are repeated


class PooledPosterior(Posterior):
    """The members' posteriors, each with a share of the draws by its weight.

    They follow one another in one chain, and `draws` says whose each draw is.
    """

    def __init__(self, parts: Mapping[str, Posterior], weights: Floats) -> None:
        self.parts = dict(parts)
        self.weights = weights
        self._sizes = [part.chains * part.draws.sizes["draw"] for part in parts.values()]
        total = most_draws(weights, self._sizes)
        if not np.allclose(total * weights, np.round(total * weights)):
            total = max(total, _FEWEST_DRAWS)
        draws = dataset({"member": ((), allot(weights, self._sizes, total)[0][None])})
        draws.attrs["stages"] = max(int(p.draws.attrs.get("stages", 1)) for p in parts.values())
        super().__init__(draws)

    @property
    def flat(self) -> Draws:
        return self.thinned(None)

    def thinned(self, most: int | None) -> Draws:
        total = self.draws.sizes["draw"]
        owner, picks = allot(self.weights, self._sizes, min(total, most or total))
        members = [
            {name: values[own] for name, values in part.flat.items()}
            for part, own in zip(self.parts.values(), picks, strict=True)
        ]
        return pooled_draws(owner, members)


class EnsembleFit(CompositeFit, Fit):
    """The `Fit` of an `Ensemble`, which also gives its members.

    Examples
    --------
    >>> arch = pr.GARCH(1, 0, "normal", "zero")
    >>> params = {"calm": {"omega": 1, "alpha": 0}, "wild": {"omega": 4, "alpha": 0}}
    >>> fit = pr.fix(pr.Ensemble({"calm": arch, "wild": arch}), [1.0, -2.0] * 20, params)
    >>> fit.by_member(pr.value_at_risk)["value"].round(2).to_dict()
    {'calm': -2.33, 'wild': -4.65}
    >>> round(pr.value_at_risk(fit.forecast()).value, 2)
    -4.11
    """

    model: Ensemble
    posterior: PooledPosterior

    part_kind = "member"

    @property
    def parts(self) -> dict[str, Fit]:
        """The same as `members`."""
        return self.members

    @cached_property
    def members(self) -> dict[str, Fit]:
        """The fit of each member, by name."""
        return {
            name: Fit(model, self.sample, self.posterior.parts[name], member_seed(self.seed, k))
            for k, (name, model) in enumerate(self.model.members.items())
        }

    @property
    def weights(self) -> pd.Series:
        """The weight of each member. They sum to 1, and `update` leaves them as they are."""
        return pd.Series(self.posterior.weights, list(self.members), name="weight", copy=True)

    def provenance(
        self, day: int | None = None, horizon: int = 1, draws: Draws | None = None
    ) -> Provenance:
        found = super().provenance(day, horizon, draws)
        return replace(found, shares=tuple(self.posterior.weights))

    def by_member(
        self,
        measure: Callable[..., Estimate],
        *,
        prob: float = 0.9,
        forecast: dict[str, Any] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Tabulate each member's weight, figure with its interval, and diagnostics.

        Parameters
        ----------
        measure
            A function from a forecast to an `Estimate`, such as `value_at_risk`.
        prob
            The probability of the intervals.
        forecast
            The arguments of `Fit.forecast`, such as ``{"horizon": 10}``.
        **options
            Passed to the measure. One that gives several figures has a row for each.
        """
        if not callable(measure):
            raise InputError("by_member takes a measure, as fit.by_member(value_at_risk).")
        tables = {}
        for name, fit in self.members.items():
            estimate = measure(fit.forecast(**forecast or {}), **options)
            found = fit.diagnostics
            table = estimate.to_frame(prob).iloc[:, :3]
            table.insert(0, "weight", self.weights[name])
            tables[name] = table.assign(
                r_hat=found.table["r_hat"].max(),
                ess=found.table[["ess_bulk", "ess_tail"]].min().min(),
                converged=found.ok,
            )
        joined = pd.concat(tables, names=["member"])
        return joined.droplevel(1) if estimate.draws.ndim == 2 else joined

    def contents(self) -> Contents:
        members = list(self.posterior.parts.values())
        facts = {"weights": self.posterior.weights.tolist()}
        return replace(super().contents(), members=members, facts=facts)

    @classmethod
    def from_contents(cls, contents: Contents) -> Self:
        parts = dict(zip(contents.model.members, contents.members, strict=True))
        pooled = PooledPosterior(parts, np.array(contents.facts["weights"]))
        return cls(contents.model, contents.sample, pooled, contents.seed)

    @cached_property
    def _overview(self) -> str:
        count = len(self.sample.names)
        when: dict[str, Any] = {}
        title = f"{_SHOWN_ALPHA:.0%} VaR"
        if count > 1:
            title += " of an equal portfolio"
            when["draws"] = _SHOWN_JOINT_DRAWS
        if self.sample.given_regressors:  # those of the next period are not known
            title += ", last period"
            when["at"] = self.sample.returns.index[-1]
        else:
            title += ", next period"

        def var(forecast: Forecast) -> Estimate:
            law = forecast.portfolio(np.full(count, 1 / count)).marginals()[0]
            each = law.quantile(_SHOWN_ALPHA)
            value = law.predictive_quantile(_SHOWN_ALPHA)
            return Estimate.from_draws(title, each, forecast.provenance, value=value)

        table = self.by_member(var, forecast=when).dropna(axis=1, how="all").rename_axis(None)
        return f"Members, with the {title}:\n{table.to_string(float_format='{:.4g}'.format)}"

    def _headline(self) -> str:
        rest = super()._headline().removeprefix(f"{self.model}\n")
        return f"Ensemble of {len(self.members)} models, {rest}\n{self._overview}"


def member_seed(seed: int, member: int) -> int:
    """The seed of a member, so that no two share their random numbers."""
    return int(np.random.default_rng([seed, member]).integers(2**62))
