"""A level of volatility that shifts over the fitted days.

The log of the level is a broken line, whose knots lie ever further apart towards the past. The
variance's recursion runs on residuals that are brought to the level of the last fitted day. Its
parameters are therefore those of that day, and later days keep its level.
"""

import numpy as np
import pymc as pm

from .._numba.compiled import summing_kernel
from .._numba.elementary import dot, exp
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix
from ..observations import Observations
from ..parameters import Declare
from .prior import Value

NAME = "level_change"
# In periods before the last fitted one. Before the earliest, the level is constant.
KNOTS = np.array([0, 125, 250, 500, 1000, 2000])
_TYPICAL_CHANGE = 0.15


def ramps(sample: Observations) -> Floats:
    """The share of each change that is yet to come, by change and day, to the day after."""
    age = sample.fitted - 1 - np.arange(sample.days + 1)
    return np.clip((age - KNOTS[:-1, None]) / np.diff(KNOTS)[:, None], 0, 1)


def declare_changes(prior: Declare) -> Value:
    """Declare the rise of the log level between each two knots, the latest first."""
    dims = {"span": len(KNOTS) - 1}
    return prior(NAME, pm.Normal, 0, _TYPICAL_CHANGE, start=0, dims=dims, unit=0.1)


@Operation
@summing_kernel
def growth(changes: Matrix, ramps: Matrix) -> Matrix:
    """The last fitted day's level over each day's, by row and day."""
    factors = np.zeros((len(changes), ramps.shape[1]))
    for k in range(len(changes)):
        factor = factors[k]
        for j in range(len(ramps)):
            change = changes[k, j]
            ramp = ramps[j]
            for t in range(len(factor)):
                factor[t] += change * ramp[t]
        for t in range(len(factor)):
            factor[t] = exp(factor[t])
    return factors


@growth.gradient
@summing_kernel
def growth_gradient(changes: Matrix, ramps: Matrix, factors: Matrix, factors_bar: Matrix) -> Matrix:
    """The gradient in the changes."""
    changes_bar = np.empty(changes.shape)
    log_bar = np.empty(ramps.shape[1])
    for k in range(len(changes)):
        for t in range(len(log_bar)):
            log_bar[t] = factors[k, t] * factors_bar[k, t]
        for j in range(len(ramps)):
            changes_bar[k, j] = dot(log_bar, ramps[j])
    return changes_bar
