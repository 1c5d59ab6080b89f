"""The log density of standardised returns under a constant or dynamic correlation.

`z` runs over days and series, with NaN at a gap, where the law is that of the series seen. `theta`
holds nu, if the law is t, and then what `correlation_weights` takes. `table` comes from
`Dynamics.table`.
"""

import math

import numpy as np

from .._numba.cholesky import ROWS_AT_ONCE, cell, factorise, invert, matrix_size, products
from .._numba.compiled import integer_at, integers_at, kernel, matrix_at, vector_at
from .._numba.lanes import WIDTH, aligned, gather, inner, load, padded, root, scatter, spread, store
from ..arrays import Floats, Integers
from ..kernels.posterior import likelihood_routine
from . import radial
from .gaps import Room, make_room, pull_expectation
from .recursion import History, has_gap, long_run, pull_products, pull_steps, run
from .weights import FALLS, LONG_RUN, NEWS, find_weights, pull_weights, row_at

COUNT, ASYMMETRIC, LAW, K0E, K1E, BLUR, SMOOTHING = range(7)
# The lanes of `day`, which holds a figure for each day of a block.
_SEEN, _DISTANCE, _DETERMINANT, _WEIGHT = range(0, 4 * WIDTH, WIDTH)


@inner()
def _factorise_block(
    z: Floats, first: int, q: Floats, lower: Floats, series: Floats, day: Floats
) -> None:
    """Factorise eight days' correlations. An unseen series gets a row of the identity.

    `series` gets three vectors: the factor's reciprocals, 1 / sqrt(Q[i, i]), and z.
    """
    n, size = z.shape[1], row_at(z.shape[1])
    count = spread(0.0)
    for i in range(n):
        for lane in range(WIDTH):
            seen = first + lane < len(z) and not math.isnan(z[first + lane, i])
            series[cell(n, 1, i) + lane] = seen
            series[cell(n, 2, i) + lane] = z[first + lane, i] if seen else 0.0
    for i in range(n):
        at, mask = first * size + row_at(i), load(series, cell(n, 1, i))
        scale = mask / root(gather(q, at + i, size) + (1.0 - mask))
        count += mask
        store(series, cell(n, 1, i), scale)
        for j in range(i):
            store(
                lower, cell(n, i, j), gather(q, at + j, size) * scale * load(series, cell(n, 1, j))
            )
        store(lower, cell(n, i, i), spread(1.0))
        store(lower, cell(n, n, i), load(series, cell(n, 2, i)))
    factorise(n, n + 1, lower, series)
    distance, determinant = spread(0.0), spread(1.0)
    for i in range(n):
        distance += load(lower, cell(n, n, i)) * load(lower, cell(n, n, i))
        determinant *= load(lower, cell(n, i, i))
    store(day, _SEEN, count)
    store(day, _DISTANCE, distance)
    store(day, _DETERMINANT, determinant)


@inner()
def _score_block(
    table: Integers, nu: float, constants: Floats, first: int, day: Floats, terms: Floats
) -> float:
    """Fill eight days' terms and weights, and give the slope of their sum in nu."""
    law, blur, nu_bar = integer_at(table, LAW), vector_at(table, BLUR), 0.0
    for lane in range(min(WIDTH, len(terms) - first)):
        k, distance = int(day[_SEEN + lane]), day[_DISTANCE + lane]
        value, weight = -distance / 2, 1.0
        if law == radial.STUDENT:
            value, weight, slope = radial.student(nu, k, distance)
            nu_bar += slope + constants[k, 1]
        elif law == radial.LAPLACE and k:
            distance += blur[first + lane] if len(blur) else 0.0
            value, weight = radial.laplace(
                integer_at(table, K0E), integer_at(table, K1E), k, distance
            )
            weight *= distance / (distance + vector_at(table, SMOOTHING)[0] ** 2 + 1e-300)
        terms[first + lane] = value + constants[k, 0] - math.log(day[_DETERMINANT + lane])
        day[_WEIGHT + lane] = weight
    return nu_bar


@inner()
def _slopes_block(
    n: int, lower: Floats, upper: Floats, series: Floats, day: Floats, z_bar: Floats, q_bar: Floats
) -> None:
    """Fill the slopes of eight days' terms in their own z and their own Q, day after day."""
    invert(n, lower, series, upper)
    for i in range(0, n, ROWS_AT_ONCE):  # R⁻¹z takes the place of the reciprocals
        sums = products(n, lower, n, upper, i, i, n)
        for k in range(min(ROWS_AT_ONCE, n - i)):
            store(series, cell(n, 0, i + k), sums[k])
    for i in range(0, n, ROWS_AT_ONCE):
        for j in range(min(i + ROWS_AT_ONCE, n)):
            inverse = products(n, upper, j, upper, i, max(i, j), n)
            pull = load(day, _WEIGHT) * load(series, cell(n, 0, j))
            for k in range(ROWS_AT_ONCE):
                if j <= i + k < n:
                    bar = pull * load(series, cell(n, 0, i + k)) - inverse[k]
                    if j == i + k:
                        scatter(z_bar, j, n, 0.0 - pull)
                        bar = 0.5 * (1.0 + bar - pull * load(series, cell(n, 2, j)))
                    bar *= load(series, cell(n, 1, i + k)) * load(series, cell(n, 1, j))
                    scatter(q_bar, row_at(i + k) + j, row_at(n), bar)


