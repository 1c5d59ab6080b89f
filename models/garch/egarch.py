"""Nelson's exponential GARCH."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from .._pymc.graphs import backend
from ..errors.laws import StandardErrors
from ..parameters import Data, Declare
from .base import GarchModel, mean_effect
from .log_recursion import LogRecursion

_OMEGA_ROOM = 4.0  # either side of its centre: a bound that only lets the prior follow beta


@dataclass(frozen=True, repr=False)
class EGARCH(GarchModel):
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

    def lag_weights(self, prior: Declare, shocks: int, typical_beta: float) -> tuple[Any, ...]:
        """Declare alpha and gamma for so many past shocks, and beta."""
        first, lags = np.arange(shocks) == 0, {"dims": {"lag": shocks}, "unit": 0.1}
        # With a negative first alpha the filter need not forget its start, and turns chaotic.
        least = np.where(first, 0, -np.inf)
        alpha = prior("alpha", pm.Normal, 0, 0.4, default_lower=least, start=0.15 * first, **lags)
        gamma = prior("gamma", pm.Normal, 0, 0.2, start=0, **lags)
        typical = typical_beta * (np.arange(self.q) == 0)
        options = {"region": "stationary"} if self.stationary else {"unit": 0.05}
        beta = prior(
            "beta", pm.Normal, typical, 0.3, dims={"lag": self.q}, start=typical, **options
        )
        return alpha, gamma, beta

    def variance_with_regressors(
        self, prior: Declare, data: Data, errors: StandardErrors
    ) -> tuple[LogRecursion, Any]:
        size = data["variance_regressor_size"]
        options = {"dims": {"variance_regressor": size.shape[0]}, "unit": 0.02 / size}
        coef = prior("variance_coef", pm.Normal, 0, 0.5 / size, start=0, **options)
        return self.variance(prior, data["scale"], errors, mean_effect(coef, data)), coef

    def variance(
        self, prior: Declare, scale: Any, errors: StandardErrors, effect: Any = None
    ) -> LogRecursion:
        """The prior of the intercept makes up for any mean `effect` of the regressors."""
        alpha, gamma, beta = self.lag_weights(prior, self.p, typical_beta=0.9)
        level = 2 * backend(scale).log(scale)
        centre = level * (1 - beta.sum(axis=-1))  # at which the long-run variance is the sample's
        if effect is not None:
            centre = centre - effect
        omega = prior(
            "omega",
            pm.Beta,
            50,
            50,
            lower=centre - _OMEGA_ROOM,
            upper=centre + _OMEGA_ROOM,
            relative=True,
            admissible=(-np.inf, np.inf),
            start=level * (0.1 if self.q else 1),
        )
        below, above = errors.half_moments(1.0)
        return LogRecursion(omega, alpha, gamma, beta, np.ones(1), mean_size=below + above)
