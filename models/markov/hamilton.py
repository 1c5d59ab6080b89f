"""Hamilton's filter over regimes that differ in mean and variance, with its exact gradient.

Between two gaps the regimes' moments do not depend on the filter, so each such stretch is worked in
passes that vectorise. A gap then passes on the return and the squared residuals that are expected.

The gradient is written by hand. One derived from a day's step must take the days one by one, and
for two GARCH-t regimes it takes over half as long again.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel, summing_kernel
from .._numba.elementary import digamma, dot, exp, log
from .._numba.linear_algebra import invert
from .._pymc.ops import LogDensity, Operation
from ..arrays import Floats, Integers, Matrix, Stack, Vector


class Regimes(NamedTuple):
    """The parameters. Normal errors leave `nu` empty, and constant variances alpha and beta."""

    mu: Vector
    ar: Matrix
    coef: Vector
    nu: Vector
    omega: Vector
    alpha: Vector
    beta: Vector
    transition: Matrix


class Given(NamedTuple):
    """The regressors, the return before the sample, and the moments that start a GARCH.

    `gram` holds the mean products of the return, 1, the lags and the regressors.
    """

    exog: Matrix
    centre: float
    gram: Matrix


# The planes of `work`, each by regime and day. DENSITY is relative to the day's own density.
# As many more follow for their gradients: one block of memory is reused where two are not.
LOCATION, VARIANCE, PREDICTED, FILTERED, SQUARE, DENSITY, LOG_BASE, PLANES = range(8)


@inlined
def next_variance(c: Regimes, k: int, square: float, variance: float) -> float:
    """One step of regime k's recursion."""
    return c.omega[k] + c.alpha[k] * square + c.beta[k] * variance


@kernel
def fundamental(transition: Floats) -> Floats:
    """The inverse of I - P + 1. Its columns sum to the chain's long-run probabilities."""
    matrix = np.empty(transition.shape)
    for i, j in np.ndindex(matrix.shape):
        matrix[i, j] = (2.0 if i == j else 1.0) - transition[i, j]
    return invert(matrix)[0]


@kernel
def start_chain(transition: Floats, work: Floats) -> None:
    """Predict the first day's regime by the long-run probabilities."""
    inverse = fundamental(transition)
    for k in range(len(inverse)):
        total = 0.0
        for j in range(len(inverse)):
            total += inverse[j, k]
        work[PREDICTED, k, 0] = max(total, 0.0)


@summing_kernel
def pull_transition(transition: Floats, work: Floats, bar: Floats, out: Floats) -> None:
    """Add the transition matrix's gradient to `out`, from that of the predictions."""
    inverse = fundamental(transition)
    for k, j in np.ndindex(inverse.shape):
        total = dot(bar[PREDICTED, j][1:], work[FILTERED, k])
        for i in range(len(inverse)):  # through the first day's probabilities
            total += work[PREDICTED, k, 0] * inverse[j, i] * bar[PREDICTED, i, 0]
        out[k, j] += total


@inlined
def _mean_coefficient(c: Regimes, k: int, i: int) -> Floats:
    """A view of what multiplies entry i of (1, the lags, the regressors) in regime k."""
    lags = c.ar.shape[1]
    return c.mu[k:] if i == 0 else c.ar[k][i - 1 :] if i <= lags else c.coef[i - 1 - lags :]


@kernel
def _first_variance(c: Regimes, gram: Floats, k: int, weight: float, bar: Regimes) -> float:
    """Give regime k's mean squared residual, and add `weight` times its gradient to `bar`."""
    total = 0.0
    for i in range(len(gram)):
        product = gram[i, 0]
        for j in range(1, len(gram)):
            product -= gram[i, j] * _mean_coefficient(c, k, j - 1)[0]
        total += -_mean_coefficient(c, k, i - 1)[0] * product if i else product
        if i and weight:
            _mean_coefficient(bar, k, i - 1)[0] -= 2 * weight * product
    return total


