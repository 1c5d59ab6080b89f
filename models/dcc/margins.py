"""The joint log-likelihood of GARCH-family margins under a constant or dynamic correlation.

`table` comes from `CorrelationModel.likelihood`: for each margin its table and its slots of theta,
and the same for the dependence.
"""

import numpy as np

from .._numba.compiled import (
    MATRIX,
    TABLE,
    VECTOR,
    call,
    integer_at,
    integers_at,
    kernel,
    routine,
    vector_at,
)
from .._numba.elementary import log
from ..arrays import Floats, Integers
from ..garch.series import RESIDUAL, SEEN, VARIANCE, filter_series, pull_series
from ..kernels.posterior import likelihood_routine
from .density import log_density

_MARGINS, _MARGIN_SLOTS, _DEPENDENCE, _DEPENDENCE_SLOTS, _DENSITY = range(5)


@routine(VECTOR, TABLE, MATRIX, VECTOR, MATRIX, VECTOR)
def density(
    theta: Floats, table: Integers, z: Floats, terms: Floats, z_bar: Floats, theta_bar: Floats
) -> float:
    """`correlation.log_density` by address, which spares its callers from compiling it again."""
    return log_density(theta, table, z, terms, z_bar, theta_bar)


@kernel
def _picked(theta: Floats, slots: Integers) -> Floats:
    own = np.empty(len(slots))
    for k in range(len(slots)):
        own[k] = theta[slots[k]]
    return own


@kernel
def _hand_back(own_bar: Floats, slots: Integers, gradient: Floats) -> None:
    for k in range(len(own_bar)):
        gradient[slots[k]] += own_bar[k]


@likelihood_routine
def log_likelihood(theta: Floats, table: Integers, terms: Floats, gradient: Floats) -> float:
    """The log-likelihood of all the series."""
    tables, slots = integers_at(table, _MARGINS), integers_at(table, _MARGIN_SLOTS)
    n, days = len(tables) // 3, len(vector_at(integers_at(tables, 0), SEEN))
    z, z_bar, precisions = np.empty((days, n)), np.empty((days, n)), np.empty((n, days))
    jacobians, filtered = np.zeros(days), []
    for i in range(n):
        filtered.append(
            filter_series(_picked(theta, integers_at(slots, i)), integers_at(tables, i))
        )
        work, seen, precision = (
            filtered[i][0],
            vector_at(integers_at(tables, i), SEEN),
            precisions[i],
        )
        residual, variance = work[RESIDUAL], work[VARIANCE]
        for t in range(days):
            precision[t] = 1 / np.sqrt(variance[t])
            jacobians[t] += seen[t] * log(precision[t])
        for t in range(days):
            z[t, i] = residual[t] * precision[t] if seen[t] else np.nan

    own = _picked(theta, integers_at(table, _DEPENDENCE_SLOTS))
    terms = terms if len(terms) else np.empty(days)
    own_bar, total = np.zeros(len(own) if len(gradient) else 0), 0.0
    call(
        integer_at(table, _DENSITY),
        (own, integers_at(table, _DEPENDENCE), z, terms, z_bar, own_bar),
    )
    _hand_back(own_bar, integers_at(table, _DEPENDENCE_SLOTS), gradient)
    for t in range(days):
        terms[t] += jacobians[t]
        total += terms[t]

    residual_bar, variance_bar = np.empty(days), np.empty(days)
    for i in range(n if len(gradient) else 0):
        work, seen, precision = (
            filtered[i][0],
            vector_at(integers_at(tables, i), SEEN),
            precisions[i],
        )
        for t in range(days):
            residual_bar[t] = z_bar[t, i] * precision[t]
            variance_bar[t] = (
                -0.5 * (seen[t] + residual_bar[t] * work[RESIDUAL, t]) * precision[t] ** 2
            )
        own = _picked(theta, integers_at(slots, i))
        own_bar = np.zeros(len(own))
        pull_series(own, integers_at(tables, i), filtered[i], residual_bar, variance_bar, own_bar)
        _hand_back(own_bar, integers_at(slots, i), gradient)
    return total
