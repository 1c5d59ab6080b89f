"""The log posterior over free coordinates: transforms, priors and a likelihood, with gradient.

`theta` holds all parameters, flat, in the user's units. `pieces` is a table of tables, one for
each parameter, made by `Layout`. `limits[slot]` holds the lower and upper bound of an entry of
theta, and then their gradients with respect to the entries that they depend on.
"""

import math

import numpy as np

from .._numba.compiled import (
    INTEGER,
    MATRIX,
    TABLE,
    VECTOR,
    call,
    integer_at,
    integers_at,
    kernel,
    matrix_at,
    routine,
)
from ..arrays import Floats, Integers
from . import supports
from .priors import INVERSE_WISHART, LKJ, log_density

# (theta, table, terms, gradient) -> log-likelihood. It fills `terms` with each day's part, 0 at
# a gap, and adds to `gradient`; either may be empty, and is then not wanted.
likelihood_routine = routine(VECTOR, TABLE, VECTOR, VECTOR)
# (entry, given, table, limits) -> unused. For an entry of the parameter, from the values that it
# is `given`, it sets limits[0, 0] and limits[1, 0], the bounds, and limits[:, 1 + j], their
# slopes in given[j]. They come in as the parameter's constant bounds and zeros.
bounds_routine = routine(INTEGER, VECTOR, TABLE, MATRIX)
# (free, table, gradient) -> log density. It fills `gradient`.
density_routine = routine(VECTOR, TABLE, VECTOR)

SUPPORTS = ("interval", "stationary", "invertible", "simplex", "correlation")
INTERVAL, STATIONARY, INVERTIBLE, SIMPLEX, CORRELATION = range(len(SUPPORTS))
# The entries of a piece, and the columns of its ROWS after those of the prior.
SUPPORT, AT, FREE_AT, WIDTH, RELATIVE, ROWS, BOUNDS, BOUNDS_TABLE, GIVEN = range(9)
LOWER, UPPER, PRIOR_LOWER, PRIOR_UPPER, CENTRE, UNIT = range(7, 13)


@kernel
def find_limits(piece: Integers, entry: int, theta: Floats, limits: Floats) -> None:
    """Fill the limits of one entry: those of the model, narrowed by those of the prior."""
    row, given = matrix_at(piece, ROWS)[entry], integers_at(piece, GIVEN)
    limits[0, 0], limits[1, 0] = row[LOWER], row[UPPER]
    if integer_at(piece, BOUNDS):
        values = np.empty(len(given))
        for j in range(len(given)):
            values[j] = theta[given[j]]
        call(integer_at(piece, BOUNDS), (entry, values, integers_at(piece, BOUNDS_TABLE), limits))
    for side in range(2):
        if (limits[side, 0] - row[PRIOR_LOWER + side]) * (side - 0.5) > 0.0:
            limits[side, 0] = row[PRIOR_LOWER + side]
            for j in range(len(given)):
                limits[side, 1 + j] = 0.0


