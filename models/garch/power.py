"""The priors that GARCH, GJR and APARCH share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from .._pymc.graphs import backend
from ..parameters import Declare
from .base import GarchModel

# The sd of log(omega). That is normal, so that exact zeros cannot pull omega to nothing.
OMEGA_SPREAD = 1.5


def _less_earlier_lags(x: Any, lower: Any, upper: Any, weights: Any) -> tuple[Any, Any]:
    used = weights * x
    return lower, upper - (backend(used).cumsum(used, axis=-1) - used) / weights


def total(lags: Any) -> Any:
    """Sum over the lags, and keep their axis."""
    return lags.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, repr=False)
class PowerModel(GarchModel):
    """A model over `PowerRecursion`. Each weight may take what those before it leave of 1."""

    @property
    def _reason(self) -> str:
        stationary = " and its persistence below 1 (stationary=False lifts that)"
        return "the variance stays positive" + stationary * self.stationary

    def shock_weight(
        self, prior: Declare, name: str, lower: Any, room: Any, effect: Any, share: float
    ) -> Any:
        """Declare the weights of past shocks, whose prior mean is this `share` of their range.

        Each adds `effect` times itself to the persistence, of which `room` is left.
        """
        start = 0.08 / self.p if name == "alpha" else 0.0
        common = {"dims": {"lag": self.p}, "relative": True, "reason": self._reason, "unit": 0.1}
        if not self.stationary:
            return prior(name, pm.Gamma, 1, 4, lower=lower, start=start, **common)
        common |= {"sequential": (_less_earlier_lags, effect), "start": start}
        return prior(name, pm.Beta, 1, 1 / share - 1, lower=lower, upper=room / effect, **common)

    def variance_weight(self, prior: Declare, room: Any) -> Any:
        """Declare beta. Its last lag takes most of the `room` that is left in the persistence."""
        return prior(
            "beta",
            pm.Beta,
            np.append(np.ones(self.q)[1:], 3),
            1,
            lower=0,
            upper=room if self.stationary else 1,
            sequential=(_less_earlier_lags, 1.0),
            relative=True,
            dims={"lag": self.q},
            start=0.85 / max(self.q, 1),
            reason=self._reason,
        )
