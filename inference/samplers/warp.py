"""Take the skew out of each coordinate of a posterior.

A parameter that piles up against its bound, as a persistence does against 1, has one long tail and
one steep side once PyMC has transformed it. Steps that suit the steep side crawl through the tail.
"""

from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats, Integers

_MOST_COORDINATES = 30  # the search grows with the fourth power of their number
_WIDTH = 2.0  # in standard deviations
# The bend lies this far out in the long tail, at the largest skew: the bulk is close to normal.
_SHIFT = 1.5
_SKEWS = np.linspace(-0.96, 0.96, 13)


class Warp(NamedTuple):
    """``free = y + skew * (hypot(y - origin, width) - width)``, for each coordinate.

    Its slope turns smoothly from ``1 - skew`` far below the origin to ``1 + skew`` far above it.
    """

    origin: Floats
    width: Floats
    skew: Floats

    def forward(self, y: Floats) -> Floats:
        """From y to PyMC's unconstrained variables."""
        return y + self.skew * (np.hypot(y - self.origin, self.width) - self.width)

    def inverse(self, free: Floats) -> Floats:
        """Undo `forward`."""
        c = free - self.origin + self.skew * self.width
        rest = 1 - self.skew**2
        return self.origin + (c - self.skew * np.sqrt(c**2 + rest * self.width**2)) / rest

    def slope(self, y: Floats) -> Floats:
        """The derivative of `forward`."""
        return 1 + self.skew * (y - self.origin) / np.hypot(y - self.origin, self.width)

    def gradient(self, y: Floats, free_gradient: Floats) -> Floats:
        """That of the log density of y, from that of the unconstrained variables."""
        bend = self.skew * self.width**2 / np.hypot(y - self.origin, self.width) ** 3
        return free_gradient * self.slope(y) + bend / self.slope(y)


def fitted_warp(rows: Floats, gradients: Floats) -> Warp | None:
    """The warp that makes these draws most nearly normal; None where they cannot show it.

    Each column's own likeliest skew can bend a narrow ridge between two columns, so it is only a
    start. Each skew is then chosen in turn for the fit of the whole.
    """
    size = rows.shape[1]
    usable = np.ptp(rows, axis=0).all() and np.isfinite(gradients).all()
    if size > _MOST_COORDINATES or not usable:
        return None
    deviation = rows.std(axis=0)

    def with_skews(skew: Floats) -> Warp:
        return Warp(np.median(rows, axis=0) + _SHIFT * skew * deviation, _WIDTH * deviation, skew)

    each = with_skews(_SKEWS[:, None, None])
    y = each.inverse(rows)
    spread = y.std(axis=1, keepdims=True)
    slopes = each.gradient(y, gradients)
    alone = (np.log(spread[:, 0]) + np.log(each.slope(y)).mean(axis=1)).argmin(axis=0)
    # The covariances of every column under every skew with every other, of draws and of gradients.
    columns = (x.swapaxes(1, 2).reshape(-1, len(rows)) for x in (y / spread, slopes * spread))
    of_draws, of_slopes = map(np.cov, columns)

    def best(choices: Integers) -> Integers:
        """The row of skews with the least Fisher divergence from a normal law."""
        at = choices * size + np.arange(size)
        product = of_draws[at[..., None], at[:, None]] @ of_slopes[at[..., None], at[:, None]]
        return choices[np.sqrt(np.abs(np.linalg.eigvals(product))).sum(axis=1).argmin()]

    middle = len(_SKEWS) // 2
    chosen = best(np.array([alone, (alone + middle) // 2, np.full(size, middle)]))
    for column in range(size):
        chosen = best(np.where(np.arange(size) == column, np.arange(len(_SKEWS))[:, None], chosen))
    return with_skews(_SKEWS[chosen])
