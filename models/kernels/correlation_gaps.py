"""The expectations of zz' and nn' on a day with gaps, given the series that were seen.

Given the past alone they would not do: beside the products that were seen they make a matrix that
is not positive semi-definite, and over a long halt the correlations pass 1. The unseen are taken
as normal about their regression on the seen. The falls of two unseen series get the correlation
that they would have about a mean of zero.

A day's `memo` has a row for each unseen series, with its slopes on the seen and its covariances
with the unseen, and then a row for R⁻¹z over the seen. Its columns follow `order`.
"""

import math

import numpy as np

from .compiled import Floats, Integers, inlined, kernel, summing_kernel
from .correlation_weights import FALLS, NEWS, joint_falls, row_at

_MEAN_FALL_SQUARED = 1 / (2 * math.pi)
_FALL_VARIANCE = 0.5 - _MEAN_FALL_SQUARED
# The rows of `_moments`: sd, the falls' mean and sd, and the normal cdf and density at zero.
_SD, _FALL, _FALL_SD, _BELOW, _DENSITY = range(5)


@kernel
def _arrange(z: Floats, q: Floats) -> tuple[Integers, Floats, int]:
    """The series with the seen first, 1 / sqrt(Q[i, i]) in that order, and the number seen."""
    order, scale, seen = np.empty(len(z), np.int64), np.empty(len(z)), 0
    for i in range(len(z)):
        seen += not math.isnan(z[i])
    early, late = 0, seen
    for i in range(len(z)):
        place = late if math.isnan(z[i]) else early
        early, late = early + (place < seen), late + (place >= seen)
        order[place], scale[place] = i, 1 / math.sqrt(q[row_at(i) + i])
    return order, scale, seen


@inlined
def _entry(order: Integers, i: int, j: int) -> int:
    return row_at(max(order[i], order[j])) + min(order[i], order[j])


@kernel
def _moments(memo: Floats, order: Integers, seen: int, filled: Floats) -> Floats:
    out = np.empty((5, len(order)))
    for i in range(seen, len(order)):
        mean, sd = filled[order[i]], math.sqrt(memo[i - seen, i])
        below = 0.5 * math.erfc(mean / sd / math.sqrt(2.0))
        density = math.exp(-0.5 * (mean / sd) ** 2) / math.sqrt(2 * math.pi)
        fall = mean * below - sd * density
        variance = mean * fall + sd * sd * below - fall * fall
        out[_SD, i], out[_FALL, i], out[_FALL_SD, i] = sd, fall, math.sqrt(variance + 1e-20)
        out[_BELOW, i], out[_DENSITY, i] = below, density
    return out


@summing_kernel
def expect(
    weights: Floats,
    asymmetric: int,
    z: Floats,
    q: Floats,
    memo: Floats,
    filled: Floats,
    falls: Floats,
    following: Floats,
) -> None:
    """Put the means of the unseen in `filled` and `falls`, and their covariance in the next Q."""
    n, size = len(z), row_at(len(z))
    order, scale, seen = _arrange(z, q)
    factor = np.empty((n + 1, n))  # Cholesky's, stopped after the seen, with z as a last row
    for i in range(n + 1):
        for j in range(min(i + 1, n)):
            if i < n:
                rest = q[_entry(order, i, j)] * scale[i] * scale[j]
            else:
                rest = z[order[j]] if j < seen else 0.0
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
        m = _moments(memo, order, seen, filled)
        for i in range(seen, n):
            falls[order[i]] = m[_FALL, i]
            for j in range(seen, i + 1):
                at, rho = _entry(order, i, j), factor[i, j] / (m[_SD, i] * m[_SD, j])
                link = (joint_falls(rho)[0] - _MEAN_FALL_SQUARED) / _FALL_VARIANCE
                following[at] += weights[FALLS * size + at] * link * m[_FALL_SD, i] * m[_FALL_SD, j]


@kernel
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
    n, size = len(order), row_at(len(order))
    seen, m_bar = n + 1 - len(memo), np.zeros((_FALL_SD + 1, n))
    for i in range(seen, n):
        for j in range(seen, i + 1):
            at, rho = _entry(order, i, j), memo[i - seen, j] / (m[_SD, i] * m[_SD, j])
            link, slope = joint_falls(rho)
            link, both = (link - _MEAN_FALL_SQUARED) / _FALL_VARIANCE, m[_FALL_SD, i] * m[_FALL_SD, j]
            weights_bar[FALLS * size + at] += following_bar[at] * link * both
            bar = following_bar[at] * weights[FALLS * size + at] * both
            rho_bar = bar * slope / _FALL_VARIANCE
            covariance_bar[i - seen, j - seen] += rho_bar / (m[_SD, i] * m[_SD, j])
            for k in (i, j):
                m_bar[_FALL_SD, k] += bar * link / m[_FALL_SD, k]
                m_bar[_SD, k] -= rho_bar * rho / m[_SD, k]
    for i in range(seen, n):
        fall, below, density = m[_FALL, i], m[_BELOW, i], m[_DENSITY, i]
        fall_bar, share = falls_bar[order[i]], m_bar[_FALL_SD, i] / m[_FALL_SD, i]
        filled_bar[order[i]] += fall_bar * below + share * fall * (1 - below)
        sd_bar = m_bar[_SD, i] - fall_bar * density + share * (m[_SD, i] * below + fall * density)
        covariance_bar[i - seen, i - seen] += sd_bar / (2 * m[_SD, i])


@summing_kernel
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
) -> None:
    """Pull back through `expect`. What reaches the seen z is added to `filled_bar`."""
    n, size = len(z), row_at(len(z))
    order, scale, seen = _arrange(z, q)
    unseen = n - seen
    covariance_bar = np.zeros((unseen, unseen))  # of the lower triangle
    for i in range(seen, n):
        for j in range(seen, i + 1):
            at = _entry(order, i, j)
            weights_bar[NEWS * size + at] += following_bar[at] * memo[i - seen, j]
            covariance_bar[i - seen, j - seen] = following_bar[at] * weights[NEWS * size + at]
    if asymmetric:
        m = _moments(memo, order, seen, filled)
        _pull_falls(
            weights, m, memo, order, following_bar, falls_bar, weights_bar, filled_bar, covariance_bar
        )

    # With T = [-slopes, I], the covariance moves by T dR T' and the mean by T dR R⁻¹z.
    left, right = np.zeros((n, unseen)), np.zeros((n, unseen))
    for i in range(n):
        for u in range(unseen):
            left[i, u] = -memo[u, i] if i < seen else 1.0 * (i == seen + u)
            for other in range(u + 1):
                right[i, u] += covariance_bar[u, other] * left[i, other]
            if i < seen:
                right[i, u] += filled_bar[order[seen + u]] * memo[unseen, i]
                filled_bar[order[i]] += filled_bar[order[seen + u]] * memo[u, i]
    diagonal_bar = np.zeros(n)
    for i in range(n):
        for j in range(i):
            at, bar = _entry(order, i, j), 0.0
            for u in range(unseen):
                bar += left[i, u] * right[j, u] + left[j, u] * right[i, u]
            bar *= scale[i] * scale[j]
            q_bar[at] += bar
            diagonal_bar[i] += bar * q[at]
            diagonal_bar[j] += bar * q[at]
    for i in range(n):
        q_bar[_entry(order, i, i)] -= 0.5 * diagonal_bar[i] * scale[i] ** 2
