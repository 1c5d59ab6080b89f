"""The normal inverse Gaussian log density of standardised returns, under a moving correlation R.

    z = sqrt(shape) * (W - 1) * s + sqrt(W) * N(0, R - ss'),   s = b / sqrt(1 + b'R⁻¹b)

W is inverse Gaussian with mean 1 and variance 1 / shape. Whatever the vector b, which is called
`lean` here, s'R⁻¹s is below 1, and so R - ss' is positive definite. A day's density depends on
z'R⁻¹z, z'R⁻¹b and b'R⁻¹b over the series seen, and on b'R⁻¹b over them all.
"""

import math

import numpy as np

from .._numba.bessel import k1_and_ratio
from .._numba.cholesky import cell, matrix_size
from .._numba.compiled import kernel
from .._numba.lanes import WIDTH, aligned, gather, inner, load, padded, scatter, spread, store
from .._pymc.ops import LogDensity
from ..arrays import Floats, Matrix, Vector
from .density import (
    DETERMINANT,
    DISTANCE,
    SEEN,
    WEIGHT,
    factorise_block,
    pull_block,
    pull_start,
    slopes_block,
)
from .gaps import make_room
from .recursion import long_run, run
from .weights import Correlations, find_weights, row_at

# Eight days' `lower`, `series` and `day` as in `density`, and two more vectors: b, and R⁻¹b.
Block = tuple[Floats, Floats, Floats, Floats]
# Further lanes of `day`: z'R⁻¹b and b'R⁻¹b, and the slopes of the day's term in them.
_CROSS, _SQUARE, _CROSS_BAR, _SQUARE_BAR, _LANES = range(4 * WIDTH, 9 * WIDTH, WIDTH)


@kernel
def _make_block(n: int) -> Block:
    return aligned(matrix_size(n)), aligned(cell(n, 3, 0)), aligned(_LANES), aligned(cell(n, 2, 0))


@inner()
def _solve(z: Floats, first: int, q: Floats, lean: Floats, block: Block) -> None:
    """Factorise eight days' correlations, and solve them for b, which is 0 where z is unseen."""
    n = len(lean)
    (lower, series, day, own) = block
    factorise_block(z, first, q, lower, series, day)
    cross = square = spread(0.0)
    for i in range(n):
        for lane in range(WIDTH):
            own[cell(n, 0, i) + lane] = lean[i] if series[cell(n, 1, i) + lane] else 0.0
        rest = load(own, cell(n, 0, i))
        for j in range(i):
            rest -= load(lower, cell(n, i, j)) * load(own, cell(n, 1, j))
        rest /= load(lower, cell(n, i, i))
        store(own, cell(n, 1, i), rest)
        cross += rest * load(lower, cell(n, n, i))
        square += rest * rest
    store(day, _CROSS, cross)
    store(day, _SQUARE, square)
    for i in range(n - 1, -1, -1):
        rest = load(own, cell(n, 1, i))
        for j in range(i + 1, n):
            rest -= load(lower, cell(n, j, i)) * load(own, cell(n, 1, j))
        store(own, cell(n, 1, i), rest / load(lower, cell(n, i, i)))


