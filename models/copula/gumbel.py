"""Gumbel's copula: dependence in the upper tail."""

from typing import Any

import numpy as np
import pymc as pm
from scipy.special import log_ndtr, ndtr

from ..arrays import Floats
from ..parameters import Declare
from . import archimedean_density as archimedean
from .archimedean import Archimedean, log_expm1
from .scores import NODES, mapped

_NEWTON_STEPS = 50
_ANGLES = np.pi * ndtr(NODES)
_LOG_EXPONENTIALS = np.log(-log_ndtr(NODES))
_LOG_SINES = np.log(np.sin(np.pi * ndtr(-np.abs(NODES))))


class Gumbel(Archimedean):
    """The generator is exp(-t**(1 / theta)). Independence is theta = 1."""

    density = archimedean.gumbel

    @staticmethod
    def define(prior: Declare, pair: bool, name: str = "theta") -> Any:
        # Half a Cauchy law is close to flat in Kendall's tau, which is 0.99 at the upper end.
        return prior(name, pm.Cauchy, 1, 1, lower=1, upper=100, start=1.5)

    def _log_inverse(self, depth: Any) -> Floats:
        return self.theta * np.log(depth)

    def _depth(self, log_t: Any) -> Floats:
        return np.exp(log_t / self.theta)

    def _fall(self, growth: Any, log_given: Any) -> Floats:
        """How far the log slope falls when the depth grows by the factor exp(growth)."""
        return self._depth(log_given) * np.expm1(growth) + (self.theta - 1) * growth

    def _log_slope_ratio(self, log_t: Any, log_given: Any) -> Floats:
        growth = np.logaddexp(0, log_t - log_given) / self.theta
        return -self._fall(np.minimum(growth, 700), log_given)

    def _at_slope_ratio(self, log_ratio: Any, log_given: Any) -> Floats:
        depth = self._depth(log_given)
        growth = np.log1p(-log_ratio / depth)  # above the root of a convex function
        for _ in range(_NEWTON_STEPS):
            slope = depth * np.exp(growth) + self.theta - 1
            step = (self._fall(growth, log_given) + log_ratio) / slope
            growth = growth - step
            if np.all(np.abs(step) <= 1e-13 * growth):
                break
        return log_given + log_expm1(self.theta * growth)

    def log_frailty(self, draw: int, normals: Floats) -> Floats:
        """Kanter's form of the positive stable law, from an angle and an exponential."""
        theta = max(self.theta[draw], 1 + archimedean.NEARLY_INDEPENDENT)
        nodes = np.log(np.sin(_ANGLES / theta)) - theta * _LOG_SINES
        nodes += (theta - 1) * np.log(np.sin(_ANGLES * (1 - 1 / theta)))
        log_exponential = mapped(NODES, _LOG_EXPONENTIALS, normals[0])
        return mapped(NODES, nodes, normals[1]) - (theta - 1) * log_exponential

    def kendall_tau(self) -> Floats:
        return 1 - 1 / self.theta

    def _tails(self) -> tuple[Any, Any]:
        return 0.0, 2 - np.exp2(1 / self.theta)
