"""GARCH, and its asymmetric form of Glosten, Jagannathan and Runkle."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from .._pymc.graphs import backend
from ..errors.laws import StandardErrors
from ..parameters import Declare
from .power import OMEGA_SPREAD, PowerModel, total
from .power_recursion import OMEGA_SHARE, PowerRecursion

_SQUARE: Any = 2.0  # the power of the recursion
_HALF: Any = 0.5  # of the variance on each side: any split will do where both weigh the same


def _omega(prior: Declare, scale: Any) -> Any:
    typical = OMEGA_SHARE * scale**2
    centre = backend(scale).log(typical)
    return prior("omega", pm.LogNormal, centre, OMEGA_SPREAD, lower=0, start=typical, unit=typical)


@dataclass(frozen=True, repr=False)
class GARCH(PowerModel):
    """Bollerslev's GARCH: ``s²[t] = omega + sum(alpha * e²) + sum(beta * s²)``.

    Parameters
    ----------
    p, q
        How many past shocks (1 to 5) and past variances (0 to 5) enter.
    errors
        "t", "normal", "ged" or "laplace"; or with a skew "skewt", "skewnormal", "skewged", "gat",
        "nig" or "jsu".
    mean
        "constant", "zero" or `ARMA`. Regressors, for the mean or the variance, are given to `fit`.
    stationary
        Whether to keep the persistence below 1.
    in_mean
        Whether the mean gains ``lambda * s[t]``, a premium for the day's volatility.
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

    def variance(self, prior: Declare, scale: Any, errors: StandardErrors) -> PowerRecursion:
        alpha = self.shock_weight(prior, "alpha", lower=0, room=1, effect=1, share=1 / 4)
        beta = self.variance_weight(prior, room=1 - total(alpha))
        return PowerRecursion(_omega(prior, scale), alpha, alpha, beta, _SQUARE, _HALF, _HALF)


@dataclass(frozen=True, repr=False)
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

    def variance(self, prior: Declare, scale: Any, errors: StandardErrors) -> PowerRecursion:
        below, above = errors.half_moments(2.0)  # E[z²; z < 0] and E[z²; z > 0]
        alpha = self.shock_weight(prior, "alpha", lower=0, room=1, effect=1, share=1 / 4)
        room, effect = 1 - total(alpha), below[..., None]
        gamma = self.shock_weight(prior, "gamma", -alpha, room, effect, share=1 / 8)
        beta = self.variance_weight(prior, room - effect * total(gamma))
        omega = _omega(prior, scale)
        return PowerRecursion(omega, alpha, alpha + gamma, beta, _SQUARE, below, above)
