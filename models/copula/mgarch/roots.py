"""Multiply each day's vector by the symmetric root of a correlation matrix, with the gradient.

A matrix comes as the DCC recursion keeps it, and is scaled to a unit diagonal here. Vectors run
over days and series. On a day with gaps (NaN), the root is that of the matrix of the series seen.
"""

import math

import numpy as np

from ..._numba.cholesky import cell
from ..._numba.compiled import kernel
from ..._numba.lanes import WIDTH, aligned, inner, load, padded, spread, store
from ..._pymc.ops import Operation
from ...arrays import Floats, Matrix, Vector
from ...dcc.weights import row_at
from .jacobi import diagonalise, from_eigenbasis, to_eigenbasis

# The products; each day's log determinant; and for the gradient, the eigenvectors of each block of
# eight days, with the eigenvalues' roots as a last row.
Products = tuple[Matrix, Vector, Vector]


@inner()
def _read(values: Floats, x: Floats, first: int, out: Floats) -> int:
    """Put eight days of `values` in lanes, with 0 where x has a gap; give the number of gaps."""
    gaps = 0
    for lane in range(WIDTH):
        for i in range(x.shape[1]):
            seen = first + lane < len(x) and not math.isnan(x[first + lane, i])
            out[i * WIDTH + lane] = values[first + lane, i] if seen else 0.0
            gaps += not seen
    return gaps


@inner()
def _write(lanes: Floats, x: Floats, first: int, at_gap: float, out: Floats) -> None:
    for lane in range(min(WIDTH, len(x) - first)):
        for i in range(x.shape[1]):
            gap = math.isnan(x[first + lane, i])
            out[first + lane, i] = at_gap if gap else lanes[i * WIDTH + lane]


@inner()
def _correlations(matrices: Floats, x: Floats, first: int, scale: Floats, lower: Floats) -> None:
    """Fill eight days' matrices. An unseen series gets a row of the identity and a scale of 0."""
    n = x.shape[1]
    for lane in range(WIDTH):
        t = min(first + lane, len(x) - 1)
        q = matrices[t % len(matrices)]
        for i in range(n):
            own = 0.0 if math.isnan(x[t, i]) else 1 / math.sqrt(q[row_at(i) + i])
            scale[i * WIDTH + lane] = own
            lower[cell(n, i, i) + lane] = 1.0
            for j in range(i):
                lower[cell(n, i, j) + lane] = q[row_at(i) + j] * own * scale[j * WIDTH + lane]


@Operation
@kernel
def times_root(matrices: Matrix, x: Matrix, inverse: int) -> Products:
    """Multiply by the root or by its inverse. There is one matrix for all days, or one for each."""
    days, n = x.shape
    size = cell(n, n + 1, 0)
    stale = True
    y = np.empty((days, n))
    determinants = np.empty(days)
    bases = aligned(padded(days) * n * (n + 1))
    lower = aligned(size)
    given = aligned(n * WIDTH)
    along = aligned(n * WIDTH)
    for first in range(0, days, WIDTH):
        at = first // WIDTH * size
        gaps = _read(x, x, first, given)
        vectors = bases[at:]
        roots = bases[at + cell(n, n, 0) :]
        if stale or gaps:
            _correlations(matrices, x, first, along, lower)
            diagonalise(n, lower, vectors, roots)
        else:
            for k in range(at, at + size, WIDTH):
                store(bases, k, load(bases, k - size))
        stale = gaps > 0 or len(matrices) > 1
        to_eigenbasis(n, vectors, given, along)
        from_eigenbasis(n, vectors, roots, inverse, along, given)
        _write(given, x, first, math.nan, y)
        for lane in range(min(WIDTH, days - first)):
            product = 1.0
            for k in range(n):
                product *= roots[k * WIDTH + lane]
            determinants[first + lane] = -math.log(product) if inverse else math.log(product)
    return y, determinants, bases