@kernel
def _stretch_ends(returns: Floats) -> Integers:
    """The gaps, and then the day after the sample."""
    ends = np.empty(len(returns) + 1, np.int64)
    count = 0
    for t in range(len(returns) + 1):
        ends[count] = t
        count += t == len(returns) or math.isnan(returns[t])
    return ends[:count]


@inlined
def filter_forward(
    transition: Floats, regimes: int, first: int, end: int, work: Floats, out: Floats
) -> None:
    """Filter over some days. `out` gets each day's density, on the scale of the plane DENSITY."""
    for t in range(max(first, 0), end):  # max() spares each index its check for a negative
        total = 0.0
        for k in range(regimes):
            total += work[PREDICTED, k, t] * work[DENSITY, k, t]
        out[t] = total
        inverse = 1 / total
        for k in range(regimes):
            work[DENSITY, k, t] *= inverse
            work[FILTERED, k, t] = work[PREDICTED, k, t] * work[DENSITY, k, t]
        for j in range(regimes):
            total = 0.0
            for k in range(regimes):
                total += work[FILTERED, k, t] * transition[k * regimes + j]
            work[PREDICTED, j, t + 1] = total


@inlined
def filter_back(
    transition: Floats, regimes: int, first: int, end: int, work: Floats, bar: Floats
) -> None:
    """Fill the gradient of each log density, in the plane DENSITY, and of each prediction."""
    for day in range(end - 1, first - 1, -1):
        t = max(day, 0)
        mean = 0.0
        for k in range(regimes):
            total = 0.0
            for j in range(regimes):
                total += transition[k * regimes + j] * bar[PREDICTED, j, t + 1]
            bar[DENSITY, k, t] = total
            mean += total * work[FILTERED, k, t]
        for k in range(regimes):
            slope = bar[DENSITY, k, t] + 1 - mean
            bar[PREDICTED, k, t] = slope * work[DENSITY, k, t]
            bar[DENSITY, k, t] = slope * work[FILTERED, k, t]


@kernel
def _log_densities(
    student: int, nu: float, square: Floats, h: Floats, log_base: Floats, out: Floats
) -> None:
    if student:
        for t in range(len(square)):
            log_base[t] = log(1 + square[t] / (h[t] * (nu - 2)))
        for t in range(len(square)):
            out[t] = -0.5 * (log(h[t]) + (nu + 1) * log_base[t])
    else:
        for t in range(len(square)):
            out[t] = -0.5 * (log(h[t]) + square[t] / h[t])


@kernel
def _relative_densities(top: Floats, density: Floats) -> None:
    """From logs to ratios to each day's highest, so that a wild return cannot underflow all."""
    for t in range(len(top)):
        density[t] = exp(density[t] - top[t])


@kernel
def _log_terms(constant: float, top: Floats, terms: Floats) -> None:
    for t in range(len(top)):
        terms[t] = log(terms[t]) + top[t] + constant


