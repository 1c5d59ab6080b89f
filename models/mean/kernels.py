"""The ARMA mean with regressors: its filter, pullback and simulation.

`theta` starts with mu (if `constant`), ar, ma and coef. Before the sample, and at a gap, the
residual is zero: the return is taken at its conditional mean.
"""

import numpy as np

from .._numba.compiled import inlined, kernel, summing_kernel
from ..arrays import Floats

# The rows of `work`. DEVIATION is the return, or at a gap its mean, less mu.
LOCATION, RESIDUAL, DEVIATION = range(3)
Orders = tuple[int, int, int]  # constant, p, q


@inlined
def _lagged(ar: Floats, ma: Floats, deviation: Floats, residual: Floats, t: int) -> float:
    total = 0.0
    for i in range(min(len(ar), t)):
        total += ar[i] * deviation[t - 1 - i]
    for j in range(min(len(ma), t) - 1, -1, -1):
        total += ma[j] * residual[t - 1 - j]
    return total


@kernel
def fill_level(theta: Floats, orders: Orders, exog: Floats, level: Floats) -> None:
    """Fill mu + x[t] @ coef for each day; NaN where the regressors have run out."""
    mu, coef = theta[0] if orders[0] else 0.0, theta[orders[0] + orders[1] + orders[2] :]
    for t in range(len(level)):
        level[t] = mu
    for k in range(exog.shape[1]):
        for t in range(len(level)):
            level[t] += coef[k] * exog[t, k] if t < len(exog) else np.nan


@kernel
def run(
    theta: Floats, orders: Orders, returns: Floats, seen: Floats, exog: Floats, work: Floats
) -> None:
    """Fill the residuals of the sample, and its locations up to the day after."""
    constant, p, q = orders
    mu, days = theta[0] if constant else 0.0, len(seen)
    ar, ma = theta[constant : constant + p], theta[constant + p : constant + p + q]
    location, residual, deviation = work[LOCATION], work[RESIDUAL], work[DEVIATION]
    fill_level(theta, orders, exog, location)
    if p + q == 0:
        for t in range(days):
            residual[t] = (returns[t] - location[t]) * seen[t]
        return
    for t in range(days + 1):
        location[t] += _lagged(ar, ma, deviation, residual, t)
        if t < days:
            residual[t] = returns[t] - location[t] if seen[t] else 0.0
            deviation[t] = (returns[t] if seen[t] else location[t]) - mu


@summing_kernel
def pullback(
    theta: Floats,
    orders: Orders,
    seen: Floats,
    exog: Floats,
    work: Floats,
    bar: Floats,
    out: Floats,
) -> None:
    """Add to `out` the gradient that comes from `bar`, that of the residuals, which is spoilt."""
    constant, p, q = orders
    days, mu_bar, residual, deviation = len(seen), 0.0, work[RESIDUAL], work[DEVIATION]
    if p + q == 0:
        for t in range(days):
            bar[t] *= -seen[t]
    else:
        deviation_bar = np.zeros(days)
        for t in range(days - 1, -1, -1):
            bar[t] = location_bar = -bar[t] if seen[t] else deviation_bar[t]
            mu_bar -= deviation_bar[t]
            for j in range(min(q, t)):
                bar[t - 1 - j] += location_bar * theta[constant + p + j]
            for i in range(min(p, t)):
                deviation_bar[t - 1 - i] += location_bar * theta[constant + i]
        for k in range(p + q):
            lag, lagged = (k + 1, deviation) if k < p else (k - p + 1, residual)
            later, total = bar[lag:days], 0.0
            for t in range(len(later)):
                total += later[t] * lagged[t]
            out[constant + k] += total
    for t in range(days):
        mu_bar += bar[t]
    if constant:
        out[0] += mu_bar
    for k in range(exog.shape[1]):
        for t in range(days):
            out[constant + p + q + k] += bar[t] * exog[t, k]


@kernel
def simulate(
    theta: Floats, orders: Orders, exog: Floats, work: Floats, start: int, paths: Floats
) -> None:
    """Turn the residuals of paths from day `start` into returns, in place, after `run`."""
    constant, p, q = orders
    mu, level = theta[0] if constant else 0.0, work[LOCATION]
    ar, ma = theta[constant : constant + p], theta[constant + p : constant + p + q]
    residual, deviation = work[RESIDUAL], work[DEVIATION]
    fill_level(theta, orders, exog, level)
    for path in range(len(paths)):
        for day in range(paths.shape[1]):
            t = start + day
            residual[t] = paths[path, day]
            paths[path, day] += level[t] + _lagged(ar, ma, deviation, residual, t)
            deviation[t] = paths[path, day] - mu
