"""The expectations of zz' and nn' on a day with gaps, given the observed series.

Expectations given only the past, mixed with observed products, need not be positive semi-definite,
and over a long halt the correlations would exceed 1. So the missing z are taken as normal, given
the observed. Their `falls`, n = min(z, 0), get the correlation that they would have at mean zero.
Under Aielli's correction the same is done for the rescaled z, whose covariance is Q itself.

A day's `memo` has a row for each missing series (its slopes on the observed series, then its
covariances with the missing ones), and a last row for the observed R⁻¹z. Columns follow `order`.
"""

import math

import numpy as np

from .._numba.compiled import kernel
from .._numba.lanes import inner
from ..arrays import Floats, Integers
from .weights import FALLS, NEWS, is_corrected, joint_falls, row_at

_MEAN_FALL_SQUARED = 1 / (2 * math.pi)
_FALL_VARIANCE = 0.5 - _MEAN_FALL_SQUARED
# The workspace: the order of the series, vectors in that order, and three matrices.
Room = tuple[Integers, Floats, Floats]
# The vectors: 1 / sqrt(Q[i, i]); for a missing z, its sd, the mean and sd of min(z, 0), and its
# normal cdf and density at zero; and the gradients of three of these.
_SCALE, _SD, _FALL, _FALL_SD, _BELOW, _DENSITY, _SCALE_BAR, _SD_BAR, _FALL_SD_BAR = range(9)


@kernel
def make_room(n: int) -> Room:
    """Allocate the workspace, which is reused from day to day."""
    return np.empty(n, np.int64), np.empty((_FALL_SD_BAR + 1, n)), np.empty((3, n + 1, n))


@inner()
def _arrange(
    z: Floats, q: Floats, corrected: bool, seen: int, order: Integers, scale: Floats
) -> None:
    """Order the series so that the observed ones come first."""
    early = 0
    late = seen
    for i in range(len(z)):
        place = late if math.isnan(z[i]) else early
        early = early + (place < seen)
        late = late + (place >= seen)
        order[place], scale[place] = i, 1.0 if corrected else 1 / math.sqrt(q[row_at(i) + i])


@inner(inline=True)
def _entry(order: Integers, i: int, j: int) -> int:
    return row_at(max(order[i], order[j])) + min(order[i], order[j])


@inner()
def _moments(memo: Floats, order: Integers, seen: int, filled: Floats, out: Floats) -> None:
    for i in range(seen, len(order)):
        mean = filled[order[i]]
        sd = math.sqrt(memo[i - seen, i])
        below = 0.5 * math.erfc(mean / sd / math.sqrt(2.0))
        density = math.exp(-0.5 * (mean / sd) ** 2) / math.sqrt(2 * math.pi)
        fall = mean * below - sd * density
        variance = mean * fall + sd * sd * below - fall * fall
        out[_SD, i], out[_FALL, i], out[_FALL_SD, i] = sd, fall, math.sqrt(variance + 1e-20)
        out[_BELOW, i] = below
        out[_DENSITY, i] = density


@inner(summing=True)
def expect(
    weights: Floats,
    asymmetric: int,
    z: Floats,
    q: Floats,
    memo: Floats,
    filled: Floats,
    falls: Floats,
    following: Floats,
    room: Room,
) -> None:
    """Put the missing series' means in `filled` and `falls`, and their covariance in the next Q."""
    n = len(z)
    size = row_at(len(z))
    order, m, matrices = room
    seen = n + 1 - len(memo)
    scale = m[_SCALE]
    _arrange(z, q, is_corrected(weights, n), seen, order, scale)
    factor = matrices[0]  # the Cholesky factor's observed columns, with z as a last row
    for i in range(n + 1):
        for j in range(min(i + 1, n)):
            if i < n:
                rest = q[_entry(order, i, j)] * scale[i] * scale[j]
            else:
                rest = filled[order[j]] if j < seen else 0.0
            for k in range(min(j, seen)):
                rest -= factor[i, k] * factor[j, k]
            if j < seen:  # the diagonal holds reciprocals
                rest = 1 / math.sqrt(rest) if i == j else rest * factor[j, j]
            factor[i, j] = rest
    for i in range(seen, n + 1):
        for j in range(n):
            memo[i - seen, j] = factor[max(i, j), min(i, j)]
        for j in range(seen - 1, -1, -1):
            memo[i - seen, j] = slope = memo[i - seen, j] * factor[j, j]
            for k in range(j):
                memo[i - seen, k] -= slope * factor[j, k]
    for i in range(seen, n):
        filled[order[i]] = -factor[n, i]
        for j in range(seen, i + 1):
            at = _entry(order, i, j)
            following[at] += weights[NEWS * size + at] * factor[i, j]
    if asymmetric:
        _moments(memo, order, seen, filled, m)
        for i in range(seen, n):
            falls[order[i]] = m[_FALL, i]
            for j in range(seen, i + 1):
                at = _entry(order, i, j)
                rho = factor[i, j] / (m[_SD, i] * m[_SD, j])
                link = (joint_falls(rho)[0] - _MEAN_FALL_SQUARED) / _FALL_VARIANCE
                following[at] += weights[FALLS * size + at] * link * m[_FALL_SD, i] * m[_FALL_SD, j]