@inner()
def _slopes(
    n: int, basis: Floats, inverse: int, along: Floats, along_bar: Floats, work: Floats
) -> None:
    """Fill the slopes in the entries below the diagonal, by the formula of Daleckii and Krein.

    `along_bar` ends with the gradient of the log determinant. The slopes take the first n rows of
    `work`, which has twice as many.
    """
    roots = basis[cell(n, n, 0) :]
    half = work[cell(n, n, 0) :]
    for k in range(n):
        for m in range(k + 1):
            one = load(roots, k * WIDTH)
            other = load(roots, m * WIDTH)
            bar = load(along_bar, k * WIDTH) * load(along, m * WIDTH)
            bar += load(along_bar, m * WIDTH) * load(along, k * WIDTH)
            bar /= (0.0 - one) * other * (one + other) if inverse else one + other
            if k == m:
                bar += (1.0 - 2.0 * inverse) * load(along_bar, n * WIDTH) / (one * one)
            store(work, cell(n, k, m), bar)
            store(work, cell(n, m, k), bar)
    for k in range(n):
        for j in range(n):
            bar = spread(0.0)
            for m in range(n):
                bar += load(work, cell(n, k, m)) * load(basis, cell(n, m, j))
            store(half, cell(n, k, j), bar)
    for i in range(n):
        for j in range(i):
            bar = spread(0.0)
            for k in range(n):
                bar += load(basis, cell(n, k, i)) * load(half, cell(n, k, j))
            store(work, cell(n, i, j), bar)


@inner()
def _pull_scaling(
    matrices: Floats, x: Floats, first: int, slopes: Floats, scale: Floats, bar: Floats
) -> None:
    """Add to `bar` the gradient that comes through `_correlations`."""
    n = x.shape[1]
    for lane in range(min(WIDTH, len(x) - first)):
        t = first + lane
        q = matrices[t % len(matrices)]
        q_bar = bar[t % len(bar)]
        for i in range(n):
            scale[i] = 0.0 if math.isnan(x[t, i]) else 1 / math.sqrt(q[row_at(i) + i])
            whole = 0.0
            for j in range(i):
                slope = slopes[cell(n, i, j) + lane] * scale[i] * scale[j]
                q_bar[row_at(i) + j] += slope
                q_bar[row_at(j) + j] -= 0.5 * slope * q[row_at(i) + j] * scale[j] * scale[j]
                whole += slope * q[row_at(i) + j]
            q_bar[row_at(i) + i] -= 0.5 * whole * scale[i] * scale[i]


@times_root.gradient
@kernel
def times_root_gradient(
    matrices: Matrix,
    x: Matrix,
    inverse: int,
    result: Products,
    y_bar: Matrix,
    determinants_bar: Vector,
) -> tuple[Matrix, Matrix]:
    """The gradients in the matrices and in x, which is 0 at a gap."""
    days, n = x.shape
    matrices_bar = np.zeros(matrices.shape)
    x_bar = np.empty((days, n))
    lanes = aligned(n * WIDTH)
    along = aligned(n * WIDTH)
    along_bar = aligned((n + 1) * WIDTH)
    work = aligned(cell(n, 2 * n, 0))
    for first in range(0, days, WIDTH):
        basis = result[2][first * n * (n + 1) :]
        _read(x, x, first, lanes)
        to_eigenbasis(n, basis, lanes, along)
        _read(y_bar, x, first, lanes)
        to_eigenbasis(n, basis, lanes, along_bar)
        from_eigenbasis(n, basis, basis[cell(n, n, 0) :], inverse, along_bar, lanes)
        _write(lanes, x, first, 0.0, x_bar)
        for lane in range(min(WIDTH, days - first)):
            along_bar[n * WIDTH + lane] = determinants_bar[first + lane]
        _slopes(n, basis, inverse, along, along_bar, work)
        _pull_scaling(matrices, x, first, work, lanes, matrices_bar)
    return matrices_bar, x_bar
