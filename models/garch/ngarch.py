"""The nonlinear asymmetric GARCH of Engle and Ng."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..errors.laws import StandardErrors
from .base import VarianceModel
from .power import OMEGA_SHARE, declare_omega
from .prior import Prior, Value
from .recursion import Coefficients

_REASON = "the persistence stays below 1 (stationary=False lifts that)"


class NGARCH(VarianceModel):
    """``s²[t] = omega + alpha * (e - theta * s)² + beta * s²``, of the day before.

    With a positive `theta`, a fall raises the variance more than a rise does. The persistence is
    ``alpha * (1 + theta²) + beta``. The options are those of `GARCH`, with `p` and `q` at 1.

    References
    ----------
    Engle and Ng (1993), Measuring and testing the impact of news on volatility, Journal of Finance.

    Examples
    --------
    >>> pr.NGARCH().build(pr.load_dataset("markets")["SP500"]).free_RVs
    [mu, nu, theta, alpha, beta, omega]
    """

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        theta = prior("theta", pm.Normal.dist(0, 1), start=0.5, unit=0.2)
        if self.stationary:
            effect = 1 + theta**2
            alpha = prior("alpha", pm.Beta.dist(1, 3), upper=1 / effect, start=0.08, reason=_REASON)
            prior("beta", pm.Beta.dist(3, 1), upper=1 - alpha * effect, start=0.85, reason=_REASON)
        else:
            prior("alpha", pm.Exponential.dist(4), start=0.08)
            prior("beta", pm.Beta.dist(3, 1), start=0.85)
        declare_omega(prior, typical=OMEGA_SHARE * scale**2)

    def step(
        self, variance: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        return p.omega + p.alpha * (shock - p.theta * pt.sqrt(variance)) ** 2 + p.beta * variance