@inner(inline=True)
def _bessel(k: int, radius: float) -> tuple[float, float]:
    """exp(radius) times K of the order (k + 1) / 2, and the ratio of the order below to it."""
    order = 0.5
    scaled = math.sqrt(math.pi / (2 * radius))
    ratio = 1.0
    if k % 2:
        order = 1.0
        (scaled, ratio) = k1_and_ratio(radius)
    for step in range(k // 2):
        rise = ratio + 2 * (order + step) / radius
        scaled = scaled * rise
        ratio = 1 / rise
    return scaled, ratio


@inner()
def _score(shape: float, day: Floats, whole: Floats, terms: Floats) -> float:
    """Fill eight days' terms and their slopes, and give the slope of their sum in the shape.

    `whole` is the `day` of all the series. It is `day` itself where no series is missing.
    """
    root = math.sqrt(shape)
    shape_bar = 0.0
    for lane in range(min(WIDTH, len(terms))):
        k = int(day[SEEN + lane])
        shrink = 1 / math.sqrt(1 + whole[_SQUARE + lane])
        # The products with s.
        cross = shrink * day[_CROSS + lane]
        square = shrink**2 * day[_SQUARE + lane]
        stretch = 1 / (1 - square)
        along = cross + root * square
        # Given z, W has a density proportional to W**(-(k + 3) / 2) exp(-(chi / W + psi W) / 2).
        chi = shape * (1 + square) + day[DISTANCE + lane] + 2 * root * cross + stretch * along**2
        psi = shape * stretch
        radius = math.sqrt(chi * psi)
        scaled, ratio = _bessel(k, radius)
        terms[lane] = math.log(2 * math.sqrt(psi) * scaled / day[DETERMINANT + lane]) - radius
        terms[lane] += shape + root * stretch * along
        terms[lane] -= (k + 1) / 2 * math.log(2 * math.pi * radius / psi)

        chi_bar = -(radius * ratio + k + 1) / (2 * chi)
        psi_bar = (1 - radius * ratio) / (2 * psi)
        along_bar = stretch * (2 * chi_bar * along + root)
        stretch_bar = along * (chi_bar * along + root) + psi_bar * shape
        square_bar = chi_bar * shape + along_bar * root + stretch_bar * stretch**2
        cross_bar = 2 * root * chi_bar + along_bar
        root_bar = stretch * along + 2 * cross * chi_bar + along_bar * square
        shape_bar += 1 + chi_bar * (1 + square) + psi_bar * stretch + root_bar / (2 * root)
        day[WEIGHT + lane] = -2 * chi_bar
        day[_CROSS_BAR + lane] = shrink * cross_bar
        whole[_SQUARE_BAR + lane] = 0.0
        day[_SQUARE_BAR + lane] = shrink**2 * square_bar
        whole[_SQUARE_BAR + lane] -= shrink**2 * (square * square_bar + cross * cross_bar / 2)
    return shape_bar


@inner()
def _add_slopes(n: int, block: Block, z_bar: Floats, q_bar: Floats, lean_bar: Floats) -> None:
    """Add to what `slopes_block` gives the slopes that come through z'R⁻¹b and b'R⁻¹b."""
    _, series, day, own = block
    cross_bar = load(day, _CROSS_BAR)
    square_bar = load(day, _SQUARE_BAR)
    size = row_at(n)
    for i in range(n):
        b = load(own, cell(n, 0, i))
        solved = load(own, cell(n, 1, i))
        pull = cross_bar * load(series, cell(n, 0, i)) + square_bar * solved
        store(series, cell(n, 0, i), pull)  # in the place of R⁻¹z
        store(lean_bar, i * WIDTH, load(lean_bar, i * WIDTH) + pull + square_bar * solved)
        scatter(z_bar, i, n, gather(z_bar, i, n) + cross_bar * solved)
        for j in range(i + 1):
            bar = 0.0 - pull * load(own, cell(n, 1, j)) - solved * load(series, cell(n, 0, j))
            if j == i:
                unsolved = cross_bar * load(series, cell(n, 2, i)) + square_bar * b
                bar = 0.5 * (bar + pull * b + solved * unsolved)
            bar *= load(series, cell(n, 1, i)) * load(series, cell(n, 1, j))
            scatter(q_bar, row_at(i) + j, size, gather(q_bar, row_at(i) + j, size) + bar)


@LogDensity
@kernel
def skewed_log_density(
    z: Matrix, c: Correlations, shape: Vector, lean: Vector, with_gradient: int
) -> tuple[Vector, Matrix, Correlations, Vector, Vector]:
    """The log density of each day. The gradient in z is 0 at a gap; `shape` has one entry."""
    (days, n) = z.shape
    asymmetric = min(len(c.g), 1)
    weights = find_weights(c)
    history = run(weights, asymmetric, long_run(weights, n), z)
    q = history[0]
    memo_at = history[4]
    seen = _make_block(n)
    whole = _make_block(n)
    no_gaps = np.zeros(z.shape)
    terms = np.empty(days)
    z_bar = np.empty(z.shape)
    shape_bar = np.zeros(1)
    block_bar = np.empty(WIDTH * n)
    lean_bar = aligned(WIDTH * n)
    room = make_room(n)
    q_bar = aligned((WIDTH + 1) * row_at(n))
    weights_bar = aligned(len(weights))
    scratch = aligned(2 * WIDTH * (padded(n) + WIDTH))
    upper = aligned(matrix_size(n))
    for first in range(padded(days) - WIDTH, -1, -WIDTH):
        end = min(first + WIDTH, days)
        gaps = memo_at[end] > memo_at[first]
        _solve(z, first, q, lean, seen)
        if gaps:
            _solve(no_gaps, first, q, lean, whole)
        shape_bar[0] += _score(shape[0], seen[2], whole[2] if gaps else seen[2], terms[first:end])
        if not with_gradient:
            continue
        slopes_block(n, seen[0], upper, seen[1], seen[2], block_bar, q_bar)
        _add_slopes(n, seen, block_bar, q_bar, lean_bar)
        if gaps:
            _add_slopes(n, whole, block_bar, q_bar, lean_bar)
        for at in range((end - first) * n):
            z_bar[first + at // n, at % n] = block_bar[at]
        pull_block(weights, asymmetric, z, history, first, q_bar, scratch, weights_bar, z_bar, room)
    for t in range(days):
        terms[t] = -math.inf if math.isnan(terms[t]) else terms[t]
    summed = np.zeros(n)
    for at in range(WIDTH * n):
        summed[at // WIDTH] += lean_bar[at]
    c_bar = pull_start(c, weights, q_bar, weights_bar, with_gradient)
    return terms, z_bar, c_bar, shape_bar, summed
