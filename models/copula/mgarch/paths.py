"""The DCC recursion as the copula-MGARCH needs it: the whole path of Q, and its simulation."""

import numpy as np

from ..._numba.cholesky import cell, matrix_size
from ..._numba.compiled import kernel
from ..._numba.lanes import WIDTH, aligned, gather, load, padded, root, scatter, spread, store
from ..._pymc.ops import Operation
from ...arrays import Floats, Matrix
from ...dcc.density import pull_block, pull_start
from ...dcc.gaps import make_room
from ...dcc.recursion import long_run, run, start_paths, step_paths
from ...dcc.weights import Correlations, find_weights, row_at
from .jacobi import diagonalise, from_eigenbasis, to_eigenbasis


@Operation
@kernel
def q_path(z: Matrix, c: Correlations) -> Matrix:
    """Each day's Q, from z by day and series with NaN at a gap."""
    (days, n) = z.shape
    weights = find_weights(c)
    q = run(weights, min(len(c.g), 1), long_run(weights, n), z)[0]
    return q[: days * row_at(n)].reshape(days, row_at(n))


@q_path.gradient
@kernel
def q_path_gradient(
    z: Matrix, c: Correlations, path: Matrix, path_bar: Matrix
) -> tuple[Matrix, Correlations]:
    """The gradients in z, which is 0 at a gap, and in the parameters."""
    (days, n) = z.shape
    size = path.shape[1]
    asymmetric = min(len(c.g), 1)
    weights = find_weights(c)
    z_bar = np.zeros(z.shape)
    room = make_room(n)
    history = run(weights, asymmetric, long_run(weights, n), z)
    q_bar = aligned((WIDTH + 1) * size)
    weights_bar = aligned(len(weights))
    scratch = aligned(2 * WIDTH * (padded(n) + WIDTH))
    flat = path_bar.reshape(path_bar.size)
    for first in range(padded(days) - WIDTH, -1, -WIDTH):
        for at in range(0, min(WIDTH, days - first) * size, WIDTH):
            store(q_bar, at, load(flat, first * size + at))
        pull_block(weights, asymmetric, z, history, first, q_bar, scratch, weights_bar, z_bar, room)
    return z_bar, pull_start(c, weights, q_bar, weights_bar, 1)


@kernel
def simulate(weights: Floats, first: Floats, shocks: Floats) -> None:
    """Multiply uncorrelated shocks, by series, path and day, by each day's root of R, in place.

    The recursion starts from the matrix `first`.
    """
    (n, paths, horizon) = shocks.shape
    path = 0
    q = aligned(matrix_size(n))
    lower = aligned(matrix_size(n))
    vectors = aligned(matrix_size(n))
    z = aligned(n * WIDTH)
    along = aligned(n * WIDTH)
    roots = aligned(n * WIDTH)
    while path < paths:
        whole = path + WIDTH <= paths
        stride = horizon if whole else 0  # a path left over fills every lane
        start_paths(n, first, q)
        for day in range(horizon):
            today = path * horizon + day
            for i in range(n):
                scale = 1.0 / root(load(q, cell(n, i, i)))
                store(along, i * WIDTH, scale)
                store(z, i * WIDTH, gather(shocks, i * paths * horizon + today, stride))
                store(lower, cell(n, i, i), spread(1.0))
                for j in range(i):
                    entry = load(q, cell(n, i, j)) * scale * load(along, j * WIDTH)
                    store(lower, cell(n, i, j), entry)
            diagonalise(n, lower, vectors, roots)
            to_eigenbasis(n, vectors, z, along)
            from_eigenbasis(n, vectors, roots, 0, along, z)
            for i in range(n):
                scatter(shocks, i * paths * horizon + today, stride, load(z, i * WIDTH))
            step_paths(n, weights, z, q)
        path += WIDTH if whole else 1
