"""The asymmetric power ARCH of Ding, Granger and Engle."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from ...data.errors import InputError
from ..errors.laws import StandardErrors
from ..parameters import Data, Declare
from .power import OMEGA_SPREAD, PowerModel, total
from .power_recursion import OMEGA_SHARE, PowerRecursion

_LEAST_DELTA, _MOST_DELTA = 0.1, 4.0
_OMEGA_ROOM = 100.0  # times scale**delta: a bound that only lets the prior follow delta


@dataclass(frozen=True, repr=False)
class APARCH(PowerModel):
    """``s**delta = omega + sum(alpha * (|e| - gamma * e)**delta) + sum(beta * s**delta)``.

    The options are those of `GARCH`, and:

    Parameters
    ----------
    delta
        A value from 0.1 to 4 at which to hold the power. 1 gives Zakoian's TGARCH.

    References
    ----------
    Ding, Granger and Engle (1993), A long memory property of stock market returns and a new
    model, Journal of Empirical Finance.

    Examples
    --------
    >>> pr.APARCH(delta=1).build(pr.load_dataset("markets")["SP500"]).free_RVs
    [mu, nu, gamma, alpha, beta, omega]
    """

    delta: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delta is not None:
            if not np.isreal(self.delta) or not _LEAST_DELTA <= self.delta <= _MOST_DELTA:
                raise InputError(
                    f"delta must be from {_LEAST_DELTA} to {_MOST_DELTA}, not {self.delta!r}."
                )
            object.__setattr__(self, "delta", float(self.delta))

    def variance(self, prior: Declare, scale: Any, errors: StandardErrors) -> PowerRecursion:
        delta: Any = np.float64(self.delta or 0)
        if not self.delta:
            bounds = {"lower": _LEAST_DELTA, "upper": _MOST_DELTA}
            delta = prior("delta", pm.LogNormal, math.log(1.5), 0.4, start=1.5, **bounds)
        lags = {"dims": {"lag": self.p}, "start": 0}
        gamma = prior("gamma", pm.Beta, 1, 1, lower=-1, upper=1, relative=True, **lags)
        rise, fall = (1 - gamma) ** delta[..., None], (1 + gamma) ** delta[..., None]
        below, above = errors.half_moments(delta)
        effect = rise * above[..., None] + fall * below[..., None]  # E[(|z| - gamma z)**delta]
        alpha = self.shock_weight(prior, "alpha", lower=0, room=1, effect=effect, share=1 / 4)
        beta = self.variance_weight(prior, room=1 - total(effect * alpha))
        omega = prior(
            "omega",
            pm.LogNormal,
            math.log(OMEGA_SHARE / _OMEGA_ROOM),
            OMEGA_SPREAD,
            lower=0,
            upper=_OMEGA_ROOM * scale**delta,
            relative=True,
            admissible=(0, np.inf),
            start=OMEGA_SHARE * scale ** (self.delta or 1.5),
        )
        return PowerRecursion(omega, alpha * rise, alpha * fall, beta, delta, below, above)

    def regressor_weights(self, prior: Declare, data: Data, power: Any) -> Any:
        if self.delta:
            return super().regressor_weights(prior, data, self.delta)
        # Nearly the same exponential prior, between bounds that let it follow delta as omega's do.
        scale, size = data["scale"][..., None], data["variance_regressor_size"]
        return prior(
            "variance_coef",
            pm.Beta,
            1,
            _OMEGA_ROOM / self.regressor_share - 1,
            lower=0,
            upper=_OMEGA_ROOM * scale ** power[..., None] / size,
            relative=True,
            admissible=(0, np.inf),
            dims={"variance_regressor": size.shape[0]},
            start=self.regressor_share / 25 * scale**1.5 / size,
        )