@inner()
def _pull_block(
    weights: Floats,
    asymmetric: int,
    z: Floats,
    history: History,
    first: int,
    q_bar: Floats,
    scratch: Floats,
    weights_bar: Floats,
    z_bar: Floats,
    room: Room,
) -> None:
    """Pull back through eight days of the recursion. The ninth row of `q_bar` is the next day's."""
    q, filled, falls, memos, memo_at = history
    n = z.shape[1]
    size, width = row_at(n), padded(n)
    filled_bar, falls_bar = scratch[: len(scratch) // 2], scratch[len(scratch) // 2 :]
    end = min(first + WIDTH, len(z))
    while end > first:
        t = end - 1
        while t > first and not has_gap(history, t):
            t -= 1
        own_bar, next_bar = q_bar[(t - first) * size :], q_bar[(t + 1 - first) * size :]
        pull_steps(n, weights, history, t, end, own_bar, weights_bar)
        for kind in range(NEWS, FALLS + asymmetric):
            x, x_bar = (filled, filled_bar) if kind == NEWS else (falls, falls_bar)
            for at in range(0, (end - t) * width, WIDTH):
                store(x_bar, at, spread(0.0))
            weight, bar = weights[kind * size :], weights_bar[kind * size :]
            pull_products(n, end - t, weight, x[t * width :], next_bar, bar, x_bar)
        if has_gap(history, t):
            pull_expectation(
                weights,
                asymmetric,
                z[t],
                q[t * size :],
                memos[memo_at[t] : memo_at[t + 1]],
                filled[t * width :],
                next_bar,
                filled_bar,
                falls_bar,
                weights_bar,
                own_bar,
                room,
            )
        for k in range(end - t):
            for i in range(n):
                value, at = z[t + k, i], k * width + i
                slope = z_bar[t + k, i] + filled_bar[at] + falls_bar[at] * (value < 0)
                z_bar[t + k, i] = 0.0 if math.isnan(value) else slope
        end = t
    for at in range(0, size, WIDTH):
        store(q_bar, WIDTH * size + at, load(q_bar, at))


@kernel
def log_density(
    theta: Floats, table: Integers, z: Floats, terms: Floats, z_bar: Floats, theta_bar: Floats
) -> float:
    """Give the log density of z, and fill `terms` with each day's part.

    Unless `theta_bar` is empty, add the gradient to it, and fill `z_bar`, with 0 at a gap.
    """
    days, n = z.shape
    law, asymmetric, size = integer_at(table, LAW), integer_at(table, ASYMMETRIC), row_at(n)
    shape, skip = (n, integer_at(table, COUNT), asymmetric), int(law == radial.STUDENT)
    weights, constants = find_weights(theta[skip:], shape), radial.constants(law, theta[0], n)
    history = run(weights, asymmetric, long_run(weights, n), z)

    lower, upper = aligned(matrix_size(n)), aligned(matrix_size(n))
    series, day, scratch = (
        aligned(cell(n, 3, 0)),
        aligned(4 * WIDTH),
        aligned(2 * WIDTH * (padded(n) + WIDTH)),
    )
    q_bar, weights_bar = aligned((WIDTH + 1) * size), aligned(len(weights))
    block_bar, room, nu_bar = np.empty(WIDTH * n), make_room(n), 0.0
    for first in range(padded(days) - WIDTH, -1, -WIDTH):
        _factorise_block(z, first, history[0], lower, series, day)
        nu_bar += _score_block(table, theta[0], constants, first, day, terms)
        if len(theta_bar):
            _slopes_block(n, lower, upper, series, day, block_bar, q_bar)
            for lane in range(min(WIDTH, days - first)):
                for i in range(n):
                    z_bar[first + lane, i] = block_bar[lane * n + i]
            _pull_block(
                weights, asymmetric, z, history, first, q_bar, scratch, weights_bar, z_bar, room
            )
    if len(theta_bar):
        for at in range(size):
            weights_bar[LONG_RUN * size + at] = q_bar[at]
        pull_weights(theta[skip:], shape, weights, weights_bar, theta_bar[skip:])
        theta_bar[0] += nu_bar
    total = 0.0
    for t in range(days):
        total += terms[t]
    return total


@likelihood_routine
def log_likelihood(theta: Floats, table: Integers, terms: Floats, gradient: Floats) -> float:
    """The log-likelihood at fixed z. This table holds that of `log_density`, and z."""
    z = matrix_at(table, 1)
    terms = terms if len(terms) else np.empty(len(z))
    return log_density(theta, integers_at(table, 0), z, terms, np.empty(z.shape), gradient)
