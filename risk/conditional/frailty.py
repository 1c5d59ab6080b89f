"""Groups under an Archimedean copula, whose series are independent given one frailty V.

P(U ≤ u | V) = exp(-V * inverse(u)), so a box of any number of series is one integral over V, with
no terms to cancel.
"""

import numpy as np
from scipy.special import expit, logit, softmax

from ...models.arrays import Floats
from ...models.copula.archimedean import Archimedean
from .base import Groups

# A Fibonacci lattice over the two normals that make V, out to 7.5 standard deviations.
_COUNT, _STEP = 10_946, 6765
_NORMALS = 15 * ((np.outer([1, _STEP], np.arange(_COUNT)) % _COUNT + 0.5) / _COUNT - 0.5)
_WEIGHTS = softmax(-0.5 * (_NORMALS**2).sum(axis=0))
_BIN = 0.05  # lattice points are merged within bins of log V this wide
_RANKS = 160  # the size of the grid for the system's distribution function
_TINY = 1e-300


def _frailty(copula: Archimedean) -> tuple[Floats, Floats]:
    """Nodes and log weights for log V, under a copula of one draw."""
    values = copula.log_frailty(0, _NORMALS)
    bins = ((values - values.min()) / min(_BIN, np.ptp(values) / 200 + _TINY)).astype(int)
    mass, moment = np.bincount(bins, _WEIGHTS), np.bincount(bins, _WEIGHTS * values)
    return moment[mass > 0] / mass[mass > 0], np.log(mass[mass > 0])


def _below(copula: Archimedean, ranks: Floats, nodes: Floats) -> Floats:
    """P(U ≤ rank | V), with the nodes on a new last axis."""
    exponent = -np.exp(np.minimum(copula._log_t(ranks)[..., None] + nodes, 6.5))
    return -np.expm1(exponent) if copula.survival else np.exp(exponent)


def ranks_by_frailty(copula: Archimedean, bounds: Floats, groups: Groups, alpha: float) -> Floats:
    """The alpha-quantile of a further series' rank, by group and draw, given each group's box.

    `bounds` holds ranks by end, series and draw.
    """
    membership = np.zeros((len(groups), bounds.shape[1]))
    for row, group in zip(membership, groups, strict=True):
        row[list(group)] = 1
    grid, rows = np.linspace(3 * np.log(alpha) - 3, 1.5, _RANKS), np.arange(len(groups))
    out = np.empty((len(groups), copula.size))
    for d in range(copula.size):
        draw = copula.take(np.array([d]))
        nodes, log_weights = _frailty(draw)
        low, high = _below(draw, bounds[..., d], nodes)
        given = softmax(log_weights + membership @ np.log(np.maximum(high - low, _TINY)), axis=1)
        cdf = np.where(given > 1e-20, given, 0) @ _below(draw, expit(grid), nodes).T
        # On log odds the distribution function is nearly linear, beyond the grid too.
        left = np.clip((cdf < alpha).sum(axis=1) - 1, 0, _RANKS - 2)
        first, second = logit(np.clip([cdf[rows, left], cdf[rows, left + 1]], _TINY, 1 - 1e-15))
        out[:, d] = grid[left] + (grid[1] - grid[0]) * (logit(alpha) - first) / (second - first)
    return expit(out)
