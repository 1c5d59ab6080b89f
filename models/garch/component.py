"""The component GARCH of Engle and Lee."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...data.validation import check_choice
from ..definition import SamplerDefaults
from ..errors.laws import StandardErrors
from .base import VarianceModel
from .power import declare_omega
from .prior import Prior, Value
from .recursion import Coefficients, State

_OMEGA_SHARE = 0.01  # a typical omega, as a share of the variance
_REASON = "the variance stays positive, and its trend outlasts the moves around it"


@dataclass(frozen=True, repr=False)  # only so that type checkers know of its option
class ComponentGARCH(VarianceModel):
    """GARCH around a slow trend q, with the values of the day before on the right::

        q[t] = omega + rho * q + phi * (e² - s²)
        s²[t] = q[t] + alpha * (e² - q) + gamma * (min(e, 0)² - k * q) + beta * (s² - q)

    k is E[z²; z < 0], which is ½ under symmetric errors. The options are those of `GARCH`, with
    `p` and `q` at 1, and:

    Parameters
    ----------
    asymmetric
        Whether falls may weigh more than rises. Otherwise `gamma` is 0.

    Notes
    -----
    The trend is at least as persistent as the deviations, ``alpha + k * gamma + beta <= rho``, and
    ``0 <= phi <= beta``. `persistence` and `half_life` are the trend's, and regressors enter it.
    It starts at the mean squared residual. It is kept above its intercept, below which it could
    otherwise fall on the calm days after a huge loss.

    References
    ----------
    Engle and Lee (1999), A long-run and short-run component model of stock return volatility, in
    Cointegration, Causality, and Forecasting.

    Examples
    --------
    >>> pr.ComponentGARCH().build(pr.load_dataset("markets")["SP500"]).free_RVs
    [mu, nu, rho, alpha, gamma, beta, phi, omega]
    """

    asymmetric: bool = field(default=True, kw_only=True)

    regressor_share = 5 * _OMEGA_SHARE  # they enter the trend, which forgets slowly

    def __post_init__(self) -> None:
        check_choice("asymmetric", self.asymmetric, (True, False))
        super().__post_init__()

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:  # type: ignore[misc]
        most = 1 if self.stationary else np.inf
        near_one = pm.Normal.dist(0.99, 0.02)
        rho = prior("rho", near_one, lower=0, upper=most, start=0.99, unit=0.01, reason=_REASON)
        weight = partial(prior, unit=0.1, reason=_REASON)
        alpha = weight("alpha", pm.Beta.dist(1, 3), upper=rho, start=0.05)
        room = rho - alpha
        if self.asymmetric:
            below = errors.half_moments(2.0)[0]
            gamma = weight(
                "gamma", pm.Beta.dist(1, 7), lower=-alpha, upper=room / below, start=0.05
            )
            room = room - gamma * below
        beta = weight("beta", pm.Beta.dist(3, 1), upper=room, start=0.8)
        weight("phi", pm.Beta.dist(1.5, 30), upper=beta, start=0.02)
        declare_omega(prior, typical=_OMEGA_SHARE * scale**2)

    def to_state(self, variance: TensorVariable, p: Coefficients) -> State:
        """The variance and its trend."""
        return variance, variance

    def step(self, state: State, shock: TensorVariable, p: Coefficients) -> State:
        variance, trend = state
        return self._advance(variance, trend, shock**2, (shock < 0) * shock**2, p)

    def expected_step(self, state: State, p: Coefficients) -> State:
        variance, trend = state
        return self._advance(variance, trend, variance, p.half_moments(2)[0] * variance, p)

    def _advance(
        self, variance: Value, trend: Value, square: Value, fall: Value, p: Coefficients
    ) -> State:
        """The step, from the square of the shock and that of its fall."""
        # Calm days after a huge fall could take the trend below zero, and the variance with it.
        next_trend = p.omega + pt.maximum(p.rho * trend + p.phi * (square - variance), 0)
        move = p.alpha * (square - trend) + p.beta * (variance - trend)
        if self.asymmetric:
            move += p.gamma * (fall - p.half_moments(2)[0] * trend)
        return next_trend + move, next_trend

    def sampler_defaults(self) -> SamplerDefaults:
        # The trend is weakly identified and mixes slowly, so shorter chains would often fail.
        return replace(super().sampler_defaults(), member_draws=None)