@inner()
def _pull_falls(
    weights: Floats,
    m: Floats,
    memo: Floats,
    order: Integers,
    following_bar: Floats,
    falls_bar: Floats,
    weights_bar: Floats,
    filled_bar: Floats,
    covariance_bar: Floats,
) -> None:
    n = len(order)
    size = row_at(len(order))
    seen = n + 1 - len(memo)
    for i in range(seen, n):
        m[_SD_BAR, i] = m[_FALL_SD_BAR, i] = 0.0
        for j in range(seen, i + 1):
            at = _entry(order, i, j)
            rho = memo[i - seen, j] / (m[_SD, i] * m[_SD, j])
            link, slope = joint_falls(rho)
            link = (link - _MEAN_FALL_SQUARED) / _FALL_VARIANCE
            both = m[_FALL_SD, i] * m[_FALL_SD, j]
            weights_bar[FALLS * size + at] += following_bar[at] * link * both
            bar = following_bar[at] * weights[FALLS * size + at] * both
            rho_bar = bar * slope / _FALL_VARIANCE
            covariance_bar[i - seen, j - seen] += rho_bar / (m[_SD, i] * m[_SD, j])
            for k in (i, j):
                m[_FALL_SD_BAR, k] += bar * link / m[_FALL_SD, k]
                m[_SD_BAR, k] -= rho_bar * rho / m[_SD, k]
    for i in range(seen, n):
        fall = m[_FALL, i]
        below = m[_BELOW, i]
        density = m[_DENSITY, i]
        fall_bar = falls_bar[order[i]]
        share = m[_FALL_SD_BAR, i] / m[_FALL_SD, i]
        filled_bar[order[i]] += fall_bar * below + share * fall * (1 - below)
        sd_bar = m[_SD_BAR, i] - fall_bar * density + share * (m[_SD, i] * below + fall * density)
        covariance_bar[i - seen, i - seen] += sd_bar / (2 * m[_SD, i])


@inner(summing=True)
def pull_expectation(
    weights: Floats,
    asymmetric: int,
    z: Floats,
    q: Floats,
    memo: Floats,
    filled: Floats,
    following_bar: Floats,
    filled_bar: Floats,
    falls_bar: Floats,
    weights_bar: Floats,
    q_bar: Floats,
    room: Room,
) -> None:
    """Backpropagate through `expect`. The gradient of the observed z is added to `filled_bar`."""
    n = len(z)
    size = row_at(len(z))
    order, m, matrices = room
    seen = n + 1 - len(memo)
    scale = m[_SCALE]
    corrected = is_corrected(weights, n)
    _arrange(z, q, corrected, seen, order, scale)
    unseen = n - seen
    covariance_bar = matrices[0]  # of the lower triangle
    for i in range(seen, n):
        for j in range(seen, i + 1):
            at = _entry(order, i, j)
            weights_bar[NEWS * size + at] += following_bar[at] * memo[i - seen, j]
            covariance_bar[i - seen, j - seen] = following_bar[at] * weights[NEWS * size + at]
    if asymmetric:
        _moments(memo, order, seen, filled, m)
        _pull_falls(
            weights,
            m,
            memo,
            order,
            following_bar,
            falls_bar,
            weights_bar,
            filled_bar,
            covariance_bar,
        )

    # With T = [-slopes, I], the covariance moves by T dR T' and the mean by T dR R⁻¹z.
    left = matrices[1]
    right = matrices[2]
    scale_bar = m[_SCALE_BAR]
    for u in range(unseen):
        mean_bar = filled_bar[order[seen + u]]
        for i in range(seen):
            left[u, i], right[u, i] = -memo[u, i], mean_bar * memo[unseen, i]
            filled_bar[order[i]] += mean_bar * memo[u, i]
        for i in range(seen, n):
            left[u, i] = i == seen + u
            right[u, i] = 0.0
        for other in range(u + 1):
            for i in range(n):
                right[u, i] += covariance_bar[u, other] * left[other, i]
    for i in range(n):
        own = 0.0
        for j in range(i):
            at = _entry(order, i, j)
            bar = 0.0
            for u in range(unseen):
                bar += left[u, i] * right[u, j] + left[u, j] * right[u, i]
            bar *= scale[i] * scale[j]
            q_bar[at] += bar
            own += bar * q[at]
            scale_bar[j] += bar * q[at]
        scale_bar[i] = own
    for i in range(n):
        if corrected:
            for u in range(unseen):
                q_bar[_entry(order, i, i)] += left[u, i] * right[u, i]
        else:
            q_bar[_entry(order, i, i)] -= 0.5 * scale_bar[i] * scale[i] ** 2