@kernel
def constrain(piece: Integers, free: Floats, theta: Floats, limits: Floats) -> float:
    """Fill a parameter's part of theta and of the zeroed limits, and give the log Jacobian."""
    support, width = integer_at(piece, SUPPORT), integer_at(piece, WIDTH)
    at, rows = integer_at(piece, AT), matrix_at(piece, ROWS)
    free, value, total = free[integer_at(piece, FREE_AT) :], theta[at : at + len(rows)], 0.0
    if support == CORRELATION:
        return supports.correlation(free, width, value)
    if support != INTERVAL:
        for k in range(len(rows) // width):
            part = value[k * width : (k + 1) * width]
            if support == SIMPLEX:
                total += supports.simplex(free[k * (width - 1) : (k + 1) * (width - 1)], part)
            else:
                sign = 1.0 if support == STATIONARY else -1.0
                total += supports.stable(free[k * width : (k + 1) * width], sign, part)
        return total
    for k in range(len(rows)):
        find_limits(piece, k, theta, limits[at + k])
        lower, upper, u = limits[at + k, 0, 0], limits[at + k, 1, 0], free[k]
        if lower == -math.inf and upper == math.inf:
            value[k] = rows[k, CENTRE] + rows[k, UNIT] * u
            total += math.log(rows[k, UNIT])
        elif lower == -math.inf or upper == math.inf:
            distance = rows[k, UNIT] * math.exp(u)
            value[k] = lower + distance if upper == math.inf else upper - distance
            total += math.log(distance)
        else:
            value[k] = lower + (upper - lower) / (1.0 + math.exp(-u))
            total += math.log((upper - lower) / (2.0 + 2.0 * math.cosh(u)))
    return total


@kernel
def _pull_limits(piece: Integers, limits: Floats, lower: float, upper: float, bar: Floats) -> None:
    given = integers_at(piece, GIVEN)
    for j in range(len(given)):
        bar[given[j]] += lower * limits[0, 1 + j] + upper * limits[1, 1 + j]


@kernel
def log_prior(piece: Integers, theta: Floats, limits: Floats, bar: Floats) -> float:
    """Give a parameter's log prior, and add its gradient to `bar`."""
    at, rows, width = integer_at(piece, AT), matrix_at(piece, ROWS), integer_at(piece, WIDTH)
    family, shape, end = rows[0, 0], rows[0, 1], at + len(rows)
    if family == LKJ:
        return supports.log_determinant(theta[at:end], width, shape - 1.0, bar[at:end])
    if family == INVERSE_WISHART:
        return supports.log_inverse_wishart(theta[at:end], width, shape, bar[at:end])
    total = 0.0
    for k in range(len(rows)):
        if integer_at(piece, SUPPORT) == CORRELATION and k % width >= k // width:
            continue
        lower, room, bounded = 0.0, 1.0, False
        if integer_at(piece, RELATIVE):
            lower, upper = limits[at + k, 0, 0], limits[at + k, 1, 0]
            bounded = upper < math.inf
            room = upper - lower if bounded else 1.0
        x = (theta[at + k] - lower) / room
        value, slope = log_density(rows[k], x)
        total += value - math.log(room)
        bar[at + k] += slope / room
        if integer_at(piece, RELATIVE):
            room_bar = -(slope * x + 1.0) / room if bounded else 0.0
            _pull_limits(piece, limits[at + k], -slope / room - room_bar, room_bar, bar)
    return total


@kernel
def pullback(
    piece: Integers,
    free: Floats,
    theta: Floats,
    limits: Floats,
    bar: Floats,
    weight: float,
    free_bar: Floats,
) -> None:
    """Pull `bar`, and `weight` times the log Jacobian, back through `constrain`."""
    support, width = integer_at(piece, SUPPORT), integer_at(piece, WIDTH)
    at, rows, free_at = integer_at(piece, AT), matrix_at(piece, ROWS), integer_at(piece, FREE_AT)
    free, out, value, own = free[free_at:], free_bar[free_at:], theta[at:], bar[at:]
    if support == CORRELATION:
        supports.correlation_pullback(free, width, own, weight, out)
    elif support != INTERVAL:
        for k in range(len(rows) // width):
            a, b = k * width, (k + 1) * width
            if support == SIMPLEX:
                supports.simplex_pullback(value[a:b], own[a:b], weight, out[a - k : b - k - 1])
            else:
                sign = 1.0 if support == STATIONARY else -1.0
                supports.stable_pullback(free[a:b], sign, own[a:b], weight, out[a:b])
    else:
        for k in range(len(rows) - 1, -1, -1):
            lower, upper = limits[at + k, 0, 0], limits[at + k, 1, 0]
            if lower == -math.inf and upper == math.inf:
                out[k] = own[k] * rows[k, UNIT]
                continue
            if lower == -math.inf or upper == math.inf:
                share, room_bar = (0.0 if upper == math.inf else 1.0), 0.0
                distance = rows[k, UNIT] * math.exp(free[k])
                out[k] = own[k] * distance * (1.0 - 2.0 * share) + weight
            else:
                share, room_bar = 1.0 / (1.0 + math.exp(-free[k])), weight / (upper - lower)
                out[k] = own[k] * (upper - lower) * share * (1.0 - share)
                out[k] += weight * (1.0 - 2.0 * share)
            lower_bar, upper_bar = own[k] * (1.0 - share) - room_bar, own[k] * share + room_bar
            _pull_limits(piece, limits[at + k], lower_bar, upper_bar, bar)


@kernel
def constrain_rows(pieces: Integers, free: Floats, most_given: int, theta: Floats) -> None:
    """Fill a row of theta for each row of free coordinates."""
    for row in range(len(free)):
        limits = np.zeros((theta.shape[1], 2, 1 + most_given))
        for k in range(len(pieces) // 3):
            constrain(integers_at(pieces, k), free[row], theta[row], limits)


@density_routine
def log_posterior(free: Floats, table: Integers, gradient: Floats) -> float:
    """The table holds the pieces, the sizes of theta and of the longest GIVEN, and a likelihood."""
    pieces, size, count = integers_at(table, 0), integer_at(table, 1), table[1] // 3
    theta, bar = np.zeros(size), np.zeros(size)
    limits, total = np.zeros((size, 2, 1 + integer_at(table, 2))), 0.0
    for k in range(count):
        total += constrain(integers_at(pieces, k), free, theta, limits)
        total += log_prior(integers_at(pieces, k), theta, limits, bar)
    if not math.isfinite(total):
        return -math.inf
    total += call(integer_at(table, 3), (theta, integers_at(table, 4), theta[:0], bar))
    for k in range(count - 1, -1, -1):
        pullback(integers_at(pieces, k), free, theta, limits, bar, 1.0, gradient)
    return total if math.isfinite(total) else -math.inf


@kernel
def evaluate_density(address: int, free: Floats, table: Integers, gradient: Floats) -> float:
    """Call a `density_routine` from Python."""
    return call(address, (free, table, gradient))


@kernel
def evaluate_likelihood(
    address: int, theta: Floats, table: Integers, terms: Floats, gradient: Floats
) -> float:
    """Call a `likelihood_routine` from Python."""
    return call(address, (theta, table, terms, gradient))
