"""The log density of standardised returns under a constant or dynamic correlation.

`z` runs over days and series, with NaN at a gap, where the law is that of the series seen.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numba.cholesky import ROWS_AT_ONCE, cell, factorise, invert, matrix_size, products
from .._numba.compiled import kernel
from .._numba.lanes import WIDTH, aligned, gather, inner, load, padded, root, scatter, spread, store
from .._pymc.ops import LogDensity
from ..arrays import Floats, Matrix, Vector
from . import radial
from .gaps import Room, make_room, pull_expectation
from .recursion import History, has_gap, long_run, pull_products, pull_steps, run
from .weights import (
    FALLS,
    LONG_RUN,
    NEWS,
    Correlations,
    find_weights,
    is_corrected,
    pull_weights,
    row_at,
)

# The lanes of `day`, which holds a figure for each day of a block.
SEEN, DISTANCE, DETERMINANT, WEIGHT, NU_SLOPE = range(0, 5 * WIDTH, WIDTH)


class Radial(NamedTuple):
    """Which of `radial.LAWS` it is, and the addresses of SciPy's Bessel functions."""

    law: int
    k0e: int
    k1e: int


@inner()
def factorise_block(
    z: Floats, first: int, q: Floats, lower: Floats, series: Floats, day: Floats
) -> None:
    """Factorise eight days' correlations. An unseen series gets a row of the identity.

    `series` gets three vectors: the factor's reciprocals, 1 / sqrt(Q[i, i]), and z.
    """
    n = z.shape[1]
    size = row_at(z.shape[1])
    count = spread(0.0)
    for i in range(n):
        for lane in range(WIDTH):
            seen = first + lane < len(z) and not math.isnan(z[first + lane, i])
            series[cell(n, 1, i) + lane] = seen
            series[cell(n, 2, i) + lane] = z[first + lane, i] if seen else 0.0
    for i in range(n):
        at = first * size + row_at(i)
        mask = load(series, cell(n, 1, i))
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
    distance = spread(0.0)
    determinant = spread(1.0)
    for i in range(n):
        distance += load(lower, cell(n, n, i)) * load(lower, cell(n, n, i))
        determinant *= load(lower, cell(n, i, i))
    store(day, SEEN, count)
    store(day, DISTANCE, distance)
    store(day, DETERMINANT, determinant)


@inner()
def _score_block(
    kind: Radial,
    nu: float,
    blur: Floats,
    smoothing: float,
    constants: Floats,
    first: int,
    day: Floats,
    terms: Floats,
) -> None:
    """Fill eight days' terms, their weights and their slopes in nu."""
    law = kind.law
    store(day, NU_SLOPE, spread(0.0))
    for lane in range(min(WIDTH, len(terms) - first)):
        k = int(day[SEEN + lane])
        distance = day[DISTANCE + lane]
        value = -distance / 2
        weight = 1.0
        if law == radial.STUDENT:
            value, weight, slope = radial.student(nu, k, distance)
            day[NU_SLOPE + lane] = slope + constants[k, 1]
        elif law == radial.LAPLACE and k:
            distance += blur[first + lane] if len(blur) else 0.0
            value, weight = radial.laplace(kind.k0e, kind.k1e, k, distance)
            weight *= distance / (distance + smoothing**2 + 1e-300)
        terms[first + lane] = value + constants[k, 0] - math.log(day[DETERMINANT + lane])
        day[WEIGHT + lane] = weight


