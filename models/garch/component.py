"""The component GARCH of Engle and Lee."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm

from ...data.errors import InputError
from ...data.validation import check_choice
from .._pymc.graphs import backend
from ..definition import SamplerDefaults
from ..errors.laws import StandardErrors
from ..parameters import Declare
from .base import GarchModel
from .component_recursion import OMEGA_SHARE, ComponentRecursion
from .power import OMEGA_SPREAD

_REASON = "the variance stays positive, and its trend outlasts the moves around it"


@dataclass(frozen=True, repr=False)
class ComponentGARCH(GarchModel):
    """GARCH around a slow trend q, with the values of the day before on the right::

        q[t] = omega + rho * q + phi * (e² - s²)
        s²[t] = q[t] + alpha * (e² - q) + gamma * (min(e, 0)² - k * q) + beta * (s² - q)

    k is E[z²; z < 0], which is ½ under symmetric errors. The options are those of `GARCH`, with
    `p` and `q` at 1, and:

    Parameters
    ----------
    asymmetric
        Whether falls may weigh more than rises. Otherwise `gamma` is 0.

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

    regressor_share = 5 * OMEGA_SHARE  # they enter the trend, which forgets slowly

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("asymmetric", self.asymmetric, (True, False))
        if (self.p, self.q) != (1, 1):
            raise InputError(
                f"ComponentGARCH has one lag of each kind, not p={self.p} and q={self.q}."
            )

    def sampler_defaults(self) -> SamplerDefaults:
        # The trend is weakly identified and mixes slowly, so shorter chains would often fail.
        return replace(super().sampler_defaults(), member_draws=None)

    def variance(self, prior: Declare, scale: Any, errors: StandardErrors) -> ComponentRecursion:
        def weight(name: str, a: float, b: float, lower: Any, upper: Any, start: float) -> Any:
            bounds = {"lower": lower, "upper": upper, "relative": True, "reason": _REASON}
            return prior(name, pm.Beta, a, b, start=start, unit=0.1, **bounds)

        limit = {"upper": 1 if self.stationary else np.inf, "reason": _REASON}
        rho = prior("rho", pm.Normal, 0.99, 0.02, lower=0, start=0.99, unit=0.01, **limit)
        alpha = weight("alpha", 1, 3, 0, rho, start=0.05)
        gamma, below = 0 * alpha, errors.half_moments(2.0)[0]
        if self.asymmetric:
            gamma = weight("gamma", 1, 7, -alpha, (rho - alpha) / below, start=0.05)
        beta = weight("beta", 3, 1, 0, rho - alpha - gamma * below, start=0.8)
        phi = weight("phi", 1.5, 30, 0, beta, start=0.02)
        typical = OMEGA_SHARE * scale**2
        centre, size = backend(scale).log(typical), {"start": typical, "unit": typical}
        omega = prior("omega", pm.LogNormal, centre, OMEGA_SPREAD, lower=0, **size)
        return ComponentRecursion(omega, rho, phi, alpha, gamma, beta, below)
