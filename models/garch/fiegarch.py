"""The fractionally integrated EGARCH of Bollerslev and Mikkelsen."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pymc as pm

from .._pymc.graphs import backend
from ..arrays import Draws
from ..base import Derived
from ..definition import SamplerDefaults
from ..errors.laws import StandardErrors
from ..observations import Observations
from ..parameters import given
from .egarch import EGARCH
from .prior import Prior, Value

MEMORY_LAGS = 1000
_LEVEL_ROOM = 15.0  # either side of its centre: a bound that only lets the prior follow regressors


class FIEGARCH(EGARCH):
    """EGARCH with long memory.

    ``log s² = level + (1 - beta(L))**-1 * (1 - L)**-d * (1 + psi(L)) * g(z[t-1])``, with g as in
    `EGARCH` and ``(1 - L)**-d`` cut at 1000 lags. `p` is the order of psi and `q` that of beta;
    `stationary` bounds beta, as the cut filter is stationary at any d. The other options are
    those of `GARCH`.

    References
    ----------
    Bollerslev and Mikkelsen (1996), Modeling and pricing long memory in stock market volatility,
    Journal of Econometrics.

    Examples
    --------
    >>> pr.FIEGARCH().describe_priors(pr.load_dataset("markets")["SP500"])["d"]
    'Beta(2, 2)'
    """

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        beta = self.lag_weights(prior, 1, typical_beta=0.4)
        prior("psi", pm.Normal.dist(0, 0.3), lags=self.p, region="invertible", start=0)
        prior("d", pm.Beta.dist(2, 2), lower=-0.5, upper=1, relative=False, start=0.4)
        typical = 2 * backend(scale).log(scale)
        if prior.regressor_effect is None:
            prior("level", pm.Normal.dist(typical, 1.5), start=typical)
        else:  # nearly the same prior, on the level that the regressors' mean then gives
            centre = typical - prior.regressor_effect / (1 - beta.sum(axis=-1))
            bounds = {"lower": centre - _LEVEL_ROOM, "upper": centre + _LEVEL_ROOM}
            prior(
                "level", pm.Beta.dist(50, 50), admissible=(-np.inf, np.inf), start=typical, **bounds
            )

    def coefficients(self, parameters: Mapping[str, Value]) -> Mapping[str, Value]:
        """The step is EGARCH's. Its intercept gains the earlier news, weighted by "memory"."""
        d = parameters["d"]
        psi = parameters["psi"]
        xp = backend(d, psi)
        # The weights of (1 - L)**-d, with zeros after the cut, and then of 1 + psi(L) times that.
        k = np.arange(MEMORY_LAGS + 1)
        ratios = xp.where(k == 0, 1.0, (k - 1 + d[..., None]) / np.maximum(k, 1))
        fractional = xp.concatenate([xp.cumprod(ratios, axis=-1), 0 * psi], axis=-1)
        weights = fractional
        for i in range(self.p):
            weights = weights + psi[..., i, None] * xp.roll(fractional, i + 1, axis=-1)
        omega = parameters["level"] * (1 - parameters["beta"].sum(axis=-1))
        lags = {name: parameters[name] for name in ("alpha", "gamma", "beta")}
        return lags | {"omega": omega, "memory": weights[..., 1:]}

    def dated_parameters(self, sample: Observations) -> list[str]:
        return [name for name in super().dated_parameters(sample) if name not in ("d", "psi")]

    def sampler_defaults(self) -> SamplerDefaults:
        # The thousand lags make each gradient dear, and split HMC needs a third as many.
        usual = super().sampler_defaults()
        split = SamplerDefaults(1000, 200, 0.9, regular=True)
        return replace(usual, split=split) if usual.regular else usual

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        # Shocks fade hyperbolically: there is no persistence, and no half-life.
        level = draws["level"]
        if "variance_coef" in draws:
            values = self.define(given(draws), self.data(sample)).values
            level = values["omega"] / (1 - values["beta"].sum(axis=-1))
        return {"long_run_volatility": ((), np.exp(level / 2))}
