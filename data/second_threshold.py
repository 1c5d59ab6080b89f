"""Hansen's (1999) test of a threshold autoregression of two regimes against one of three."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Places = NDArray[np.intp]

MOST_TRIM = 0.25  # up to which two regimes always leave room for a third
_GRID = 100
_BATCH = 100


def second_threshold(
    y: Floats, x: Floats, by: Floats, trim: float, replications: int, rng: np.random.Generator
) -> tuple[float, float, float, float]:
    """The statistic n (S2 - S3) / S3, its p-value, and the two thresholds in rising order.

    The cases are sorted by `by`. S2 and S3 are the least sums of squares of two and three regimes.
    The bootstrap keeps the regressors and the fit of two regimes, gives each residual a random
    sign, and looks for both thresholds afresh.
    """
    count, width = x.shape
    fewest = max(trim * count, width + 1)
    sizes = np.flatnonzero(np.diff(by) > 0) + 1  # of what lies below; ties stay together
    sizes = sizes[np.minimum(sizes, count - sizes) >= fewest]
    if not sizes.size:
        return np.nan, np.nan, np.nan, np.nan
    # The first threshold is placed exactly: cases on its wrong side would pass for a third regime.
    split = sizes[_explained_by_split(y, x, sizes).argmax()]
    grid = sizes[np.linspace(0, len(sizes) - 1, min(len(sizes), _GRID)).round().astype(int)]
    search = _Search(x, np.unique([0, *grid, split, count]), fewest)
    (observed,), (cuts,) = search.statistics(y[None])
    if not np.isfinite(observed):
        return np.nan, np.nan, np.nan, np.nan

    fitted = np.empty(count)
    residuals = np.empty(count)
    for regime in (slice(split), slice(split, None)):
        inverse = np.linalg.pinv(x[regime])
        fitted[regime] = x[regime] @ (inverse @ y[regime])
        # A case of high leverage, as after a crash, draws the fit to itself and hides its error.
        leverage = np.minimum((x[regime] * inverse.T).sum(axis=1), 0.99)
        residuals[regime] = (y - fitted)[regime] / np.sqrt(1 - leverage)
    exceeded = 0
    for done in range(0, replications, _BATCH):
        signs = rng.choice([-1.0, 1.0], (min(_BATCH, replications - done), count))
        exceeded += int(np.sum(search.statistics(fitted + signs * residuals)[0] >= observed))
    lower, upper = by[np.sort(cuts) - 1]
    return observed, (exceeded + 1) / (replications + 1), lower, upper


def _inverses(squares: Floats) -> Floats:
    return np.linalg.pinv(squares, rcond=1e-10, hermitian=True)


def _explained(products: Floats, inverses: Floats) -> Floats:
    """The sum of squares that a regression explains, from X'y and the inverse of X'X."""
    return np.einsum("...i,...ij,...j->...", products, inverses, products)


def _explained_by_split(y: Floats, x: Floats, sizes: Places) -> Floats:
    xx = np.cumsum(x[:, :, None] * x[:, None], axis=0)
    xy = np.cumsum(x * y[:, None], axis=0)
    below = _explained(xy[sizes - 1], _inverses(xx[sizes - 1]))
    return below + _explained(xy[-1] - xy[sizes - 1], _inverses(xx[-1] - xx[sizes - 1]))


class _Search:
    """Least squares over regimes that run from one of `edges` to another, for many samples of y."""

    def __init__(self, x: Floats, edges: Places, fewest: float) -> None:
        self._x = x
        self._edges = edges
        xx = np.cumsum([x[a:b].T @ x[a:b] for a, b in pairwise([0, *edges])], axis=0)
        lengths = edges - edges[:, None]
        self._inverses = _inverses(np.sign(lengths)[..., None, None] * (xx - xx[:, None]))
        self._allowed = np.abs(lengths) >= fewest

    def statistics(self, y: Floats) -> tuple[Floats, Places]:
        """For each row of y: the statistic, and how many cases lie below each threshold."""
        parts = [y[:, a:b] @ self._x[a:b] for a, b in pairwise([0, *self._edges])]
        xy = np.cumsum(parts, axis=0).swapaxes(0, 1)
        rows = np.arange(len(y))

        def regimes_from(edge: Places) -> Floats:
            """What the regime between this edge and each other explains."""
            explained = _explained(xy - xy[rows, edge, None], self._inverses[edge])
            return np.where(self._allowed[edge], explained, -np.inf)

        below, above = (regimes_from(np.full(len(y), end)) for end in (0, -1))

        def with_another(edge: Places) -> Floats:
            lower = np.arange(len(self._edges)) < edge[:, None]
            outer = np.where(
                lower, below + above[rows, edge, None], below[rows, edge, None] + above
            )
            return outer + regimes_from(edge)

        # One threshold, then a second given it, then the first again given the second.
        first = (below + above).argmax(axis=1)
        second = (added := with_another(first)).argmax(axis=1)
        refined = with_another(second)
        total = (y**2).sum(axis=1)
        two = total - (below + above)[rows, first]
        three = total - refined.max(axis=1)
        usable = np.isfinite(added.max(axis=1)) & (three > 1e-12 * total)
        statistics = y.shape[1] * (two / np.where(usable, three, np.nan) - 1)
        return statistics, self._edges[np.column_stack([refined.argmax(axis=1), second])]
