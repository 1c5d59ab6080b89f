"""The DCC recursion for Q: its filter, its reverse-mode gradient, and its simulation.

`z` runs over days and series, with NaN at a gap. The module `weights` describes the weights and
how a symmetric matrix is stored. A name that ends in `_bar` is a gradient.
"""

import math

import numpy as np

from .._numba.cholesky import cell, factorise, matrix_size
from .._numba.compiled import inlined, kernel
from .._numba.lanes import (
    WIDTH,
    Lanes,
    aligned,
    gather,
    inner,
    load,
    negative_part,
    padded,
    repeat,
    root,
    scatter,
    spread,
    store,
    total,
    uninitialised,
)
from ..arrays import Floats, Integers
from .gaps import Room, expect, make_room
from .weights import FALLS, LONG_RUN, MEMORY, NEWS, is_corrected, row_at

# Q, z and min(z, 0) by day, flat, the last two with expectations at the gaps; the memos of the
# days with gaps; and the row at which each day's memo starts. Days are padded to whole lanes.
History = tuple[Floats, Floats, Floats, Floats, Integers]
_IDENTITY = np.eye(WIDTH)


@inner(inline=True)
def _next(
    intercept: Lanes, a: Lanes, g: Lanes, b: Lanes, news: Lanes, falls: Lanes, q: Lanes
) -> Lanes:
    return intercept + a * news + g * falls + b * q


@inner(inline=True)
def has_gap(history: History, t: int) -> bool:
    """Whether any series is missing on day t."""
    return history[4][t + 1] > history[4][t]


@inner()
def _steps(n: int, weights: Floats, history: History, first: int, end: int, extra: Floats) -> None:
    """Update Q over a block of days. `extra` is added in the first step, and then zeroed.

    The days are the innermost loop, so that an entry's weights stay in registers.
    """
    q, filled, falls = history[:3]
    size = row_at(n)
    width = padded(n)
    at = 0
    for i in range(n):
        for j in range(0, i + 1, WIDTH):
            a = load(weights, NEWS * size + at)
            g = load(weights, FALLS * size + at)
            b = load(weights, MEMORY * size + at)
            value = load(q, first * size + at)
            intercept = load(weights, at) + load(extra, at)
            for t in range(first, end):
                news = repeat(filled, t * width + i) * load(filled, t * width + j)
                both = repeat(falls, t * width + i) * load(falls, t * width + j)
                value = _next(intercept, a, g, b, news, both, value)
                intercept = load(weights, at)
                store(q, (t + 1) * size + at, value)
            store(extra, at, spread(0.0))
            at += WIDTH


@inner()
def _filter(
    weights: Floats, asymmetric: int, z: Floats, history: History, extra: Floats, room: Room
) -> None:
    q, filled, falls, memos, memo_at = history
    n = z.shape[1]
    first = 0
    corrected = is_corrected(weights, n)
    while first < len(z):
        for i in range(n if corrected else 0):  # every day is then a block of its own
            stretch = math.sqrt(q[first * row_at(n) + row_at(i) + i])
            filled[first * padded(n) + i] *= stretch
            falls[first * padded(n) + i] *= stretch
        if has_gap(history, first):  # such a day needs its whole Q, so it starts a block
            day = first * padded(n)
            memo = memos[memo_at[first] : memo_at[first + 1]]
            now = q[first * row_at(n) :]
            expect(weights, asymmetric, z[first], now, memo, filled[day:], falls[day:], extra, room)
        end = first + 1
        while end < min(first + WIDTH, len(z)) and not (corrected or has_gap(history, end)):
            end += 1
        _steps(n, weights, history, first, end, extra)
        first = end


