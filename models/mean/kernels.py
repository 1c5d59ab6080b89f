"""The ARMA mean with regressors: its filter, the filter's gradient, and simulation.

Before the sample, and at a gap, the residual is zero: the return is taken at its conditional mean.
Here and in the other kernels, a row is one series of a joint model, or one posterior draw, and
``x_bar`` is the gradient of the log density in x.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel, row, summing_kernel
from .._numba.elementary import dot
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Vector


class MeanCoefficients(NamedTuple):
    """The parameters of `ARMA`, by row."""

    mu: Vector
    ar: Matrix
    ma: Matrix
    coef: Matrix


class Filtered(NamedTuple):
    """What the filter finds, by row and day.

    `mean_square` is that of the residuals on the fitted days. `seen` is 1, or 0 at a gap.
    `location` is the conditional mean, up to the day after the sample. `deviation` is the return,
    or at a gap its mean, less mu.
    """

    residuals: Matrix
    mean_square: Vector
    seen: Matrix
    location: Matrix
    deviation: Matrix


@inlined
def _lagged(ar: Floats, ma: Floats, deviation: Floats, residual: Floats, t: int) -> float:
    total = 0.0
    for i in range(min(len(ar), t)):
        total += ar[i] * deviation[t - 1 - i]
    for j in range(min(len(ma), t) - 1, -1, -1):
        total += ma[j] * residual[t - 1 - j]
    return total


@inlined
def fill_level(mu: float, coef: Floats, exog: Floats, level: Floats) -> None:
    """Fill mu + x[t] @ coef for each day; NaN where the regressors have run out."""
    for t in range(len(level)):
        level[t] = mu
    for k in range(len(coef)):
        for t in range(len(level)):
            level[t] += coef[k] * exog[t, k] if t < len(exog) else np.nan


@Operation
@summing_kernel
def filter_mean(mean: MeanCoefficients, returns: Matrix, exog: Matrix, fitted: int) -> Filtered:
    """Filter returns by day and series, with NaN at a gap."""
    days = len(returns)
    rows = max(returns.shape[1], len(mean.mu), len(mean.ar), len(mean.ma), len(mean.coef))
    residuals = np.empty((rows, days))
    seen = np.empty((rows, days))
    squares = np.empty(rows)
    locations = np.empty((rows, days + 1))
    deviations = np.empty((rows, days if mean.ar.size + mean.ma.size else 0))
    flat = returns.reshape(returns.size)
    width = returns.shape[1]
    for k in range(rows):
        mu = row(mean.mu, k)
        ar = row(mean.ar, k)
        ma = row(mean.ma, k)
        location = locations[k]
        e = residuals[k]
        deviation = deviations[k]
        present = seen[k]
        fill_level(mu, row(mean.coef, k), exog, location)
        if width == 1:  # without a stride the loop vectorises
            for t in range(days):
                e[t] = flat[t]
        else:
            for t in range(days):
                e[t] = returns[t, k]
        for t in range(days):
            present[t] = 0.0 if math.isnan(e[t]) else 1.0
        if len(ar) + len(ma) == 0:
            for t in range(days):
                e[t] = e[t] - location[t] if present[t] else 0.0
        else:
            for t in range(days + 1):
                location[t] += _lagged(ar, ma, deviation, e, t)
                if t < days:
                    deviation[t] = (e[t] if present[t] else location[t]) - mu
                    e[t] = e[t] - location[t] if present[t] else 0.0
        total = 0.0
        count = 0.0
        for t in range(fitted):
            total += e[t] * e[t]
            count += present[t]
        squares[k] = total / count
    return Filtered(residuals, squares, seen, locations, deviations)


@filter_mean.gradient
@summing_kernel
def filter_mean_gradient(
    mean: MeanCoefficients,
    returns: Matrix,
    exog: Matrix,
    fitted: int,
    filtered: Filtered,
    residuals_bar: Matrix,
    mean_square_bar: Vector,
) -> tuple[MeanCoefficients, Matrix]:
    """The gradients in the coefficients, and in the returns, from which a dated mu is taken."""
    returns_bar = np.zeros(returns.shape)
    mu_bar = np.zeros(len(mean.mu))
    ar_bar = np.zeros_like(mean.ar)
    ma_bar = np.zeros_like(mean.ma)
    coef_bar = np.zeros_like(mean.coef)
    days = len(returns)
    for k in range(len(residuals_bar)):
        ar = row(mean.ar, k)
        ma = row(mean.ma, k)
        seen = filtered.seen[k]
        e = filtered.residuals[k]
        bar = residuals_bar[k].copy()
        count = 0.0
        total = 0.0
        for t in range(fitted):
            count += seen[t]
        factor = 2 * mean_square_bar[k] / count
        for t in range(fitted):
            bar[t] += factor * e[t]
        deviation_bar = np.zeros(days)
        # From here on, `bar` is the gradient in the location.
        if len(ar) + len(ma) == 0:
            for t in range(days):
                bar[t] *= -seen[t]
        else:
            for t in range(days - 1, -1, -1):
                bar[t] = location_bar = -bar[t] if seen[t] else deviation_bar[t]
                total -= deviation_bar[t]
                for j in range(min(len(ma), t)):
                    bar[t - 1 - j] += location_bar * ma[j]
                for i in range(min(len(ar), t)):
                    deviation_bar[t - 1 - i] += location_bar * ar[i]
            for lagged, out in ((filtered.deviation[k], row(ar_bar, k)), (e, row(ma_bar, k))):
                for i in range(len(out)):
                    out[i] += dot(bar[i + 1 :], lagged)
        for t in range(days):
            total += bar[t]
        mu_bar[k % len(mu_bar)] += total
        if returns.shape[1] == 1:  # without a stride the loop vectorises
            own_bar = returns_bar.reshape(days)
            for t in range(days):
                own_bar[t] += deviation_bar[t] - bar[t]
        else:
            for t in range(days):
                returns_bar[t, k] = deviation_bar[t] - bar[t]
        for j in range(coef_bar.shape[1]):
            for t in range(days):
                coef_bar[k % len(coef_bar), j] += bar[t] * exog[t, j]
    return MeanCoefficients(mu_bar, ar_bar, ma_bar, coef_bar), returns_bar


@Operation
@kernel
def add_mean(
    mean: MeanCoefficients, exog: Matrix, past: Filtered, start: int, residuals: Matrix
) -> Matrix:
    """Turn residuals, by path and day from `start`, into returns. There is one row."""
    returns = residuals.copy()
    end = start + residuals.shape[1]
    level = np.empty(end)
    e = np.empty(end)
    deviation = np.empty(end)
    mu = mean.mu[0]
    ar = mean.ar[0]
    ma = mean.ma[0]
    fill_level(mu, mean.coef[0], exog, level)
    for t in range(start if len(ar) + len(ma) else 0):
        e[t], deviation[t] = past.residuals[0, t], past.deviation[0, t]
    for path in range(len(returns)):
        for day in range(returns.shape[1]):
            t = start + day
            e[t] = returns[path, day]
            returns[path, day] += level[t] + _lagged(ar, ma, deviation, e, t)
            deviation[t] = returns[path, day] - mu
    return returns
