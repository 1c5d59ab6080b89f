"""The correlation recursion: filtered through a sample, pulled back, and simulated.

`z` runs over days and series, with NaN at a gap. `correlation_weights` describes the weights and
how a symmetric matrix is kept.
"""

import math

import numpy as np

from .cholesky import cell, factorise, matrix_size
from .compiled import Floats, Integers, inlined, kernel
from .correlation_gaps import expect
from .correlation_weights import FALLS, LONG_RUN, MEMORY, NEWS, row_at
from .lanes import (
    WIDTH,
    Lanes,
    aligned,
    gather,
    load,
    negative_part,
    padded,
    root,
    scatter,
    spread,
    store,
    total,
)

# Q, z and min(z, 0) by day, flat, the last two with expectations at the gaps; the memos of the
# days with gaps; and the row at which each day's memo starts. Days are padded to whole lanes.
History = tuple[Floats, Floats, Floats, Floats, Integers]


@inlined
def _next(
    intercept: Lanes, a: Lanes, g: Lanes, b: Lanes, news: Lanes, falls: Lanes, q: Lanes
) -> Lanes:
    return intercept + a * news + g * falls + b * q


@kernel
def run(weights: Floats, asymmetric: int, first: Floats, z: Floats) -> History:
    """Filter from the matrix `first` to the day after the last."""
    days, n = z.shape
    size, width = row_at(n), padded(n)
    q = aligned((padded(days) + 1) * size)
    filled, falls = aligned(padded(days) * width), aligned(padded(days) * width)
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
    for t in range(days):
        day, now, later = t * width, t * size, (t + 1) * size
        if memo_at[t + 1] > memo_at[t]:
            memo = memos[memo_at[t] : memo_at[t + 1]]
            expect(weights, asymmetric, z[t], q[now:], memo, filled[day:], falls[day:], q[later:])
        at = 0
        for i in range(n):
            for j in range(0, i + 1, WIDTH):
                value = _next(
                    load(weights, at) + load(q, later + at),
                    load(weights, NEWS * size + at),
                    load(weights, FALLS * size + at),
                    load(weights, MEMORY * size + at),
                    filled[day + i] * load(filled, day + j),
                    falls[day + i] * load(falls, day + j),
                    load(q, now + at),
                )
                store(q, later + at, value)
                at += WIDTH
    return q, filled, falls, memos, memo_at


@inlined
def _add(array: Floats, at: int, lanes: Lanes) -> None:
    store(array, at, load(array, at) + lanes)


@inlined
def pull_products(
    n: int,
    weights: Floats,
    kind: int,
    x: Floats,
    day: int,
    following_bar: Floats,
    weights_bar: Floats,
    x_bar: Floats,
) -> None:
    """Pull the gradient of the next Q back to the weights of xx', and add that of x to `x_bar`."""
    at = 0
    for i in range(n):
        own, place = spread(0.0), kind * row_at(n)
        for j in range(0, i + 1, WIDTH):
            bar, others = load(following_bar, at), load(x, day + j)
            _add(weights_bar, place + at, bar * x[day + i] * others)
            bar *= load(weights, place + at)
            _add(x_bar, j, bar * x[day + i])
            own += bar * others
            at += WIDTH
        x_bar[padded(n) + i] = total(own)  # kept apart, or the next load would wait for it
    for i in range(n):
        x_bar[i] += x_bar[padded(n) + i]


@inlined
def pull_memory(
    n: int,
    weights: Floats,
    q: Floats,
    now: int,
    following_bar: Floats,
    weights_bar: Floats,
    q_bar: Floats,
) -> None:
    """Pull the gradient of the next Q back to the intercept, to b, and to the Q at `now`."""
    size = row_at(n)
    for at in range(0, size, WIDTH):
        bar = load(following_bar, at)
        _add(weights_bar, at, bar)
        _add(weights_bar, MEMORY * size + at, bar * load(q, now + at))
        _add(q_bar, at, bar * load(weights, MEMORY * size + at))


@kernel
def advance(weights: Floats, asymmetric: int, state: Floats, z: Floats) -> None:
    """Move each draw's Q on over its days of z, in place."""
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
            scale[i], out[draw, i, i] = 1 / math.sqrt(state[draw, row_at(i) + i]), 1.0
            for j in range(i):
                out[draw, i, j] = out[draw, j, i] = state[draw, row_at(i) + j] * scale[i] * scale[j]


@kernel
def simulate(weights: Floats, first: Floats, shocks: Floats) -> None:
    """Correlate spherical shocks, by series, path and day, in place, from the matrix `first`."""
    n, paths, horizon = shocks.shape
    size, path = row_at(n), 0
    q, lower = aligned(matrix_size(n)), aligned(matrix_size(n))
    spherical, z, reciprocals = aligned(n * WIDTH), aligned(n * WIDTH), aligned(n * WIDTH)
    while path < paths:
        whole = path + WIDTH <= paths
        stride = horizon if whole else 0  # a path left over fills every lane
        for i in range(n):
            for j in range(i + 1):
                store(q, cell(n, i, j), spread(first[row_at(i) + j]))
                store(lower, cell(n, i, j), spread(first[row_at(i) + j]))
        for day in range(horizon):
            factorise(n, n, lower, reciprocals)
            for i in range(n):
                place, own = (i * paths + path) * horizon + day, spread(0.0)
                store(spherical, i * WIDTH, gather(shocks, place, stride))
                for j in range(i + 1):
                    own += load(lower, cell(n, i, j)) * load(spherical, j * WIDTH)
                own /= root(load(q, cell(n, i, i)))
                store(z, i * WIDTH, own)
                scatter(shocks, place, stride, own)
                for j in range(i + 1):
                    at, other = row_at(i) + j, load(z, j * WIDTH)
                    value = _next(
                        spread(weights[at]),
                        spread(weights[NEWS * size + at]),
                        spread(weights[FALLS * size + at]),
                        spread(weights[MEMORY * size + at]),
                        own * other,
                        negative_part(own) * negative_part(other),
                        load(q, cell(n, i, j)),
                    )
                    store(q, cell(n, i, j), value)
                    store(lower, cell(n, i, j), value)
        path += WIDTH if whole else 1


@inlined
def long_run(weights: Floats, n: int) -> Floats:
    """The matrix from which a sample starts."""
    return weights[LONG_RUN * row_at(n) :]