@kernel
def run(weights: Floats, asymmetric: int, first: Floats, z: Floats) -> History:
    """Filter from the matrix `first` to the day after the last."""
    days, n = z.shape
    size = row_at(n)
    width = padded(n)
    q = uninitialised((padded(days) + 1) * size)  # the filter fills all but the padding
    for k in range((days + 1) * size, len(q)):
        q[k] = 0.0
    filled = aligned(padded(days) * width)
    falls = aligned(padded(days) * width)
    memo_at = np.zeros(days + 1, np.int64)
    for t in range(days):
        unseen = 0
        for i in range(n):
            if math.isnan(z[t, i]):
                unseen += 1
            else:
                filled[t * width + i], falls[t * width + i] = z[t, i], min(z[t, i], 0.0)
        memo_at[t + 1] = memo_at[t] + unseen + (unseen > 0)
    memos = np.empty((memo_at[days], n))
    for k in range(size):
        q[k] = first[k]
    history = q, filled, falls, memos, memo_at
    _filter(weights, asymmetric, z, history, aligned(size), make_room(n))
    return history


@inner(inline=True)
def _add(array: Floats, at: int, lanes: Lanes) -> None:
    store(array, at, load(array, at) + lanes)


@inner()
def pull_steps(
    n: int,
    weights: Floats,
    history: History,
    first: int,
    end: int,
    q_bar: Floats,
    weights_bar: Floats,
) -> None:
    """Backpropagate through the intercept and b * Q over the days from `first` to `end` - 1.

    `q_bar` has a row for each day from `first`, and then the total gradient of Q on day `end`.
    """
    q = history[0]
    size = row_at(n)
    for at in range(0, size, WIDTH):
        b = load(weights, MEMORY * size + at)
        bar = load(q_bar, (end - first) * size + at)
        intercept_bar = b_bar = spread(0.0)
        for k in range(end - first - 1, -1, -1):
            intercept_bar += bar
            b_bar += bar * load(q, (first + k) * size + at)
            bar = b * bar + load(q_bar, k * size + at)
            store(q_bar, k * size + at, bar)
        _add(weights_bar, at, intercept_bar)
        _add(weights_bar, MEMORY * size + at, b_bar)


@inner()
def pull_products(
    n: int, days: int, weight: Floats, x: Floats, next_bar: Floats, bar: Floats, x_bar: Floats
) -> None:
    """Backpropagate from the next Q to the weight of xx' (into `bar`) and to x (into `x_bar`).

    `x_bar` has a row for each of up to eight days, and then zeroed `Lanes` for each.
    """
    size = row_at(n)
    width = padded(n)
    at = 0
    for i in range(n):
        for j in range(0, i + 1, WIDTH):
            factor = load(weight, at)
            factor_bar = spread(0.0)
            for t in range(days):
                product_bar = load(next_bar, t * size + at)
                others = load(x, t * width + j)
                own = product_bar * repeat(x, t * width + i)
                factor_bar += own * others
                _add(x_bar, t * width + j, factor * own)
                _add(x_bar, WIDTH * (width + t), factor * product_bar * others)
            _add(bar, at, factor_bar)
            at += WIDTH
        for t in range(days):
            own = total(load(x_bar, WIDTH * (width + t)))
            _add(x_bar, t * width + i - i % WIDTH, own * load(_IDENTITY, i % WIDTH * WIDTH))
            store(x_bar, WIDTH * (width + t), spread(0.0))


@kernel
def advance(weights: Floats, asymmetric: int, state: Floats, z: Floats) -> None:
    """Advance each draw's Q through its days of z, in place."""
    for draw in range(len(state)):
        q = run(weights[draw], asymmetric, state[draw], z[draw])[0]
        for k in range(state.shape[1]):
            state[draw, k] = q[z.shape[1] * state.shape[1] + k]


@kernel
def to_correlation(state: Floats, out: Floats) -> None:
    """Scale each draw's Q to a full matrix with a unit diagonal."""
    scale = np.empty(out.shape[1])
    for draw in range(len(state)):
        for i in range(len(scale)):
            scale[i] = 1 / math.sqrt(state[draw, row_at(i) + i])
            out[draw, i, i] = 1.0
            for j in range(i):
                out[draw, i, j] = out[draw, j, i] = state[draw, row_at(i) + j] * scale[i] * scale[j]


