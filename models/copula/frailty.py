"""The frailty V of an Archimedean copula, given which its series are independent.

Each series has the rank generator(t), where t is exponential with the rate V. So a box of any
number of series is one integral over V, with no terms to cancel.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..arrays import Floats

# A Fibonacci lattice over the two normals that make V, out to 8 standard deviations.
_COUNT = 17_711
_STEP = 10_946
_SQUARE = 16 * ((np.outer([1, _STEP], np.arange(_COUNT)) % _COUNT + 0.5) / _COUNT - 0.5)
_NORMALS = _SQUARE.compress(np.hypot(*_SQUARE) < 8, axis=1)
_WEIGHTS = softmax(-0.5 * (_NORMALS**2).sum(axis=0))
_BIN = 0.05  # lattice points are merged within bins of log V this wide
_TINY = 1e-290


@dataclass(frozen=True, eq=False)
class Frailty:
    """A quadrature rule for V under one draw: rising values of log V, and their log weights."""

    log_v: Floats
    log_mass: Floats

    @classmethod
    def of(cls, log_frailty: Callable[[Floats], Floats]) -> "Frailty":
        """Make the rule from the function that turns two rows of normals into log V."""
        values = log_frailty(_NORMALS)
        width = min(_BIN, np.ptp(values) / 200 + _TINY)
        bins = ((values - values.min()) / width).astype(int)
        mass = np.bincount(bins, _WEIGHTS)
        moment = np.bincount(bins, _WEIGHTS * values)
        return cls(moment[mass > 0] / mass[mass > 0], np.log(mass[mass > 0]))

    def hazard(self, log_t: Floats) -> Floats:
        """t times V, with the nodes on a new last axis. exp(-hazard) is the chance to exceed t."""
        return np.exp(np.minimum(log_t[..., None] + self.log_v, 600))

    def inside(self, ends: Floats) -> Floats:
        """The chance that t is short of its upper end, given that it is past the lower and V.

        `ends` holds the two values of log t, the lower first.
        """
        log_width = ends[1] + np.log(-np.expm1(ends[0] - ends[1]))
        return np.maximum(-np.expm1(-self.hazard(log_width)), _TINY)

    def log_chances(self, ends: Floats) -> Floats:
        """The log chance that t is between its ends, given V."""
        return np.log(self.inside(ends)) - self.hazard(ends[0])
