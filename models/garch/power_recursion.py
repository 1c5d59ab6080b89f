"""The recursion of GARCH, GJR and APARCH, on h = s**delta.

    h[t] = omega + sum(up[i] * max(e, 0)**delta + down[i] * max(-e, 0)**delta) + sum(beta[j] * h)

The coefficients are OMEGA, DELTA, the law's half moments BELOW and ABOVE at the power delta, and
from LAGS on, up, down and beta. At a gap the two powers of e take their expectations, by those
moments; before the sample each is half the initial h.
"""

import math

import numpy as np

from .._numba.compiled import inlined
from .._numba.elementary import exp, log
from ..arrays import Floats
from .series import MEMORY, RESIDUAL, VARIANCE, pullback_routine, recursion_routine

OMEGA, DELTA, BELOW, ABOVE, LAGS = range(5)


@inlined
def _step(
    c: Floats, p: int, q: int, rise: Floats, fall: Floats, h: Floats, first: float, t: int
) -> float:
    total = c[OMEGA]
    for i in range(p):
        if t > i:
            total += c[LAGS + i] * rise[t - 1 - i] + c[LAGS + p + i] * fall[t - 1 - i]
        else:
            total += (c[LAGS + i] + c[LAGS + p + i]) * first / 2
    for j in range(q):
        total += c[LAGS + 2 * p + j] * (h[t - 1 - j] if t > j else first)
    return total


@inlined
def _filter(
    c: Floats, p: int, q: int, seen: Floats, rise: Floats, fall: Floats, h: Floats, first: float
) -> None:
    for t in range(len(seen) + 1):
        h[t] = _step(c, p, q, rise, fall, h, first, t)
        if t < len(seen) and not seen[t]:
            rise[t], fall[t] = c[ABOVE] * h[t], c[BELOW] * h[t]


@recursion_routine
def run(
    c: Floats, p: int, q: int, seen: Floats, initial: float, work: Floats, shocks: Floats
) -> float:
    """Filter, and then simulate."""
    days, delta = len(seen), c[DELTA]
    squared, first = delta == 2.0, initial ** (delta / 2)
    e, variance, rise, fall = work[RESIDUAL], work[VARIANCE], work[MEMORY], work[MEMORY + 1]
    h = variance if squared else work[MEMORY + 2]
    if squared:
        for t in range(days):
            rise[t] = e[t] * e[t]
    else:
        for t in range(days):
            rise[t] = exp(delta * log(abs(e[t]))) if e[t] else 0.0
    for t in range(days):
        fall[t] = rise[t] if e[t] < 0 else 0.0
        rise[t] -= fall[t]
    if p == 1 and q == 1:  # with constant orders the inner loops compile away
        _filter(c, 1, 1, seen, rise, fall, h, first)
    else:
        _filter(c, p, q, seen, rise, fall, h, first)
    if not squared:
        for t in range(days + 1):
            variance[t] = exp(2 / delta * log(h[t]))

    for path in range(len(shocks)):
        for day in range(shocks.shape[1]):
            t, z = days + day, shocks[path, day]
            h[t] = _step(c, p, q, rise, fall, h, first, t)
            shocks[path, day] = z * (math.sqrt(h[t]) if squared else h[t] ** (1 / delta))
            news = h[t] * (z * z if squared else abs(z) ** delta)
            fall[t] = news * (z < 0)
            rise[t] = news - fall[t]
    return 0.0


@inlined
def _sweep_back(c: Floats, p: int, q: int, seen: Floats, h_bar: Floats) -> None:
    """Add to the gradient of each h what reaches it through later days; `h_bar` is padded."""
    for t in range(len(seen) - 1, -1, -1):
        total = h_bar[t]
        if not seen[t]:
            for i in range(p):
                total += (c[LAGS + i] * c[ABOVE] + c[LAGS + p + i] * c[BELOW]) * h_bar[t + 1 + i]
        for j in range(q):
            total += c[LAGS + 2 * p + j] * h_bar[t + 1 + j]
        h_bar[t] = total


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
    days, delta = len(seen), c[DELTA]
    squared, first = delta == 2.0, initial ** (delta / 2)
    e, variance, rise, fall = work[RESIDUAL], work[VARIANCE], work[MEMORY], work[MEMORY + 1]
    h = variance if squared else work[MEMORY + 2]
    # GARCH and GJR without gaps leave the moments at zero, and need no logarithms.
    general, delta_bar, first_bar = not squared or c[ABOVE] != 0.0, 0.0, 0.0
    h_bar = np.zeros(days + max(p, q))
    if general:
        for t in range(days):
            h_bar[t] = variance_bar[t] * 2 / delta * variance[t] / h[t]
            delta_bar -= h_bar[t] * h[t] * log(h[t]) / delta
    else:
        for t in range(days):
            h_bar[t] = variance_bar[t]
    if p == 1 and q == 1:
        _sweep_back(c, 1, 1, seen, h_bar)
    else:
        _sweep_back(c, p, q, seen, h_bar)

    for k in range(2 * p + q):
        lag = 1 + (k if k < p else k - p if k < 2 * p else k - 2 * p)
        lagged, share = (rise, 0.5) if k < p else (fall, 0.5) if k < 2 * p else (h, 1.0)
        later, total, early = h_bar[lag:], 0.0, 0.0
        for t in range(days):
            total += later[t] * lagged[t]
        for t in range(lag):
            early += h_bar[t] * share
        c_bar[LAGS + k] += total + early * first
        first_bar += early * c[LAGS + k]
    for i in range(p):
        later, up, down, in_gaps = h_bar[1 + i :], c[LAGS + i], c[LAGS + p + i], 0.0
        if general:
            for t in range(days):
                news_bar = later[t] * (up * rise[t] + down * fall[t]) * seen[t]
                e_bar[t] += delta * news_bar / e[t] if e[t] else 0.0
                delta_bar += news_bar * log(abs(e[t]))
                in_gaps += later[t] * h[t] * (1 - seen[t])
        else:
            for t in range(days):
                e_bar[t] += 2 * later[t] * (down if e[t] < 0 else up) * e[t]
        c_bar[ABOVE] += up * in_gaps
        c_bar[BELOW] += down * in_gaps
    omega_bar = 0.0
    for t in range(days):
        omega_bar += h_bar[t]
    c_bar[OMEGA] += omega_bar
    c_bar[DELTA] += delta_bar + first_bar * first * math.log(initial) / 2
    return first_bar * first * delta / (2 * initial)