@inner()
def slopes_block(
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
            pull = load(day, WEIGHT) * load(series, cell(n, 0, j))
            for k in range(ROWS_AT_ONCE):
                if j <= i + k < n:
                    bar = pull * load(series, cell(n, 0, i + k)) - inverse[k]
                    if j == i + k:
                        scatter(z_bar, j, n, 0.0 - pull)
                        bar = 0.5 * (1.0 + bar - pull * load(series, cell(n, 2, j)))
                    bar *= load(series, cell(n, 1, i + k)) * load(series, cell(n, 1, j))
                    scatter(q_bar, row_at(i + k) + j, row_at(n), bar)


@inner()
def pull_block(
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
    size = row_at(n)
    width = padded(n)
    filled_bar = scratch[: len(scratch) // 2]
    falls_bar = scratch[len(scratch) // 2 :]
    end = min(first + WIDTH, len(z))
    corrected = is_corrected(weights, n)
    while end > first:
        t = end - 1
        while t > first and not (corrected or has_gap(history, t)):
            t -= 1
        own_bar = q_bar[(t - first) * size :]
        next_bar = q_bar[(t + 1 - first) * size :]
        pull_steps(n, weights, history, t, end, own_bar, weights_bar)
        for kind in range(NEWS, FALLS + asymmetric):
            x, x_bar = (filled, filled_bar) if kind == NEWS else (falls, falls_bar)
            for at in range(0, (end - t) * width, WIDTH):
                store(x_bar, at, spread(0.0))
            weight = weights[kind * size :]
            bar = weights_bar[kind * size :]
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
                value = z[t + k, i]
                at = k * width + i
                slope = filled_bar[at] + falls_bar[at] * (value < 0)
                if corrected and not math.isnan(value):
                    stretch = math.sqrt(q[t * size + row_at(i) + i])
                    own_bar[row_at(i) + i] += slope * value / (2 * stretch)
                    slope *= stretch
                z_bar[t + k, i] = 0.0 if math.isnan(value) else z_bar[t + k, i] + slope
        end = t
    for at in range(0, size, WIDTH):
        store(q_bar, WIDTH * size + at, load(q_bar, at))


@kernel
def pull_start(
    c: Correlations, weights: Floats, q_bar: Floats, weights_bar: Floats, with_gradient: int
) -> Correlations:
    """The gradient of the parameters, from those of the weights and of the first day's Q."""
    zeros = np.zeros_like
    size = row_at(len(c.matrix))
    c_bar = Correlations(zeros(c.a), zeros(c.g), zeros(c.b), zeros(c.matrix), zeros(c.corrected))
    if with_gradient:
        for at in range(size):
            weights_bar[LONG_RUN * size + at] = q_bar[at]
        pull_weights(c, weights, weights_bar, c_bar)
    return c_bar


@kernel
def weighted_density(
    z: Floats,
    c: Correlations,
    nu: Floats,
    kind: Radial,
    blur: Floats,
    smoothing: float,
    day_weights: Floats,
    with_gradient: int,
) -> tuple[Floats, Floats, Correlations, Floats]:
    """As `log_density`, but the gradient is of a weighted sum, unless `day_weights` is empty."""
    (days, n) = z.shape
    df = nu[0] if len(nu) else 0.0
    terms = np.empty(days)
    z_bar = np.empty((days, n))
    asymmetric = min(len(c.g), 1)
    size = row_at(n)
    weights = find_weights(c)
    constants = radial.constants(kind.law, df, n)
    history = run(weights, asymmetric, long_run(weights, n), z)

    lower = aligned(matrix_size(n))
    upper = aligned(matrix_size(n))
    series = aligned(cell(n, 3, 0))
    day = aligned(NU_SLOPE + WIDTH)
    scratch = aligned(2 * WIDTH * (padded(n) + WIDTH))
    q_bar = aligned((WIDTH + 1) * size)
    weights_bar = aligned(len(weights))
    block_bar = np.empty(WIDTH * n)
    room = make_room(n)
    nu_bar = 0.0
    for first in range(padded(days) - WIDTH, -1, -WIDTH):
        factorise_block(z, first, history[0], lower, series, day)
        _score_block(kind, df, blur, smoothing, constants, first, day, terms)
        if with_gradient:
            slopes_block(n, lower, upper, series, day, block_bar, q_bar)
            for lane in range(min(WIDTH, days - first)):
                weight = day_weights[first + lane] if len(day_weights) else 1.0
                nu_bar += weight * day[NU_SLOPE + lane]
                for i in range(n):
                    z_bar[first + lane, i] = weight * block_bar[lane * n + i]
                for at in range(lane * size, (lane + 1) * size if weight != 1 else 0, WIDTH):
                    store(q_bar, at, weight * load(q_bar, at))
            pull_block(
                weights, asymmetric, z, history, first, q_bar, scratch, weights_bar, z_bar, room
            )
    c_bar = pull_start(c, weights, q_bar, weights_bar, with_gradient)
    for t in range(days):
        terms[t] = -math.inf if math.isnan(terms[t]) else terms[t]
    return terms, z_bar, c_bar, np.full(len(nu), nu_bar)


@LogDensity
@kernel
def log_density(
    z: Matrix,
    c: Correlations,
    nu: Vector,
    kind: Radial,
    blur: Vector,
    smoothing: float,
    with_gradient: int,
) -> tuple[Vector, Matrix, Correlations, Vector]:
    """The log density of each day. The gradient in z is 0 at a gap; `nu` is empty but for t."""
    return weighted_density(z, c, nu, kind, blur, smoothing, np.empty(0), with_gradient)
