"""One series under a GARCH-family model: mean, variance recursion and error law, joined.

`theta` holds the parameters of the mean, of the error law and of the variance, in this order.
`table` comes from `GarchModel.table`. A joint model uses `filter_series` and `pull_series` for
each margin, and puts its own law between them.
"""

import numpy as np

from .._numba.compiled import (
    FLOAT,
    INTEGER,
    MATRIX,
    TABLE,
    VECTOR,
    call,
    inlined,
    integer_at,
    integers_at,
    kernel,
    matrix_at,
    routine,
    summing_kernel,
    vector_at,
)
from .._numba.elementary import log
from ..arrays import Floats, Integers
from ..errors import kernels as errors
from ..kernels.posterior import likelihood_routine
from ..mean import kernels as arma

# (values, settings, coefficients, jacobian) -> unused. From the parameters of the law and of the
# variance, it fills the recursion's coefficients and, into zeros, their slopes by parameter.
coefficients_routine = routine(VECTOR, TABLE, VECTOR, MATRIX)
# (coefficients, p, q, seen, initial, work, shocks) -> unused. From the residuals in `work`, it
# fills the variances up to the day after those `seen`, starting from the variance `initial`.
# Then it turns each row of `shocks` from errors into the residuals of a path that follows on.
recursion_routine = routine(VECTOR, INTEGER, INTEGER, VECTOR, FLOAT, MATRIX, MATRIX)
# (coefficients, p, q, seen, initial, work, variance_bar, residual_bar, coefficients_bar) -> the
# gradient of `initial`. It adds to the last two.
pullback_routine = routine(
    VECTOR, INTEGER, INTEGER, VECTOR, FLOAT, MATRIX, VECTOR, VECTOR, VECTOR, summing=True
)

# The entries of the table, and of its SETTINGS.
RETURNS, SEEN, EXOG, FITTED, ORDERS, SETTINGS, COEFFICIENTS, COUNT, RECURSION, PULLBACK = range(10)
SMOOTHING = 10
LAW, LAW_SIZE, P, Q, STATIONARY, GAPS, EXTRA = range(7)
# The rows of `work`: those of the mean, the variance, and three for the recursion's own use.
LOCATION, RESIDUAL, VARIANCE, MEMORY, WORK_ROWS = arma.LOCATION, arma.RESIDUAL, 3, 4, 7

# work, the recursion's coefficients, their Jacobian, and the initial variance
Filtered = tuple[Floats, Floats, Floats, float]


@inlined
def _orders(table: Integers) -> arma.Orders:
    orders = integers_at(table, ORDERS)
    return orders[0], orders[1], orders[2]


@inlined
def _mean_size(table: Integers) -> int:
    constant, p, q = _orders(table)
    return constant + p + q + matrix_at(table, EXOG).shape[1]


@kernel
def find_coefficients(theta: Floats, table: Integers) -> tuple[Floats, Floats]:
    """Give the recursion's coefficients, and their slopes in the parameters after the mean's."""
    values, count = theta[_mean_size(table) :], integer_at(table, COUNT)
    coefficients, jacobian = np.zeros(count), np.zeros((len(values), count))
    settings = integers_at(table, SETTINGS)
    call(integer_at(table, COEFFICIENTS), (values, settings, coefficients, jacobian))
    return coefficients, jacobian


@summing_kernel
def _run(theta: Floats, table: Integers, start: int, shocks: Floats, initial: float) -> Filtered:
    seen, settings = vector_at(table, SEEN), integers_at(table, SETTINGS)
    work = np.empty((WORK_ROWS, max(len(seen), start + shocks.shape[1]) + 1))
    arma.run(theta, _orders(table), vector_at(table, RETURNS), seen, matrix_at(table, EXOG), work)
    if integer_at(table, FITTED):
        residual, total, count = work[RESIDUAL], 0.0, 0.0
        for t in range(integer_at(table, FITTED)):
            total += residual[t] * residual[t]
            count += seen[t]
        initial = total / count
    coefficients, jacobian = find_coefficients(theta, table)
    p, q = integer_at(settings, P), integer_at(settings, Q)
    call(integer_at(table, RECURSION), (coefficients, p, q, seen[:start], initial, work, shocks))
    return work, coefficients, jacobian, initial


