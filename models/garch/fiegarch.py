"""The fractionally integrated EGARCH of Bollerslev and Mikkelsen."""

import math
from dataclasses import dataclass

import numpy as np

from .._numba.compiled import integer_at
from ..arrays import Floats, Integers
from ..base import Derived
from ..observations import Observations
from ..parameters import Draws, Parameter
from ..priors import Prior
from . import log_recursion
from .base import Recursion
from .egarch import EGARCH, copy_lags
from .log_recursion import LAGS, OMEGA
from .series import LAW_SIZE, Q, coefficients_routine

MEMORY_LAGS = 1000


@coefficients_routine
def _coefficients(values: Floats, settings: Integers, c: Floats, jacobian: Floats) -> float:
    size, q = integer_at(settings, LAW_SIZE), integer_at(settings, Q)
    copy_lags(values, settings, 2 + q, c, jacobian)
    psi_at, d, level = size + 2 + q, values[-2], values[-1]
    p, decay = len(values) - 2 - psi_at, 1.0
    for j in range(q):
        decay -= values[size + 2 + j]
        jacobian[size + 2 + j, OMEGA] = -level
    c[OMEGA], jacobian[-1, OMEGA] = level * decay, decay

    weight, slope = 1.0, 0.0  # of (1 - L)**-d at lag k, and its derivative in d
    for k in range(MEMORY_LAGS + 1):
        for i in range(p + 1):
            psi = values[psi_at + i - 1] if i else 1.0
            c[-1 - k - i] += psi * weight
            jacobian[-2, -1 - k - i] += psi * slope
            if i:
                jacobian[psi_at + i - 1, -1 - k - i] = weight
        ratio = (k + d) / (k + 1)
        weight, slope = weight * ratio, slope * ratio + weight / (k + 1)
    return 0.0


@dataclass(frozen=True, repr=False)
class FIEGARCH(EGARCH):
    """EGARCH with long memory.

    ``log s² = level + (1 - beta(L))**-1 * (1 - L)**-d * (1 + psi(L)) * g(z[t-1])``, with g as in
    `EGARCH` and ``(1 - L)**-d`` cut at 1000 lags. `p` is the order of psi and `q` that of beta;
    `stationary` bounds beta, as the cut filter is stationary at any d. The other options are
    those of `GARCH`.
    """

    recursion = Recursion(_coefficients, log_recursion.run, log_recursion.pullback)

    def shock_lags(self) -> int:
        return 1

    def coefficient_count(self) -> int:
        return LAGS + 2 + self.q + MEMORY_LAGS + 1 + self.p

    def variance_parameters(self, scale: float) -> list[Parameter]:
        level, lags = 2 * math.log(scale), Prior("Normal", (0, 0.3))
        return [
            *self.news_parameters(),
            self.beta(0.4, 0.3),
            Parameter("psi", lags, np.zeros(self.p), ("lag",), support="invertible"),
            Parameter("d", Prior("Beta", (2, 2)), 0.4, lower=-0.5, upper=1),
            Parameter("level", Prior("Normal", (level, 1.5)), level),
        ]

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        # Shocks fade hyperbolically: there is no persistence, and no half-life.
        return {"long_run_volatility": ((), np.exp(draws["level"] / 2))}
