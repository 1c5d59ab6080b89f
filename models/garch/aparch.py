"""The asymmetric power ARCH of Ding, Granger and Engle."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...data.errors import InputError
from ..errors.laws import StandardErrors
from ..parameters import Data, Declare
from .power import OMEGA_SHARE, OMEGA_SPREAD, PowerModel, total
from .prior import Prior, Value
from .recursion import Coefficients

_LEAST_DELTA = 0.1
_MOST_DELTA = 4.0
_OMEGA_ROOM = 100.0  # times scale**delta: a bound that only lets the prior follow delta
_NEXT_TO_ZERO = 1e-300  # a power below 1 has an infinite slope at zero


@dataclass(frozen=True, repr=False)  # only so that type checkers know of its option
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
        if self.delta is not None:
            if not np.isreal(self.delta) or not _LEAST_DELTA <= self.delta <= _MOST_DELTA:
                raise InputError(
                    f"delta must be from {_LEAST_DELTA} to {_MOST_DELTA}, not {self.delta!r}."
                )
            object.__setattr__(self, "delta", float(self.delta))
        super().__post_init__()

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:  # type: ignore[misc]
        if self.delta:
            delta: Value = np.array(self.delta)
        else:
            distribution = pm.LogNormal.dist(math.log(1.5), 0.4)
            delta = prior("delta", distribution, lower=_LEAST_DELTA, upper=_MOST_DELTA, start=1.5)
        gamma = prior("gamma", pm.Beta.dist(1, 1), lower=-1, upper=1, lags=self.p, start=0)
        below, above = errors.half_moments(self.delta or delta)
        effect = _mean_news(gamma, delta[..., None], below[..., None], above[..., None])
        alpha = self.shock_weights(prior, "alpha", pm.Beta.dist(1, 3), effect=effect)
        self.variance_weights(prior, room=1 - total(effect * alpha))
        prior(
            "omega",
            pm.LogNormal.dist(math.log(OMEGA_SHARE / _OMEGA_ROOM), OMEGA_SPREAD),
            upper=_OMEGA_ROOM * scale**delta,
            relative=True,
            admissible=(0, np.inf),
            start=OMEGA_SHARE * scale ** (self.delta or 1.5),
        )

    def step(
        self, powered: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        size = pt.maximum(abs(shock) - p.gamma * shock, _NEXT_TO_ZERO)
        return p.omega + p.alpha * size ** self._power(p) + p.beta * powered

    def expected_step(self, powered: TensorVariable, p: Coefficients) -> TensorVariable:
        delta = self._power(p)
        news = _mean_news(p.gamma, delta, *p.half_moments(delta))
        return p.omega + (p.alpha * news + p.beta) * powered

    def to_state(self, variance: TensorVariable, p: Coefficients) -> TensorVariable:
        return variance ** (self._power(p) / 2)

    def to_variance(self, state: TensorVariable, p: Coefficients) -> TensorVariable:
        return state ** (2 / self._power(p))

    def _power(self, p: Coefficients) -> TensorVariable | float:
        return self.delta or p.delta

    def regressor_weights(
        self, prior: Declare, data: Data, parameters: Mapping[str, Value], power: float = 2
    ) -> Value:
        if self.delta:
            return super().regressor_weights(prior, data, parameters, self.delta)
        # Nearly the same exponential prior, between bounds that let it follow delta as omega's do.
        scale = data["scale"][..., None]
        size = data["variance_regressor_size"]
        return prior(
            "variance_coef",
            pm.Beta,
            1,
            _OMEGA_ROOM / self.regressor_share - 1,
            lower=0,
            upper=_OMEGA_ROOM * scale ** parameters["delta"][..., None] / size,
            relative=True,
            admissible=(0, np.inf),
            dims={"variance_regressor": size.shape[0]},
            start=self.regressor_share / 25 * scale**1.5 / size,
        )


def _mean_news(gamma: Value, delta: Value, below: Value, above: Value) -> Value:
    """E[(|z| - gamma * z)**delta], from the half moments of that power."""
    return (1 + gamma) ** delta * below + (1 - gamma) ** delta * above
