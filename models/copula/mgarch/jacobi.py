"""Eigenvectors of eight symmetric matrices at once, by Jacobi's rotations.

The matrices are laid out as in `cholesky`. Rotations have no branches, so they suit lanes, and they
lose no precision where eigenvalues coincide, as those of an exchangeable matrix do.
"""

from ..._numba.cholesky import cell
from ..._numba.lanes import WIDTH, Lanes, inner, load, negative_part, root, spread, store, total
from ...arrays import Floats

_MOST_SWEEPS = 30
_NEGLIGIBLE = 1e-24  # of the sum of squares off the diagonal


@inner(inline=True)
def _turn(array: Floats, first: int, second: int, cosine: Lanes, sine: Lanes) -> None:
    x = load(array, first)
    y = load(array, second)
    store(array, first, cosine * x - sine * y)
    store(array, second, sine * x + cosine * y)


@inner(inline=True)
def _rotate(n: int, lower: Floats, vectors: Floats, p: int, q: int) -> None:
    """Clear entry (q, p), by the smaller of the two angles that do."""
    entry = load(lower, cell(n, q, p))
    first = cell(n, p, p)
    second = cell(n, q, q)
    gap = load(lower, second) - load(lower, first) + 1e-60  # so that it has a sign
    size = gap - 2.0 * negative_part(gap)
    tangent = 2.0 * entry * gap / (size * (size + root(gap * gap + 4.0 * entry * entry)))
    cosine = 1.0 / root(1.0 + tangent * tangent)
    sine = tangent * cosine
    store(lower, first, load(lower, first) - tangent * entry)
    store(lower, second, load(lower, second) + tangent * entry)
    store(lower, cell(n, q, p), spread(0.0))
    for k in range(n):
        if k != p and k != q:
            _turn(lower, cell(n, max(k, p), min(k, p)), cell(n, max(k, q), min(k, q)), cosine, sine)
    for k in range(n):
        _turn(vectors, cell(n, p, k), cell(n, q, k), cosine, sine)


@inner()
def diagonalise(n: int, lower: Floats, vectors: Floats, roots: Floats) -> None:
    """Fill the rows of `vectors` with eigenvectors, and `roots` with the eigenvalues' square roots.

    `lower` holds the lower triangles, and is overwritten.
    """
    for i in range(n):
        for j in range(n):
            store(vectors, cell(n, i, j), spread(1.0 if i == j else 0.0))
    for _ in range(_MOST_SWEEPS):
        rest = spread(0.0)
        for p in range(n):
            for q in range(p + 1, n):
                rest += load(lower, cell(n, q, p)) * load(lower, cell(n, q, p))
        if not total(rest) > _NEGLIGIBLE:
            break
        # The order of the rows, but with neighbours that share no row and so can overlap in time.
        for both in range(1, 2 * n - 2):
            for p in range(max(0, both - n + 1), (both + 1) // 2):
                _rotate(n, lower, vectors, p, both - p)
    for i in range(n):
        store(roots, i * WIDTH, root(load(lower, cell(n, i, i))))


@inner(inline=True)
def to_eigenbasis(n: int, vectors: Floats, x: Floats, out: Floats) -> None:
    """Fill the coordinates of x along the eigenvectors."""
    for k in range(n):
        along = spread(0.0)
        for i in range(n):
            along += load(vectors, cell(n, k, i)) * load(x, i * WIDTH)
        store(out, k * WIDTH, along)


@inner()
def from_eigenbasis(
    n: int, vectors: Floats, roots: Floats, inverse: int, along: Floats, out: Floats
) -> None:
    """Fill the symmetric root, or its inverse, times the vector that has these coordinates."""
    for i in range(n):
        store(out, i * WIDTH, spread(0.0))
    for k in range(n):
        x = load(along, k * WIDTH)
        factor = load(roots, k * WIDTH)
        x = x / factor if inverse else x * factor
        for i in range(n):
            store(out, i * WIDTH, load(out, i * WIDTH) + x * load(vectors, cell(n, k, i)))
