"""What GARCH, GJR and APARCH share: a recursion on a power of the volatility."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..parameters import Bounds, Parameter
from ..priors import Prior
from .base import GarchModel
from .power_recursion import ABOVE, BELOW, DELTA, LAGS, OMEGA

# omega as a share of the sample's variance. Its logarithm is normal, so that exact zeros cannot
# pull it to nothing.
OMEGA_SHARE, OMEGA_SPREAD = 0.05, 1.5


@dataclass(frozen=True, repr=False)
class PowerModel(GarchModel):
    """A model over `kernels.power_recursion`."""

    def coefficient_count(self) -> int:
        return LAGS + 2 * self.p + self.q

    def persistence(self, coefficients: Floats) -> Floats:
        up, down, beta = np.split(coefficients[:, LAGS:], [self.p, 2 * self.p], axis=1)
        news = up.sum(axis=1) * coefficients[:, ABOVE] + down.sum(axis=1) * coefficients[:, BELOW]
        return news + beta.sum(axis=1)

    def long_run_variance(self, coefficients: Floats) -> Floats:
        decay = 1 - self.persistence(coefficients)
        level = coefficients[:, OMEGA] / np.where(decay > 1e-9, decay, OMEGA_SHARE)
        return level ** (2 / coefficients[:, DELTA])

    def shock_prior(self, room: float = 1.0) -> Prior:
        """For the weight of a shock, which has about this room if stationary. Its mean is 1/4."""
        if self.stationary:
            return Prior("Beta", (1, 4 * room - 1), relative=True)
        return Prior("Gamma", (1, 4), relative=True)

    def alpha(self, bounds: Bounds) -> Parameter:
        """The weights of past shocks."""
        start = np.full(self.p, 0.08 / self.p)
        return Parameter("alpha", self.shock_prior(), start, ("lag",), 0, bounds=bounds, unit=0.1)

    def beta(self, bounds: Bounds) -> Parameter:
        """The weights of past variances. The last takes most of the room that is left."""
        prior = Prior("Beta", ([1] * (self.q - 1) + [3] if self.q > 1 else 3, 1), relative=True)
        start = np.full(self.q, 0.85) / max(self.q, 1)
        return Parameter("beta", prior, start, ("lag",), 0, 1, bounds)
