"""Clayton's copula: dependence in the lower tail."""

from typing import Any

import numpy as np
import pymc as pm
from scipy.special import gammaincinv, gammaln, log_ndtr, ndtr

from ..arrays import Floats
from ..parameters import Declare
from . import archimedean_density as archimedean
from .archimedean import Archimedean, log_expm1
from .scores import NODES, mapped


class Clayton(Archimedean):
    """The generator is (1 + t)**(-1 / theta). Independence is theta = 0."""

    density = archimedean.clayton

    @staticmethod
    def define(prior: Declare, pair: bool, name: str = "theta") -> Any:
        # Half a Cauchy law is close to flat in Kendall's tau, which is 0.99 at the upper end.
        return prior(name, pm.Cauchy, 0, 2, lower=0, upper=200, start=1)

    @property
    def _theta(self) -> Floats:
        return np.maximum(self.theta, archimedean.NEARLY_INDEPENDENT)

    def _log_inverse(self, depth: Any) -> Floats:
        return log_expm1(self._theta * depth)

    def _depth(self, log_t: Any) -> Floats:
        return np.logaddexp(0, log_t) / self._theta

    def _log_slope_ratio(self, log_t: Any, log_given: Any) -> Floats:
        return -(1 + 1 / self._theta) * np.logaddexp(0, log_t - np.logaddexp(0, log_given))

    def _at_slope_ratio(self, log_ratio: Any, log_given: Any) -> Floats:
        return np.logaddexp(0, log_given) + log_expm1(-log_ratio / (1 + 1 / self._theta))

    def log_frailty(self, draw: int, normals: Floats) -> Floats:
        shape = 1 / self._theta[draw]
        # The gamma quantile underflows under strong dependence, where its leading term is exact.
        leading = (log_ndtr(NODES) + gammaln(shape + 1)) / shape
        exact = np.log(np.maximum(gammaincinv(shape, ndtr(NODES)), 1e-300))
        return mapped(NODES, np.where(leading < -100, leading, exact), normals[0])

    def kendall_tau(self) -> Floats:
        return self.theta / (self.theta + 2)

    def _tails(self) -> tuple[Any, Any]:
        return np.exp2(-1 / self._theta), 0.0
