"""GARCH, and its asymmetric form of Glosten, Jagannathan and Runkle."""

import pymc as pm
from pytensor.tensor import TensorVariable

from ..errors.laws import StandardErrors
from .power import OMEGA_SHARE, PowerModel, declare_omega, total
from .prior import Prior, Value
from .recursion import Coefficients


class GARCH(PowerModel):
    """Bollerslev's GARCH: ``s²[t] = omega + sum(alpha * e²) + sum(beta * s²)``.

    Parameters
    ----------
    p, q
        How many past shocks (1 to 5) and past variances (0 to 5) enter.
    errors
        "t", "normal", "ged" or "laplace"; or with a skew "skewt", "skewnormal", "skewged", "gat",
        "nig" or "jsu"; or "dpm", a mixture of normal laws whose shape is estimated.
    mean
        "constant", "zero" or `ARMA`. Regressors, for the mean or the variance, are given to `fit`.
    stationary
        Whether to keep the persistence below 1.
    in_mean
        Whether the mean gains ``lambda * s[t]``, a premium for the day's volatility.
    shifting
        Whether the level of volatility may have shifted over the last 2000 fitted periods. The
        other parameters are then those of the latest level, which forecasts keep.
    priors
        PyMC distributions by parameter name, in place of those of `describe_priors`.

    References
    ----------
    Bollerslev (1986), Generalized autoregressive conditional heteroskedasticity, J. Econometrics.

    Examples
    --------
    >>> pr.GARCH(errors="normal").build(pr.load_dataset("markets")["SP500"]).free_RVs
    [mu, alpha, beta, omega]
    """

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        alpha = self.shock_weights(prior, "alpha", pm.Beta.dist(1, 3))
        self.variance_weights(prior, room=1 - total(alpha))
        declare_omega(prior, typical=OMEGA_SHARE * scale**2)

    def step(
        self, variance: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        return p.omega + p.alpha * shock**2 + p.beta * variance

    def expected_step(self, variance: TensorVariable, p: Coefficients) -> TensorVariable:
        return p.omega + (p.alpha + p.beta) * variance


class GJR(GARCH):
    """GARCH in which a fall weighs ``alpha + gamma`` and a rise `alpha`.

    `gamma` may be negative, down to ``-alpha``. The options are those of `GARCH`.

    References
    ----------
    Glosten, Jagannathan and Runkle (1993), On the relation between the expected value and the
    volatility of the nominal excess return on stocks, Journal of Finance.

    Examples
    --------
    >>> pr.GJR().build(pr.load_dataset("markets")["SP500"]).free_RVs
    [mu, nu, alpha, gamma, beta, omega]
    """

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        below = errors.half_moments(2.0)[0][..., None]  # E[z²; z < 0], with an axis for the lags
        alpha = self.shock_weights(prior, "alpha", pm.Beta.dist(1, 3))
        room = 1 - total(alpha)
        gamma = self.shock_weights(prior, "gamma", pm.Beta.dist(1, 7), -alpha, room, effect=below)
        self.variance_weights(prior, room - below * total(gamma))
        declare_omega(prior, typical=OMEGA_SHARE * scale**2)

    def step(
        self, variance: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        return p.omega + (p.alpha + p.gamma * (shock < 0)) * shock**2 + p.beta * variance

    def expected_step(self, variance: TensorVariable, p: Coefficients) -> TensorVariable:
        below, above = p.half_moments(2)
        return p.omega + ((p.alpha + p.gamma) * below + p.alpha * above + p.beta) * variance
