"""Sums over FIEGARCH's thousand lags, for a block of days at a time.

What the days before a block add to each day in it is known when the block starts, and summing that
for all of its days together is several times faster than a sum for each.
"""

import numpy as np

from .._numba.compiled import kernel
from .._numba.lanes import WIDTH, inner, load, repeat, spread, store
from ..arrays import Floats

BLOCK = 4 * WIDTH


@kernel
def between_zeros(values: Floats, skipped: int) -> Floats:
    """Put a block of zeros on either side, and zeros in place of the first few values."""
    padded = np.zeros(len(values) + 2 * BLOCK)
    for k in range(skipped, len(values)):
        padded[BLOCK + k] = values[k]
    return padded


@inner()
def correlate(a: Floats, at: int, step: int, count: int, b: Floats, b_at: int, out: Floats) -> None:
    """Fill the block ``out[j] = sum(a[at + step * i] * b[b_at + i + j] for i in range(count))``."""
    first = second = third = fourth = spread(0.0)
    # Terms that lie WIDTH apart share three of their four loads.
    for start in range(min(WIDTH, count)):
        place = b_at + start
        x, y, z = load(b, place), load(b, place + WIDTH), load(b, place + 2 * WIDTH)
        for i in range(start, count, WIDTH):
            weight, new = repeat(a, at + step * i), load(b, b_at + i + 3 * WIDTH)
            first, second = first + weight * x, second + weight * y
            third, fourth = third + weight * z, fourth + weight * new
            x, y, z = y, z, new
    store(out, 0, first)
    store(out, WIDTH, second)
    store(out, 2 * WIDTH, third)
    store(out, 3 * WIDTH, fourth)


@inner(inline=True)
def pass_on(value: float, day: int, memory: Floats, sums: Floats) -> None:
    """Add what a day of the block gives to its later days. `memory` is `between_zeros`."""
    for j in range(0, BLOCK, WIDTH):
        store(sums, j, load(sums, j) + value * load(memory, BLOCK + j - day))
