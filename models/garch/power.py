"""What GARCH, GJR and APARCH share: their start, and the bounds on their weights."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._pymc.graphs import backend
from .base import VarianceModel
from .prior import Prior, Value
from .recursion import Coefficients

# A typical omega, as a share of the variance.
OMEGA_SHARE = 0.05
# The sd of log(omega). That is normal, so that exact zeros cannot pull omega to nothing.
OMEGA_SPREAD = 1.5


def _less_earlier_lags(x: Value, lower: Value, upper: Value, weights: Value) -> tuple[Value, Value]:
    used = weights * x
    return lower, upper - (backend(used).cumsum(used, axis=-1) - used) / weights


def total(lags: Value) -> Value:
    """Sum over the lags, and keep their axis."""
    return lags.sum(axis=-1, keepdims=True)


def declare_omega(prior: Prior, typical: Value) -> None:
    """Declare a positive intercept, with this median."""
    distribution = pm.LogNormal.dist(backend(typical).log(typical), OMEGA_SPREAD)
    prior("omega", distribution, start=typical, unit=typical)


class PowerModel(VarianceModel):
    """A model of a power of s. Each weight may take what those before it leave of 1."""

    def first_step(self, state: TensorVariable, p: Coefficients, /) -> TensorVariable:
        """Before the sample, a fall and a rise of one standard deviation are equally likely."""
        size = pt.sqrt(self.to_variance(state, p))
        return pt.add(self.step(state, -size, p), self.step(state, size, p)) / 2

    @property
    def _reason(self) -> str:
        if self.stationary:
            return (
                "the variance stays positive and its persistence below 1 "
                "(stationary=False lifts that)"
            )
        return "the variance stays positive"

    def shock_weights(
        self,
        prior: Prior,
        name: str,
        distribution: TensorVariable,
        lower: Value | float = 0,
        room: Value | float = 1,
        effect: Value | float = 1,
    ) -> Value:
        """Declare the weights of past shocks. Without stationarity their prior is exponential.

        Each adds `effect` times itself to the persistence, of which `room` is left.
        """
        start = 0.08 / self.p if name == "alpha" else 0.0
        declare = partial(
            prior, name, lower=lower, lags=self.p, start=start, unit=0.1, reason=self._reason
        )
        if not self.stationary:
            return declare(pm.Gamma.dist(1, 4), relative=True)
        return declare(distribution, upper=room / effect, sequential=(_less_earlier_lags, effect))

    def variance_weights(self, prior: Prior, room: Value) -> Value:
        """Declare beta. Its last lag is Beta(3, 1) on the `room` that is left; others are flat."""
        return prior(
            "beta",
            pm.Beta.dist(np.append(np.ones(self.q)[1:], 3), 1),
            upper=room if self.stationary else 1,
            lags=self.q,
            start=0.85 / max(self.q, 1),
            sequential=(_less_earlier_lags, 1.0),
            reason=self._reason,
        )