@inner()
def _skew(lean: Floats, drift: Lanes, q: Floats, lower: Floats, shocks: Floats, y: Floats) -> None:
    """Change spherical shocks so that the factor L of R turns them into the law of `skewed`.

    With y = L⁻¹b, they shrink along y by as much as the drift along y adds to their variance.
    """
    n = len(lean)
    square = spread(1.0)
    along = spread(0.0)
    for i in range(n):
        rest = repeat(lean, i) * root(load(q, cell(n, i, i)))
        for j in range(i):
            rest -= load(lower, cell(n, i, j)) * load(y, j * WIDTH)
        rest /= load(lower, cell(n, i, i))
        store(y, i * WIDTH, rest)
        square += rest * rest
        along += rest * load(shocks, i * WIDTH)
    move = drift / root(square) - along / (square + root(square))
    for i in range(n):
        _add(shocks, i * WIDTH, move * load(y, i * WIDTH))


@inner(inline=True)
def start_paths(n: int, first: Floats, q: Floats) -> None:
    """Give each of eight paths the matrix `first`."""
    for i in range(n):
        for j in range(i + 1):
            store(q, cell(n, i, j), repeat(first, row_at(i) + j))


@inner(inline=True)
def correlate(n: int, q: Floats, lower: Floats, spherical: Floats, z: Floats) -> None:
    """Fill eight paths' z from spherical shocks, where `lower` is the factor of Q."""
    for i in range(n):
        own = spread(0.0)
        for j in range(i + 1):
            own += load(lower, cell(n, i, j)) * load(spherical, j * WIDTH)
        store(z, i * WIDTH, own / root(load(q, cell(n, i, i))))


@inner(inline=True)
def step_paths(n: int, weights: Floats, z: Floats, q: Floats) -> None:
    """Move eight paths' Q on by a day, in place. It may overwrite z."""
    size = row_at(n)
    for i in range(n if is_corrected(weights, n) else 0):
        store(z, i * WIDTH, load(z, i * WIDTH) * root(load(q, cell(n, i, i))))
    for i in range(n):
        own = load(z, i * WIDTH)
        for j in range(i + 1):
            at = row_at(i) + j
            other = load(z, j * WIDTH)
            value = _next(
                repeat(weights, at),
                repeat(weights, NEWS * size + at),
                repeat(weights, FALLS * size + at),
                repeat(weights, MEMORY * size + at),
                own * other,
                negative_part(own) * negative_part(other),
                load(q, cell(n, i, j)),
            )
            store(q, cell(n, i, j), value)


@kernel
def simulate(weights: Floats, first: Floats, shocks: Floats, lean: Floats, drifts: Floats) -> None:
    """Correlate spherical shocks, by series, path and day, in place, from the matrix `first`.

    `lean` is empty but for a skewed law, whose `drifts` are sqrt(shape) (W - 1) by path and day.
    """
    (n, paths, horizon) = shocks.shape
    path = 0
    q = aligned(matrix_size(n))
    lower = aligned(matrix_size(n))
    spherical = aligned(n * WIDTH)
    z = aligned(n * WIDTH)
    reciprocals = aligned(n * WIDTH)
    while path < paths:
        whole = path + WIDTH <= paths
        stride = horizon if whole else 0  # a path left over fills every lane
        start_paths(n, first, q)
        for today in range(path * horizon, (path + 1) * horizon):
            for i in range(n):
                store(spherical, i * WIDTH, gather(shocks, i * paths * horizon + today, stride))
                for j in range(i + 1):
                    store(lower, cell(n, i, j), load(q, cell(n, i, j)))
            factorise(n, n, lower, reciprocals)
            if len(lean):
                _skew(lean, gather(drifts, today, stride), q, lower, spherical, z)
            correlate(n, q, lower, spherical, z)
            for i in range(n):
                scatter(shocks, i * paths * horizon + today, stride, load(z, i * WIDTH))
            step_paths(n, weights, z, q)
        path += WIDTH if whole else 1


@inlined
def long_run(weights: Floats, n: int) -> Floats:
    """The long-run matrix, at which the recursion starts."""
    return weights[LONG_RUN * row_at(n) :]
