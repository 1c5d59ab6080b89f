"""The fractionally integrated EGARCH of Bollerslev and Mikkelsen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from .._pymc.graphs import backend
from ..arrays import Draws
from ..base import Derived
from ..errors.laws import StandardErrors
from ..observations import Observations
from ..parameters import Declare
from .egarch import EGARCH
from .log_recursion import LogRecursion

MEMORY_LAGS = 1000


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

    def variance(self, prior: Declare, scale: Any, errors: StandardErrors) -> LogRecursion:
        alpha, gamma, beta = self.lag_weights(prior, 1, typical_beta=0.4)
        psi = prior("psi", pm.Normal, 0, 0.3, dims={"lag": self.p}, region="invertible", start=0)
        d = prior("d", pm.Beta, 2, 2, lower=-0.5, upper=1, start=0.4)
        typical = 2 * backend(scale).log(scale)
        level = prior("level", pm.Normal, typical, 1.5, start=typical)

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
        return {"long_run_volatility": ((), np.exp(draws["level"] / 2))}
