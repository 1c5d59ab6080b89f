"""A fitted ensemble."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...models.ensemble import Ensemble
from ..estimate import Estimate, Provenance
from ..forecast import Forecast
from ..pooled_posterior import PooledPosterior
from ..result import Fit

_SHOWN_ALPHA, _SHOWN_JOINT_DRAWS = 0.01, 64


class EnsembleFit(Fit):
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

    def __reduce__(self) -> Any:
        return EnsembleFit, (self.model, self.sample, self.posterior, self.seed)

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

    @property
    def idata(self) -> NoReturn:
        """Only the members have one."""
        raise InputError(
            "An ensemble's members have no parameter in common. Use that of one member, as "
            f"fit.members[{next(iter(self.members))!r}].idata."
        )

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the parameters of each member."""
        tables = {name: fit.summary(prob) for name, fit in self.members.items()}
        return pd.concat(tables, names=["member", "parameter"])

    def provenance(self, day: int | None = None, horizon: int = 1) -> Provenance:
        return replace(super().provenance(day, horizon), shares=tuple(self.posterior.weights))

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
        tables, single = {}, False
        for name, fit in self.members.items():
            estimate, found = measure(fit.forecast(**forecast or {}), **options), fit.diagnostics
            table, single = estimate.to_frame(prob).iloc[:, :3], estimate.draws.ndim == 2
            table.insert(0, "weight", self.weights[name])
            tables[name] = table.assign(
                r_hat=found.table["r_hat"].max(),
                ess=found.table[["ess_bulk", "ess_tail"]].min().min(),
                converged=found.ok,
            )
        joined = pd.concat(tables, names=["member"])
        return joined.droplevel(1) if single else joined

    @cached_property
    def _overview(self) -> str:
        count, when = len(self.sample.names), dict[str, Any]()
        title = f"{_SHOWN_ALPHA:.0%} VaR{' of an equal portfolio' * (count > 1)}, next period"
        if self.sample.given_regressors:  # those of the next period are not known
            when["at"], title = self.sample.returns.index[-1], title.replace("next", "last")

        def var(forecast: Forecast) -> Estimate:
            law = forecast.portfolio(np.full(count, 1 / count)).marginals()[0]
            each, value = law.quantile(_SHOWN_ALPHA), law.predictive_quantile(_SHOWN_ALPHA)
            return Estimate.from_draws(title, each, forecast.provenance, value=value)

        when["draws"] = _SHOWN_JOINT_DRAWS if count > 1 else None
        table = self.by_member(var, forecast=when).dropna(axis=1, how="all").rename_axis(None)
        return f"Members, with the {title}:\n{table.to_string(float_format='{:.4g}'.format)}"

    def _headline(self) -> str:
        rest = super()._headline().removeprefix(f"{self.model}\n")
        return f"Ensemble of {len(self.members)} models, {rest}\n{self._overview}"


def member_seed(seed: int, member: int) -> int:
    """The seed of a member, so that no two share their random numbers."""
    return int(np.random.default_rng([seed, member]).integers(2**62))
