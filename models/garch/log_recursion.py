"""The recursion of EGARCH and FIEGARCH, on h = log s².

    news[t] = sum(alpha[i] * (|z| - E|z|) + gamma[i] * z), over the p days before t
    h[t] = omega + sum(weight[k] * news[t - k]) + sum(beta[j] * h[t - 1 - j])

The coefficients are OMEGA, SIZE (which is E|z|), and from LAGS on, alpha, gamma, beta and the
weights, last lag first. Before the sample and at a gap there is no news.
"""

import math

import numpy as np

from .._numba.compiled import inlined, summing_kernel
from .._numba.elementary import exp
from ..arrays import Floats
from .series import MEMORY, RESIDUAL, VARIANCE, pullback_routine, recursion_routine

OMEGA, SIZE, LAGS = range(3)
# E[exp(c * |z|)] is infinite under t errors, so a simulated z moves the variance up to here only.
SHOCK_CAP = 20.0


@summing_kernel
def _dot(a: Floats, a_at: int, b: Floats, b_at: int, length: int) -> float:
    a, b, total = a[a_at:], b[b_at:], 0.0
    for k in range(length):
        total += a[k] * b[k]
    return total


@inlined
def _step(
    c: Floats,
    p: int,
    q: int,
    seen: Floats,
    z: Floats,
    news: Floats,
    h: Floats,
    first: float,
    t: int,
) -> float:
    latest, total = 0.0, c[OMEGA]
    for i in range(min(p, t)):
        day = t - 1 - i
        if day >= len(seen) or seen[day]:
            latest += c[LAGS + i] * (abs(z[day]) - c[SIZE]) + c[LAGS + p + i] * z[day]
    news[t] = latest
    older = min(len(c) - LAGS - 2 * p - q - 1, t)
    if older:
        total += _dot(c, len(c) - 1 - older, news, t - older, older)
    for j in range(q):
        total += c[LAGS + 2 * p + j] * (h[t - 1 - j] if t > j else first)
    return total + c[-1] * latest


@inlined
def _filter(
    c: Floats,
    p: int,
    q: int,
    seen: Floats,
    e: Floats,
    z: Floats,
    news: Floats,
    h: Floats,
    first: float,
) -> None:
    for t in range(len(seen) + 1):
        h[t] = _step(c, p, q, seen, z, news, h, first, t)
        if t < len(seen):
            z[t] = e[t] * math.exp(-0.5 * h[t])


@recursion_routine
def run(
    c: Floats, p: int, q: int, seen: Floats, initial: float, work: Floats, shocks: Floats
) -> float:
    """Filter, and then simulate."""
    days, first, e, variance = len(seen), math.log(initial), work[RESIDUAL], work[VARIANCE]
    z, news, h = work[MEMORY], work[MEMORY + 1], work[MEMORY + 2]
    if p == 1 and q == 1:  # with constant orders the inner loops compile away
        _filter(c, 1, 1, seen, e, z, news, h, first)
    else:
        _filter(c, p, q, seen, e, z, news, h, first)
    for t in range(days + 1):
        variance[t] = exp(h[t])

    for path in range(len(shocks)):
        for day in range(shocks.shape[1]):
            t = days + day
            h[t] = _step(c, p, q, seen, z, news, h, first, t)
            z[t] = min(max(shocks[path, day], -SHOCK_CAP), SHOCK_CAP)
            shocks[path, day] *= math.exp(0.5 * h[t])
    return 0.0


@inlined
def _sweep_back(
    c: Floats,
    p: int,
    q: int,
    seen: Floats,
    z: Floats,
    h_bar: Floats,
    news_bar: Floats,
    z_bar: Floats,
) -> None:
    """Add to the gradient of each h what reaches it through later days; the bars are padded."""
    days, count = len(seen), len(c) - LAGS - 2 * p - q
    weights = np.empty(count)
    for k in range(count):
        weights[k] = c[-1 - k]
    for t in range(days - 1, -1, -1):
        total, slope, sign = h_bar[t], 0.0, np.sign(z[t])
        for i in range(p):
            slope += (c[LAGS + i] * sign + c[LAGS + p + i]) * news_bar[t + 1 + i]
        for j in range(q):
            total += c[LAGS + 2 * p + j] * h_bar[t + 1 + j]
        z_bar[t] = slope
        h_bar[t] = total = total - 0.5 * z[t] * slope
        news_bar[t] = weights[0] * total
        if count > 1:
            news_bar[t] += _dot(weights, 1, h_bar, t + 1, min(count, days - t) - 1)


@pullback_routine
def pullback(
    c: Floats,
    p: int,
    q: int,
    seen: Floats,
    initial: float,
    work: Floats,
    variance_bar: Floats,
    e_bar: Floats,
    c_bar: Floats,
) -> float:
    """Pull the gradient of the variances back through `run`."""
    days, first, variance = len(seen), math.log(initial), work[VARIANCE]
    z, news, h = work[MEMORY], work[MEMORY + 1], work[MEMORY + 2]
    h_bar, news_bar, z_bar = np.zeros(days + q), np.zeros(days + p), np.empty(days)
    for t in range(days):
        h_bar[t] = variance_bar[t] * variance[t]
    if p == 1 and q == 1:
        _sweep_back(c, 1, 1, seen, z, h_bar, news_bar, z_bar)
    else:
        _sweep_back(c, p, q, seen, z, h_bar, news_bar, z_bar)

    omega_bar, first_bar = 0.0, 0.0
    for t in range(days):
        e_bar[t] += z_bar[t] / math.sqrt(variance[t])
        omega_bar += h_bar[t]
    c_bar[OMEGA] += omega_bar
    for i in range(p):
        later, size, total = news_bar[1 + i :], 0.0, 0.0
        for t in range(days):
            size += later[t] * abs(z[t])
            total += later[t] * seen[t]
        c_bar[LAGS + i] += size - c[SIZE] * total
        c_bar[LAGS + p + i] += _dot(later, 0, z, 0, days)
        c_bar[SIZE] -= c[LAGS + i] * total
    for j in range(q):
        c_bar[LAGS + 2 * p + j] += _dot(h_bar, 1 + j, h, 0, days)
        for t in range(j + 1):
            c_bar[LAGS + 2 * p + j] += h_bar[t] * first
            first_bar += h_bar[t] * c[LAGS + 2 * p + j]
    for k in range(min(len(c) - LAGS - 2 * p - q, days)):
        c_bar[-1 - k] += _dot(h_bar, k, news, 0, days - k)
    return first_bar / initial
