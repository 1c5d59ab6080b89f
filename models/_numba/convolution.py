"""Weighted sums over a long past, such as FIEGARCH's thousand lags, inside a loop over days.

What the days before a block add to each day in it is known when the block starts, and summing that
for all of its days together is several times faster than a sum for each.
"""

import numpy as np

from ..arrays import Floats
from .compiled import kernel
from .lanes import WIDTH, inner, load, repeat, spread, store

BLOCK = 4 * WIDTH


@kernel
def between_zeros(values: Floats) -> Floats:
    """Put a block of zeros on either side."""
    padded = np.zeros(len(values) + 2 * BLOCK)
    for k in range(len(values)):
        padded[BLOCK + k] = values[k]
    return padded


@inner()
def _correlate(
    a: Floats, at: int, step: int, count: int, b: Floats, b_at: int, out: Floats
) -> None:
    """Fill the block ``out[j] = sum(a[at + step * i] * b[b_at + i + j] for i in range(count))``."""
    first = second = third = fourth = spread(0.0)
    # Terms that lie WIDTH apart share three of their four loads.
    for start in range(min(WIDTH, count)):
        x = load(b, b_at + start)
        y = load(b, b_at + start + WIDTH)
        z = load(b, b_at + start + 2 * WIDTH)
        for i in range(start, count, WIDTH):
            weight = repeat(a, at + step * i)
            new = load(b, b_at + i + 3 * WIDTH)
            first = first + weight * x
            second = second + weight * y
            third = third + weight * z
            fourth = fourth + weight * new
            x = y
            y = z
            z = new
    store(out, 0, first)
    store(out, WIDTH, second)
    store(out, 2 * WIDTH, third)
    store(out, 3 * WIDTH, fourth)


@inner(inline=True)
def recall(padded: Floats, values: Floats, at: int, step: int, done: int, sums: Floats) -> float:
    """Give ``sum(weights[k] * values[at + step * k] for k in range(done + 1))``.

    `padded` is the weights `between_zeros`. Call this for each day in turn, with `done` counting
    the earlier days: the block `sums` carries the work from one call to the next.
    """
    place = done % BLOCK
    if place == 0:
        lags = len(padded) - 2 * BLOCK - 1
        _correlate(values, at + step, step, min(done, lags), padded, BLOCK + 1, sums)
    for j in range(0, BLOCK, WIDTH):
        store(sums, j, load(sums, j) + values[at] * load(padded, BLOCK + j - place))
    return float(sums[place])


@kernel
def add_weights_gradient(values: Floats, recalled_bar: Floats, weights_bar: Floats) -> None:
    """Add the gradient in the weights, from that in what was recalled on each day."""
    padded = between_zeros(recalled_bar)
    sums = np.empty(BLOCK)
    for lag in range(0, min(len(weights_bar), len(values)), BLOCK):
        _correlate(values, 0, 1, len(values) - lag, padded, BLOCK + lag, sums)
        for j in range(min(BLOCK, len(weights_bar) - lag)):
            weights_bar[lag + j] += sums[j]


@kernel
def recall_paths(weights: Floats, past: Floats, coming: Floats, day: int, out: Floats) -> None:
    """Fill the sum of each path. `coming`, by day and path, follows the `past` that they share."""
    shared = 0.0
    for k in range(day + 1, min(len(weights), len(past) + day + 1)):
        shared += weights[k] * past[len(past) + day - k]
    for path in range(len(out)):
        out[path] = shared
    for k in range(min(day + 1, len(weights))):
        for path in range(len(out)):
            out[path] += weights[k] * coming[day - k, path]