@Operation
@summing_kernel
def run(c: Regimes, returns: Vector, given: Given) -> tuple[Vector, Stack, Vector]:
    """Give each day's log density, `work`, and the lags and returns with their gaps filled."""
    regimes = len(c.mu)
    lags = max(c.ar.shape[1], 0)
    days = len(returns)
    exog = given.exog
    work = np.empty((2 * PLANES, regimes, days + 1))
    filled = np.full(lags + days, given.centre)
    shift = np.zeros(days + 1)
    top = np.empty(days)
    terms = np.empty(days)
    for t in range(days):
        filled[lags + t] = returns[t]
    for j in range(len(c.coef)):
        for t in range(min(days + 1, len(exog))):
            shift[t] += exog[t, j] * c.coef[j]
    start_chain(c.transition, work)
    transition = c.transition.reshape(regimes * regimes)
    student = len(c.nu)
    nu = c.nu[0] if len(c.nu) else 0.0
    constant = -0.5 * math.log(2 * math.pi)
    if student:
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2)
        constant -= 0.5 * math.log(math.pi * (nu - 2))

    first = 0
    for end in _stretch_ends(returns):
        first = max(first, 0)
        for k in range(regimes):
            m = work[LOCATION, k]
            h = work[VARIANCE, k]
            square = work[SQUARE, k]
            density = work[DENSITY, k]
            log_base = work[LOG_BASE, k]
            mu = c.mu[k]
            for t in range(first, end + 1):
                m[t] = mu + shift[t]
            for i in range(lags):
                ar = c.ar[k, i]
                back = max(lags - 1 - i, 0)
                for t in range(first, end + 1):
                    m[t] += ar * filled[back + t]
            for t in range(first, end):
                square[t] = (filled[lags + t] - m[t]) ** 2
            if len(c.alpha):
                if first:
                    news = square[first - 1]
                    variance = h[first - 1]
                else:
                    news = variance = _first_variance(c, given.gram, k, 0.0, c)
                for t in range(first, end + 1):
                    h[t] = variance = next_variance(c, k, news, variance)
                    news = square[t]
            else:
                for t in range(first, end + 1):
                    h[t] = c.omega[k]
            _log_densities(
                student, nu, square[first:end], h[first:], log_base[first:], density[first:]
            )
            for t in range(first, end):
                top[t] = max(top[t], density[t]) if k else density[t]
        for k in range(regimes):
            _relative_densities(top[first:end], work[DENSITY, k][first:])
            work[DENSITY, k, end] = 1.0  # a gap favours no regime
        if regimes == 2:  # with a constant count the inner loops compile away
            filter_forward(transition, 2, first, min(end + 1, days), work, terms)
        elif regimes == 3:
            filter_forward(transition, 3, first, min(end + 1, days), work, terms)
        else:
            filter_forward(transition, 4, first, min(end + 1, days), work, terms)
        _log_terms(constant, top[first:end], terms[first:])
        if end < days:
            terms[end] = filled[lags + end] = 0.0
            for k in range(regimes):
                filled[lags + end] += work[PREDICTED, k, end] * work[LOCATION, k, end]
                total = 0.0
                for j in range(regimes):
                    apart = work[LOCATION, j, end] - work[LOCATION, k, end]
                    total += work[PREDICTED, j, end] * (work[VARIANCE, j, end] + apart * apart)
                work[SQUARE, k, end] = total
        first = end + 1
    return terms, work, filled


_run = run.compiled  # as other kernels call it


@inlined
def _pull_gap(c: Regimes, t: int, work: Floats, bar: Floats) -> None:
    """Pull back through the return and the squared residuals that are expected at a gap."""
    (regimes, lags) = c.ar.shape
    return_bar = 0.0
    for k in range(regimes):
        for i in range(min(lags, work.shape[2] - 1 - t)):
            return_bar += c.ar[k, i] * bar[LOCATION, k, t + 1 + i]
    for j in range(regimes):
        bar[PREDICTED, j, t] += return_bar * work[LOCATION, j, t]
        bar[LOCATION, j, t] += return_bar * work[PREDICTED, j, t]
        for k in range(len(c.alpha)):
            square_bar = c.alpha[k] * bar[VARIANCE, k, t + 1]
            apart = work[LOCATION, j, t] - work[LOCATION, k, t]
            share = work[PREDICTED, j, t]
            bar[PREDICTED, j, t] += square_bar * (work[VARIANCE, j, t] + apart * apart)
            bar[VARIANCE, j, t] += square_bar * share
            bar[LOCATION, j, t] += 2 * square_bar * share * apart
            bar[LOCATION, k, t] -= 2 * square_bar * share * apart


