"""Regressors in the variance, and volatility in the mean: what every recursion needs for them.

With volatility in the mean a residual depends on its own day's variance, so the two are filtered
together, a day at a time. Each recursion has an extended kernel for that, which also adds the
regressors, and which a plain model neither compiles nor runs.

The mean is first filtered without lambda·s. That filter is linear, so what it left out can be put
right afterwards: a day's "premium" is lambda·s, plus the echo of earlier premia through the ARMA.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel, row
from ..arrays import Floats, Matrix, Vector
from ..mean.kernels import fill_level


class ExtraTerms(NamedTuple):
    """By row: lambda, the lags of the mean, and the coefficients of the variance's regressors.

    `regressors` holds their distance from their mean, whose effect is in the recursion's omega.
    """

    price: Vector
    ar: Matrix
    ma: Matrix
    coef: Matrix
    regressors: Matrix


# The gradients in all of those but the regressors.
TermsGradient = tuple[Vector, Matrix, Matrix, Matrix]
# lambda, ar and ma of one row.
InMean = tuple[float, Floats, Floats]


def coming_effects(terms: ExtraTerms | None, start: int, days: int) -> Floats:
    """What the regressors add to the intercept on so many days from `start`. There is one row."""
    if terms is None or not terms.coef.size:
        return np.zeros(days)
    return terms.regressors[start : start + days] @ terms.coef.ravel()


@kernel
def effects(terms: ExtraTerms, k: int, days: int) -> Floats:
    """What they add up to the day after the sample; NaN where the regressors have run out."""
    added = np.empty(days + 1)
    fill_level(0.0, row(terms.coef, k), terms.regressors, added)
    return added


@inlined
def in_mean(terms: ExtraTerms, k: int) -> InMean:
    """The coefficients of one row."""
    return row(terms.price, k), row(terms.ar, k), row(terms.ma, k)


@inlined
def premium(mean: InMean, seen: Floats, premia: Floats, variance: float, t: int) -> float:
    """The premium of day t. An earlier one lowered its residual, or at a gap raised its return."""
    price, ar, ma = mean
    if not price:
        return 0.0
    total = price * math.sqrt(variance)
    for i in range(min(len(ar), t)):
        total += ar[i] * premia[t - 1 - i] * (1 - seen[t - 1 - i])
    for j in range(min(len(ma), t)):
        total -= ma[j] * premia[t - 1 - j] * seen[t - 1 - j]
    return total


@inlined
def pull_premium(
    mean: InMean, seen: Floats, premia_bar: Floats, e_bar: float, variance: float, t: int
) -> float:
    """From the gradient in a day's residual, fill that in its premium and give the variance's."""
    (price, ar, ma), later = mean, len(seen) - 1 - t
    total = -seen[t] * e_bar
    for i in range(min(len(ar), later)):
        total += ar[i] * premia_bar[t + 1 + i] * (1 - seen[t])
    for j in range(min(len(ma), later)):
        total -= ma[j] * premia_bar[t + 1 + j] * seen[t]
    premia_bar[t] = total
    return total * (price / (2 * math.sqrt(variance)))


@kernel
def terms_gradient(
    terms: ExtraTerms,
    seen: Matrix,
    variances: Matrix,
    premia: Matrix,
    premia_bar: Matrix,
    intercepts_bar: Matrix,
) -> TermsGradient:
    """The gradients in the coefficients, from those in each day's premium and intercept."""
    zeros = np.zeros_like
    bar = zeros(terms.price), zeros(terms.ar), zeros(terms.ma), zeros(terms.coef)
    for k in range(len(premia_bar)):
        present, later, price_bar = row(seen, k), premia_bar[k], 0.0
        ar_bar, ma_bar, coef_bar, days = row(bar[1], k), row(bar[2], k), row(bar[3], k), len(later)
        for t in range(days):
            price_bar += later[t] * math.sqrt(variances[k, t])
        bar[0][k % len(bar[0])] += price_bar
        for i in range(len(ar_bar)):
            for t in range(days - 1 - i):
                ar_bar[i] += later[t + 1 + i] * premia[k, t] * (1 - present[t])
        for j in range(len(ma_bar)):
            for t in range(days - 1 - j):
                ma_bar[j] -= later[t + 1 + j] * premia[k, t] * present[t]
        for j in range(len(coef_bar)):
            for t in range(days):
                coef_bar[j] += intercepts_bar[k, t] * terms.regressors[t, j]
    return bar
