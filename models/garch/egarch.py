"""Nelson's exponential GARCH."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._pymc.graphs import backend
from ..errors.laws import StandardErrors
from .base import VarianceModel
from .prior import Prior, Value
from .recursion import Coefficients

_OMEGA_ROOM = 4.0  # either side of its centre: a bound that only lets the prior follow beta
# The news of a shock is linear in z and the variance exponential in that, so one wild return could
# do anything. It may divide the variance by this at most, or multiply it by this plus z².
_MOST_FACTOR = 10.0


def declare_log_intercept(prior: Prior, scale: Value, persistence: Value, start: float) -> None:
    """Declare omega, near the value at which the long-run variance is the sample's.

    `start` is a typical value of 1 - persistence.
    """
    level = 2 * backend(scale).log(scale)
    centre = level * (1 - persistence)
    if prior.regressor_effect is not None:
        centre = centre - prior.regressor_effect
    prior(
        "omega",
        pm.Beta.dist(50, 50),
        lower=centre - _OMEGA_ROOM,
        upper=centre + _OMEGA_ROOM,
        admissible=(-np.inf, np.inf),
        start=level * start,
    )


class EGARCH(VarianceModel):
    """``log s² = omega + sum(alpha * (|z| - E|z|) + gamma * z) + sum(beta * log s²)``.

    `alpha` is the effect of a shock's size and `gamma` that of its sign; rugarch swaps the two
    names. One shock multiplies the variance by at most 10 + z², and divides it by at most 10. In
    simulation a shock beyond ±20 moves it as one of 20 would. The options are those of `GARCH`.

    References
    ----------
    Nelson (1991), Conditional heteroskedasticity in asset returns: a new approach, Econometrica.

    Examples
    --------
    >>> pr.EGARCH().describe_priors(pr.load_dataset("markets")["SP500"])["gamma"]
    'Normal(0, 0.2)'
    """

    logarithmic = True
    error_cap = 20.0  # since E[exp(c * |z|)] is infinite under t errors

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        beta = self.lag_weights(prior, self.p, typical_beta=0.9)
        declare_log_intercept(prior, scale, beta.sum(axis=-1), start=0.1 if self.q else 1)

    def lag_weights(self, prior: Prior, shocks: int, typical_beta: float) -> Value:
        """Declare alpha and gamma for so many past shocks, and then beta, which it gives."""
        first = np.arange(shocks) == 0
        # With a negative first alpha the filter need not forget its start, and turns chaotic.
        least = np.where(first, 0, -np.inf)
        start = 0.15 * first
        prior(
            "alpha", pm.Normal.dist(0, 0.4), lags=shocks, default_lower=least, start=start, unit=0.1
        )
        prior("gamma", pm.Normal.dist(0, 0.2), lags=shocks, start=0, unit=0.1)
        typical = typical_beta * (np.arange(self.q) == 0)
        options = {"region": "stationary"} if self.stationary else {"unit": 0.05}
        return prior("beta", pm.Normal.dist(typical, 0.3), lags=self.q, start=typical, **options)

    def step(
        self, log_variance: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        return p.omega + p.beta * log_variance + self.news(log_variance, shock, p)

    def news(
        self, log_variance: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        """What a shock adds to the log of the next variance."""
        z = shock * pt.exp(-0.5 * log_variance)
        below, above = p.half_moments(1)
        news = p.alpha * (abs(z) - (below + above)) + p.gamma * z
        bounded = pt.clip(news, -math.log(_MOST_FACTOR), pt.log(_MOST_FACTOR + z**2))
        # The switch spares ordinary days the logarithm.
        return pt.switch(abs(news) > math.log(_MOST_FACTOR), bounded, news)

    def expected_step(self, log_variance: TensorVariable, p: Coefficients) -> TensorVariable:
        return p.omega + p.beta * log_variance