@summing_kernel
def _sweep_back(c: Regimes, ends: Integers, work: Floats, filled: Floats, out: Regimes) -> Floats:
    """Give the gradients of the first three planes of `work`, and add that of nu to `out`."""
    regimes = len(c.mu)
    lags = max(c.ar.shape[1], 0)
    days = ends[-1]
    nu = c.nu[0] if len(c.nu) else 0.0
    transition = c.transition.reshape(regimes * regimes)
    bar = work[PLANES:]
    nu_bar = 0.0
    for stretch in range(len(ends) - 1, -1, -1):
        first = max(ends[stretch - 1] + 1 if stretch else 0, 0)
        end = ends[stretch]
        for k in range(regimes):
            bar[LOCATION, k, end] = bar[VARIANCE, k, end] = total = 0.0
            for j in range(regimes if end < days else 0):
                total += transition[k * regimes + j] * bar[PREDICTED, j, end + 1]
            bar[PREDICTED, k, end] = total
        if end < days:
            _pull_gap(c, end, work, bar)
        if regimes == 2:
            filter_back(transition, 2, first, end, work, bar)
        elif regimes == 3:
            filter_back(transition, 3, first, end, work, bar)
        else:
            filter_back(transition, 4, first, end, work, bar)
        for k in range(regimes):
            m = work[LOCATION, k]
            h = work[VARIANCE, k]
            log_base = work[LOG_BASE, k]
            m_bar = bar[LOCATION, k]
            h_bar = bar[VARIANCE, k]
            weight = bar[DENSITY, k]
            a, b = (nu - 2, 1.0) if len(c.nu) else (1.0, 0.0)
            for t in range(first, end):
                e = filled[lags + t] - m[t]
                m_bar[t] = weight[t] * (a + 3 * b) * e / (a * h[t] + b * e * e)
            for t in range(first, end):
                h_bar[t] = 0.5 * (m_bar[t] * (filled[lags + t] - m[t]) - weight[t]) / h[t]
            if b:
                for t in range(first, end):
                    nu_bar += h_bar[t] * h[t] / a - 0.5 * weight[t] * log_base[t]
            if len(c.alpha):
                alpha = c.alpha[k]
                beta = c.beta[k]
                later = h_bar[end + 1] if end < days else 0.0
                for t in range(end, first - 1, -1):
                    h_bar[t] = later = h_bar[t] + beta * later
                for t in range(first, end):
                    m_bar[t] -= 2 * alpha * (filled[lags + t] - m[t]) * h_bar[t + 1]
    if len(c.nu):
        seen = days + 1 - len(ends)
        out.nu[0] += nu_bar + 0.5 * seen * (digamma((nu + 1) / 2) - digamma(nu / 2))
    return bar


@LogDensity
@summing_kernel
def log_density(
    c: Regimes, returns: Vector, given: Given, with_gradient: int
) -> tuple[Vector, Regimes]:
    """The log density of each day, with the regimes summed out; 0 at a gap."""
    (terms, work, filled) = _run(c, returns, given)
    (regimes, lags) = c.ar.shape
    days = len(returns)
    zeros = np.zeros_like
    variances = zeros(c.omega), zeros(c.alpha), zeros(c.beta)
    out = Regimes(
        zeros(c.mu), zeros(c.ar), zeros(c.coef), zeros(c.nu), *variances, zeros(c.transition)
    )
    if not with_gradient:
        return terms, out
    bar = _sweep_back(c, _stretch_ends(returns), work, filled, out)
    pull_transition(c.transition, work, bar, out.transition)
    for k in range(regimes):
        m_bar = bar[LOCATION, k][:days]
        h_bar = bar[VARIANCE, k][:days]
        m_total = 0.0
        h_total = 0.0
        for t in range(days):
            m_total += m_bar[t]
            h_total += h_bar[t]
        out.mu[k] += m_total
        out.omega[k] += h_total
        for i in range(lags):
            out.ar[k, i] += dot(m_bar, filled[lags - 1 - i :])
        for j in range(len(c.coef)):
            for t in range(days):
                out.coef[j] += m_bar[t] * given.exog[t, j]
        if len(c.alpha):
            weight = h_bar[0] * (c.alpha[k] + c.beta[k])
            start = h_bar[0] * _first_variance(c, given.gram, k, weight, out)
            out.alpha[k] += start + dot(h_bar[1:], work[SQUARE, k])
            out.beta[k] += start + dot(h_bar[1:], work[VARIANCE, k])
    return terms, out
