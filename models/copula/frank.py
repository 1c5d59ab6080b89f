"""Frank's copula: dependence in neither tail."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import log_ndtr, ndtr, spence

from ..arrays import Floats
from ..parameters import Declare
from . import archimedean_density as archimedean
from .archimedean import Archimedean
from .scores import NODES, mapped

_LOG_EXPONENTIALS = np.log(-log_ndtr(NODES))


class Frank(Archimedean):
    """The generator is -log(1 - (1 - exp(-theta)) * exp(-t)) / theta. Independence is theta = 0.

    Two series may have a negative theta, which is the positive one with a series turned over.
    """

    density = archimedean.frank

    @staticmethod
    def define(prior: Declare, pair: bool, name: str = "theta") -> Any:
        # A Cauchy law is close to flat in Kendall's tau, which is 0.99 at the upper end.
        return prior(name, pm.Cauchy, 0, 6, lower=-400 if pair else 0, upper=400, start=3)

    @property
    def _theta(self) -> Floats:
        return np.copysign(np.maximum(abs(self.theta), archimedean.NEARLY_INDEPENDENT), self.theta)

    def _log_inverse(self, depth: Any) -> Floats:
        theta = self._theta
        u = np.exp(-depth)
        odds = -np.expm1(theta * np.expm1(-depth)) / np.expm1(theta * u)
        return np.log(np.log1p(np.abs(odds)))

    def _rest(self, t: Any) -> Floats:
        """1 - (1 - exp(-theta)) * exp(-t), as a sum of positive terms."""
        return np.exp(-self._theta - t) - np.expm1(-t)

    def _depth(self, log_t: Any) -> Floats:
        t = np.exp(log_t)
        change = np.expm1(-self._theta) * np.exp(-t)
        with np.errstate(divide="ignore"):
            logarithm = np.where(change > -0.5, np.log1p(change), np.log(self._rest(t)))
            return -np.log(np.abs(logarithm / self._theta))

    def _log_slope_ratio(self, log_t: Any, log_given: Any) -> Floats:
        return -np.log1p(np.expm1(np.exp(log_t)) / self._rest(np.exp(log_given)))

    def _at_slope_ratio(self, log_ratio: Any, log_given: Any) -> Floats:
        return np.log(np.log1p(np.expm1(-log_ratio) * self._rest(np.exp(log_given))))

    def log_frailty(self, draw: int, normals: Floats) -> Floats:
        """Kemp's form of the logarithmic law: a geometric count whose rate is random."""
        exponent = self._theta[draw] * ndtr(normals[0], dtype=float)
        rate = np.log1p(1 / np.expm1(exponent))
        return np.log1p(np.floor(np.exp(mapped(NODES, _LOG_EXPONENTIALS, normals[1])) / rate))

    def scores(self, draw: int, normals: Floats, weights: Floats) -> Floats:
        if self._theta[draw] > 0:
            return super().scores(draw, normals, weights)
        turn = np.array([1.0, -1.0])[: self.count]
        positive = replace(self, theta=-self._theta)
        return turn[:, None] * positive.scores(draw, normals, turn * weights)

    def kendall_tau(self) -> Floats:
        size = np.maximum(np.abs(self.theta), 1e-3)
        tau = 1 - 4 / size * (1 - spence(np.exp(-size)) / size)  # with Debye's function
        return np.where(size > 1e-3, np.sign(self.theta) * tau, self.theta / 9)
