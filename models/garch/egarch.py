"""Nelson's exponential GARCH."""

import math
from dataclasses import dataclass

import numpy as np

from .._numba.compiled import Table, integer_at, integers_at, kernel, vector_at
from ..arrays import Floats, Integers
from ..errors.kernels import half_moments
from ..kernels.posterior import bounds_routine
from ..parameters import Bounds, Parameter
from ..priors import Prior
from . import log_recursion
from .base import GarchModel, Recursion
from .log_recursion import LAGS, OMEGA, SIZE
from .series import LAW, LAW_SIZE, P, Q, coefficients_routine

_OMEGA_ROOM = 4.0  # either side of its centre: a bound that only lets the prior follow beta


@kernel
def copy_lags(values: Floats, settings: Integers, lags: int, c: Floats, jacobian: Floats) -> None:
    """Fill E|z|, and copy the alpha, gamma and beta that follow the law's parameters."""
    size = integer_at(settings, LAW_SIZE)
    moments = half_moments(integers_at(settings, LAW), values[:size], 1.0, False)
    c[SIZE] = moments[0, -1] + moments[1, -1]
    for j in range(size):
        jacobian[j, SIZE] = moments[0, j] + moments[1, j]
    for k in range(lags):
        c[LAGS + k], jacobian[size + k, LAGS + k] = values[size + k], 1.0


@coefficients_routine
def _coefficients(values: Floats, settings: Integers, c: Floats, jacobian: Floats) -> float:
    copy_lags(values, settings, 2 * integer_at(settings, P) + integer_at(settings, Q), c, jacobian)
    c[OMEGA], jacobian[-1, OMEGA], c[-1] = values[-1], 1.0, 1.0
    return 0.0


@bounds_routine
def _omega_bounds(entry: int, beta: Floats, table: Integers, limits: Floats) -> float:
    """Around the omega at which the long-run variance is the sample's."""
    level = vector_at(table, 0)[0]
    centre = level
    for j in range(len(beta)):
        centre -= beta[j] * level
        limits[0, 1 + j] = limits[1, 1 + j] = -level
    limits[0, 0], limits[1, 0] = centre - _OMEGA_ROOM, centre + _OMEGA_ROOM
    return 0.0


@dataclass(frozen=True, repr=False)
class EGARCH(GarchModel):
    """``log s² = omega + sum(alpha * (|z| - E|z|) + gamma * z) + sum(beta * log s²)``.

    `alpha` is the effect of a shock's size and `gamma` that of its sign; rugarch swaps the two
    names. In simulation a shock beyond ±20 moves the variance as one of 20 would. The options
    are those of `GARCH`.
    """

    recursion = Recursion(_coefficients, log_recursion.run, log_recursion.pullback)

    def coefficient_count(self) -> int:
        return LAGS + 2 * self.p + self.q + 1

    def news_parameters(self) -> list[Parameter]:
        """alpha and gamma."""
        lags = self.shock_lags()
        # With a negative first alpha the filter need not forget its start, and turns chaotic.
        first = np.arange(lags) == 0
        size = Prior("Normal", (0, 0.4), lower=np.where(first, 0, -np.inf).squeeze())
        return [
            Parameter("alpha", size, 0.15 * first, ("lag",), unit=0.1),
            Parameter("gamma", Prior("Normal", (0, 0.2)), np.zeros(lags), ("lag",), unit=0.1),
        ]

    def beta(self, typical: float, spread: float) -> Parameter:
        """The weights of past log variances, the first of them near `typical`."""
        start = typical * (np.arange(self.q) == 0)
        prior = Prior("Normal", (start.squeeze(), spread))
        if not self.stationary:
            return Parameter("beta", prior, start, ("lag",), unit=0.05)
        if self.q == 1:
            return Parameter("beta", prior, start, ("lag",), -1, 1)
        return Parameter("beta", prior, start, ("lag",), support="stationary")

    def variance_parameters(self, scale: float) -> list[Parameter]:
        level = 2 * math.log(scale)
        bounds = Bounds(_omega_bounds, Table(np.array([level])), ("beta",) if self.q else ())
        prior, start = Prior("Beta", (50, 50), relative=True), level * (0.1 if self.q else 1)
        omega = Parameter("omega", prior, start, bounds=bounds)
        return [*self.news_parameters(), self.beta(0.9, 0.3), omega]

    def _betas(self, coefficients: Floats) -> Floats:
        at = LAGS + 2 * self.shock_lags()
        return coefficients[:, at : at + self.q]

    def persistence(self, coefficients: Floats) -> Floats:
        return self._betas(coefficients).sum(axis=1)

    def long_run_variance(self, coefficients: Floats) -> Floats:
        decay = 1 - self._betas(coefficients).sum(axis=1)
        level = coefficients[:, OMEGA] / np.where(decay > 1e-9, decay, np.inf)
        return np.exp(np.clip(level, -700, 700))
