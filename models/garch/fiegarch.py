"""The fractionally integrated EGARCH of Bollerslev and Mikkelsen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from .._pymc.graphs import backend
from ..arrays import Draws
from ..base import Derived
from ..definition import SamplerDefaults
from ..errors.laws import StandardErrors
from ..observations import Observations
from ..parameters import Declare, given
from .egarch import EGARCH
from .log_recursion import LogRecursion

MEMORY_LAGS = 1000
_LEVEL_ROOM = 15.0  # either side of its centre: a bound that only lets the prior follow regressors


@dataclass(frozen=True, repr=False)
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

    def sampler_defaults(self) -> SamplerDefaults:
        # The thousand lags make each gradient dear, and split HMC needs a third as many.
        usual, split = super().sampler_defaults(), SamplerDefaults(1000, 200, 0.9, regular=True)
        return replace(usual, split=split) if usual.regular else usual

    def variance(
        self, prior: Declare, scale: Any, errors: StandardErrors, effect: Any = None
    ) -> LogRecursion:
        alpha, gamma, beta = self.lag_weights(prior, 1, typical_beta=0.4)
        psi = prior("psi", pm.Normal, 0, 0.3, dims={"lag": self.p}, region="invertible", start=0)
        d = prior("d", pm.Beta, 2, 2, lower=-0.5, upper=1, start=0.4)
        typical = 2 * backend(scale).log(scale)
        if effect is None:
            level = prior("level", pm.Normal, typical, 1.5, start=typical)
        else:  # nearly the same prior, on the level that the regressors' mean then gives
            centre = typical - effect / (1 - beta.sum(axis=-1))
            bounds = {"lower": centre - _LEVEL_ROOM, "upper": centre + _LEVEL_ROOM}
            options = {"relative": True, "admissible": (-np.inf, np.inf), "start": typical}
            level = prior("level", pm.Beta, 50, 50, **bounds, **options)

        # The weights of (1 - L)**-d, with zeros after the cut, and then of 1 + psi(L) times that.
        xp, k = backend(d, psi), np.arange(MEMORY_LAGS + 1)
        ratios = xp.where(k == 0, 1.0, (k - 1 + d[..., None]) / np.maximum(k, 1))
        memory = fractional = xp.concatenate([xp.cumprod(ratios, axis=-1), 0 * psi], axis=-1)
        for i in range(self.p):
            memory = memory + psi[..., i, None] * xp.roll(fractional, i + 1, axis=-1)
        below, above = errors.half_moments(1.0)
        omega = level * (1 - beta.sum(axis=-1))
        return LogRecursion(omega, alpha, gamma, beta, memory, mean_size=below + above)

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        # Shocks fade hyperbolically: there is no persistence, and no half-life.
        level = draws["level"]
        if "variance_coef" in draws:
            recursion: Any = self.define(given(draws), self.data(sample)).recursion
            level = recursion.omega / (1 - recursion.persistence())
        return {"long_run_volatility": ((), np.exp(level / 2))}
