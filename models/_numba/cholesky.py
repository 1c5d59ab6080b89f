"""The Cholesky factor and its inverse, for eight matrices of n columns at once.

A matrix is a flat array of `Lanes`, with spare rows of zeros. Four rows are worked on at once, so
that each load serves several sums.
"""

from ..arrays import Floats
from .lanes import WIDTH, Lanes, inner, load, root, spread, store

ROWS_AT_ONCE = 4


@inner(inline=True)
def cell(n: int, i: int, j: int) -> int:
    """The position of entry (i, j) in the flat array."""
    return (i * n + j) * WIDTH


@inner(inline=True)
def matrix_size(n: int) -> int:
    """The length of the flat array for an n × n matrix and its spare rows."""
    return cell(n, n + ROWS_AT_ONCE, 0)


@inner(inline=True)
def products(n: int, one: Floats, j: int, four: Floats, i: int, first: int, end: int) -> Lanes:
    """The dot products of row j of `one` with rows i to i + 3 of `four`, over some columns."""
    a = b = c = d = spread(0.0)
    for k in range(first, end):
        shared = load(one, cell(n, j, k))
        a += shared * load(four, cell(n, i, k))
        b += shared * load(four, cell(n, i + 1, k))
        c += shared * load(four, cell(n, i + 2, k))
        d += shared * load(four, cell(n, i + 3, k))
    return a, b, c, d


@inner()
def factorise(n: int, rows: int, lower: Floats, reciprocals: Floats) -> None:
    """Turn a lower triangle into its Cholesky factor L, and a row x below it into L⁻¹x.

    `reciprocals` receives 1 / diag(L). A matrix that is not positive definite gives NaN.
    """
    for i in range(0, rows, ROWS_AT_ONCE):
        for j in range(min(i + ROWS_AT_ONCE, n)):
            sums = products(n, lower, j, lower, i, 0, j)
            for k in range(ROWS_AT_ONCE):
                if i + k >= j:
                    rest = load(lower, cell(n, i + k, j)) - sums[k]
                    if i + k == j:
                        store(reciprocals, j * WIDTH, 1.0 / root(rest))
                    store(lower, cell(n, i + k, j), rest * load(reciprocals, j * WIDTH))


@inner()
def invert(n: int, lower: Floats, reciprocals: Floats, upper: Floats) -> None:
    """Fill `upper` with the transposed inverse of a factor."""
    for i in range(0, n, ROWS_AT_ONCE):
        for j in range(i, n):
            sums = products(n, lower, j, upper, i, i, j)
            reciprocal = load(reciprocals, j * WIDTH)
            for k in range(ROWS_AT_ONCE):
                unit = 1.0 if i + k == j else 0.0
                store(upper, cell(n, i + k, j), (unit - sums[k]) * reciprocal)