@kernel
def filter_series(theta: Floats, table: Integers) -> Filtered:
    """Filter the sample. The rows LOCATION and VARIANCE of `work` run to the day after it."""
    return _run(theta, table, len(vector_at(table, SEEN)), np.empty((0, 0)), 1.0)


@summing_kernel
def pull_series(
    theta: Floats,
    table: Integers,
    filtered: Filtered,
    residual_bar: Floats,
    variance_bar: Floats,
    theta_bar: Floats,
) -> None:
    """Add to `theta_bar` what comes from each day's residual and variance. Spoils their bars."""
    work, coefficients, jacobian, initial = filtered
    seen, settings = vector_at(table, SEEN), integers_at(table, SETTINGS)
    p, q, bar = integer_at(settings, P), integer_at(settings, Q), np.zeros(len(coefficients))
    initial_bar = call(
        integer_at(table, PULLBACK),
        (coefficients, p, q, seen, initial, work, variance_bar, residual_bar, bar),
    )
    for j in range(len(jacobian)):
        total = 0.0
        for k in range(len(bar)):
            total += jacobian[j, k] * bar[k]
        theta_bar[_mean_size(table) + j] += total
    residual, count = work[RESIDUAL], 0.0
    for t in range(integer_at(table, FITTED)):
        count += seen[t]
    for t in range(integer_at(table, FITTED)):
        residual_bar[t] += 2 * initial_bar / count * residual[t]
    exog = matrix_at(table, EXOG)
    arma.pullback(theta, _orders(table), seen, exog, work, residual_bar, theta_bar)


@summing_kernel
def _log_likelihood(theta: Floats, table: Integers, terms: Floats, gradient: Floats) -> float:
    seen, settings = vector_at(table, SEEN), integers_at(table, SETTINGS)
    filtered, days, at = filter_series(theta, table), len(seen), _mean_size(table)
    residual, variance = filtered[0][RESIDUAL], filtered[0][VARIANCE]
    precision, z, z_bar = np.empty(days), np.empty(days), np.empty(days)
    for t in range(days):
        precision[t] = 1 / np.sqrt(variance[t])
        z[t] = residual[t] * precision[t]
    terms = terms if len(terms) else np.empty(days)
    bar = gradient if len(gradient) else np.zeros(len(theta))
    law, end = integers_at(settings, LAW), at + integer_at(settings, LAW_SIZE)
    smoothing = vector_at(table, SMOOTHING)[0]
    errors.log_density(law, theta[at:end], z, seen, smoothing, terms, z_bar, bar[at:end])
    total = 0.0
    for t in range(days):
        terms[t] += seen[t] * log(precision[t])
        total += terms[t]
    if len(gradient):
        variance_bar = z  # which is not needed again
        for t in range(days):
            variance_bar[t] = -0.5 * (seen[t] + z_bar[t] * z[t]) * precision[t] ** 2
            z_bar[t] *= precision[t]
        pull_series(theta, table, filtered, z_bar, variance_bar, gradient)
    return total


@likelihood_routine
def log_likelihood(theta: Floats, table: Integers, terms: Floats, gradient: Floats) -> float:
    """The log-likelihood of one series."""
    return _log_likelihood(theta, table, terms, gradient)


@kernel
def simulate(theta: Floats, table: Integers, start: int, shocks: Floats, initial: float) -> None:
    """Turn errors, by path and day from `start`, into returns, in place.

    `initial` is the variance to start from where the sample is empty.
    """
    work = _run(theta, table, start, shocks, initial)[0]
    arma.simulate(theta, _orders(table), matrix_at(table, EXOG), work, start, shocks)
