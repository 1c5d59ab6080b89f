"""Hamilton's filter over regimes that differ in mean and variance, with its exact gradient.

`theta` holds mu, ar, coef, nu, then sigma or (alpha, beta, omega), and the transition matrix.
`table` comes from `MarkovSwitching.table`. Between two gaps the regimes' moments do not depend on
the filter, so each such stretch is worked in passes that vectorise. A gap then passes on the
return and the squared residuals that the filter expects.
"""

import math

import numpy as np

from .._numba.compiled import (
    inlined,
    integer_at,
    integers_at,
    kernel,
    matrix_at,
    summing_kernel,
    vector_at,
)
from .._numba.elementary import digamma, exp, log
from ..arrays import Floats, Integers
from ..kernels.posterior import likelihood_routine
from ..kernels.supports import log_determinant

# The entries of the table. RETURNS begins with the pre-sample lags. ENDS lists the gaps and then
# the day after the sample. GRAM holds the mean products of the return, 1, the lags and regressors.
RETURNS, ENDS, EXOG, GRAM, REGIMES, LAGS, STUDENT, GARCH = range(8)
# The planes of `work`, each by regime and day. DENSITY is relative to the day's own density.
# As many more follow for their gradients: one block of memory is reused where two are not.
LOCATION, VARIANCE, PREDICTED, FILTERED, SQUARE, DENSITY, LOG_BASE, PLANES = range(8)


@inlined
def places(table: Integers) -> tuple[int, int, int, int]:
    """Where coef, nu, the variance parameters and the transition matrix begin in theta."""
    regimes = integer_at(table, REGIMES)
    coef = regimes * (1 + integer_at(table, LAGS))
    nu = coef + matrix_at(table, EXOG).shape[1]
    variance = nu + integer_at(table, STUDENT)
    return coef, nu, variance, variance + regimes * (1 + 2 * integer_at(table, GARCH))


@inlined
def next_variance(garch: Floats, regimes: int, k: int, square: float, variance: float) -> float:
    """One step of regime k's recursion. `garch` begins with alpha, beta and omega."""
    return garch[2 * regimes + k] + garch[k] * square + garch[regimes + k] * variance


@kernel
def _fundamental(transition: Floats, regimes: int) -> Floats:
    """The inverse of I - P + 1, flat. Its columns sum to the chain's long-run probabilities."""
    matrix, inverse = np.empty(regimes * regimes), np.zeros(regimes * regimes)
    for k in range(len(matrix)):
        matrix[k] = (2.0 if k % (regimes + 1) == 0 else 1.0) - transition[k]
    log_determinant(matrix, regimes, 1.0, inverse)  # whose gradient is the inverse
    return inverse


@kernel
def _first_variance(theta: Floats, table: Integers, k: int, weight: float, bar: Floats) -> float:
    """Give regime k's mean squared residual, and add `weight` times its gradient to `bar`."""
    gram, lags, total = matrix_at(table, GRAM), integer_at(table, LAGS), 0.0
    slots = np.empty(len(gram), np.int64)
    slots[1] = k
    for i in range(len(gram) - 2):
        first = integer_at(table, REGIMES) + k * lags if i < lags else places(table)[0] - lags
        slots[2 + i] = first + i
    for i in range(len(gram)):
        product = gram[i, 0]
        for j in range(1, len(gram)):
            product -= gram[i, j] * theta[slots[j]]
        total += -theta[slots[i]] * product if i else product
        if i and len(bar):
            bar[slots[i]] -= 2 * weight * product
    return total


@inlined
def _filter(
    transition: Floats, regimes: int, first: int, end: int, work: Floats, out: Floats
) -> None:
    for t in range(max(first, 0), end):  # max() spares each index its check for a negative
        total = 0.0
        for k in range(regimes):
            total += work[PREDICTED, k, t] * work[DENSITY, k, t]
        out[t], inverse = total, 1 / total
        for k in range(regimes):
            work[DENSITY, k, t] *= inverse
            work[FILTERED, k, t] = work[PREDICTED, k, t] * work[DENSITY, k, t]
        for j in range(regimes):
            total = 0.0
            for k in range(regimes):
                total += work[FILTERED, k, t] * transition[k * regimes + j]
            work[PREDICTED, j, t + 1] = total


@inlined
def _filter_back(
    transition: Floats, regimes: int, first: int, end: int, work: Floats, bar: Floats
) -> None:
    """Fill the gradient of each log density, in the plane DENSITY, and of each prediction."""
    for day in range(end - 1, first - 1, -1):
        t, mean = max(day, 0), 0.0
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


@summing_kernel
def run(theta: Floats, table: Integers, terms: Floats) -> tuple[Floats, Floats]:
    """Fill each day's log density, and give `work` and the returns with their gaps filled."""
    regimes, lags, days = integer_at(table, REGIMES), max(integer_at(table, LAGS), 0), len(terms)
    (coef_at, nu_at, variance_at, transition_at), exog = places(table), matrix_at(table, EXOG)
    own, transition = theta[variance_at:], theta[transition_at:]
    work, filled = np.empty((2 * PLANES, regimes, days + 1)), vector_at(table, RETURNS).copy()
    shift, top = np.zeros(days + 1), np.empty(days)
    for j in range(exog.shape[1]):
        for t in range(min(days + 1, len(exog))):
            shift[t] += exog[t, j] * theta[coef_at + j]
    inverse = _fundamental(transition, regimes)
    for k in range(regimes):
        total = 0.0
        for j in range(regimes):
            total += inverse[j * regimes + k]
        work[PREDICTED, k, 0] = max(total, 0.0)
    student, nu, constant = integer_at(table, STUDENT), theta[nu_at], -0.5 * math.log(2 * math.pi)
    if student:
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2)
        constant -= 0.5 * math.log(math.pi * (nu - 2))

    first = 0
    for end in integers_at(table, ENDS):
        first = max(first, 0)
        for k in range(regimes):
            m, h, square = work[LOCATION, k], work[VARIANCE, k], work[SQUARE, k]
            density, log_base, mu = work[DENSITY, k], work[LOG_BASE, k], theta[k]
            for t in range(first, end + 1):
                m[t] = mu + shift[t]
            for i in range(lags):
                ar, back = theta[regimes + k * lags + i], max(lags - 1 - i, 0)
                for t in range(first, end + 1):
                    m[t] += ar * filled[back + t]
            for t in range(first, end):
                square[t] = (filled[lags + t] - m[t]) ** 2
            if integer_at(table, GARCH):
                if first:
                    news, variance = square[first - 1], h[first - 1]
                else:
                    news = variance = _first_variance(theta, table, k, 0.0, theta[:0])
                for t in range(first, end + 1):
                    h[t] = variance = next_variance(own, regimes, k, news, variance)
                    news = square[t]
            else:
                for t in range(first, end + 1):
                    h[t] = own[k] ** 2
            _log_densities(
                student, nu, square[first:end], h[first:], log_base[first:], density[first:]
            )
            for t in range(first, end):
                top[t] = max(top[t], density[t]) if k else density[t]
        for k in range(regimes):
            _relative_densities(top[first:end], work[DENSITY, k][first:])
            work[DENSITY, k, end] = 1.0  # a gap favours no regime
        if regimes == 2:  # with a constant count the inner loops compile away
            _filter(transition, 2, first, min(end + 1, days), work, terms)
        elif regimes == 3:
            _filter(transition, 3, first, min(end + 1, days), work, terms)
        else:
            _filter(transition, 4, first, min(end + 1, days), work, terms)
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
    return work, filled


@inlined
def _pull_gap(theta: Floats, table: Integers, t: int, work: Floats, bar: Floats) -> None:
    """Pull back through the return and the squared residuals that are expected at a gap."""
    regimes, lags, return_bar = integer_at(table, REGIMES), integer_at(table, LAGS), 0.0
    for k in range(regimes):
        for i in range(min(lags, work.shape[2] - 1 - t)):
            return_bar += theta[regimes + k * lags + i] * bar[LOCATION, k, t + 1 + i]
    for j in range(regimes):
        bar[PREDICTED, j, t] += return_bar * work[LOCATION, j, t]
        bar[LOCATION, j, t] += return_bar * work[PREDICTED, j, t]
        for k in range(regimes * integer_at(table, GARCH)):
            square_bar = theta[places(table)[2] + k] * bar[VARIANCE, k, t + 1]
            apart, share = work[LOCATION, j, t] - work[LOCATION, k, t], work[PREDICTED, j, t]
            bar[PREDICTED, j, t] += square_bar * (work[VARIANCE, j, t] + apart * apart)
            bar[VARIANCE, j, t] += square_bar * share
            bar[LOCATION, j, t] += 2 * square_bar * share * apart
            bar[LOCATION, k, t] -= 2 * square_bar * share * apart


@summing_kernel
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for t in range(count):
        total += a[t] * b[t]
    return total


@summing_kernel
def _sweep_back(
    theta: Floats, table: Integers, work: Floats, filled: Floats, out: Floats
) -> Floats:
    """Give the gradients of the first three planes of `work`, and add that of nu to `out`."""
    regimes, lags = integer_at(table, REGIMES), max(integer_at(table, LAGS), 0)
    (_, nu_at, variance_at, transition_at), ends = places(table), integers_at(table, ENDS)
    days, nu, transition = ends[-1], theta[nu_at], theta[transition_at:]
    bar, nu_bar = work[PLANES:], 0.0
    for stretch in range(len(ends) - 1, -1, -1):
        first, end = max(ends[stretch - 1] + 1 if stretch else 0, 0), ends[stretch]
        for k in range(regimes):
            bar[LOCATION, k, end] = bar[VARIANCE, k, end] = total = 0.0
            for j in range(regimes if end < days else 0):
                total += transition[k * regimes + j] * bar[PREDICTED, j, end + 1]
            bar[PREDICTED, k, end] = total
        if end < days:
            _pull_gap(theta, table, end, work, bar)
        if regimes == 2:
            _filter_back(transition, 2, first, end, work, bar)
        elif regimes == 3:
            _filter_back(transition, 3, first, end, work, bar)
        else:
            _filter_back(transition, 4, first, end, work, bar)
        for k in range(regimes):
            m, h, log_base = work[LOCATION, k], work[VARIANCE, k], work[LOG_BASE, k]
            m_bar, h_bar, weight = bar[LOCATION, k], bar[VARIANCE, k], bar[DENSITY, k]
            a, b = (nu - 2, 1.0) if integer_at(table, STUDENT) else (1.0, 0.0)
            for t in range(first, end):
                e = filled[lags + t] - m[t]
                m_bar[t] = weight[t] * (a + 3 * b) * e / (a * h[t] + b * e * e)
            for t in range(first, end):
                h_bar[t] = 0.5 * (m_bar[t] * (filled[lags + t] - m[t]) - weight[t]) / h[t]
            if b:
                for t in range(first, end):
                    nu_bar += h_bar[t] * h[t] / a - 0.5 * weight[t] * log_base[t]
            if integer_at(table, GARCH):
                alpha, beta = theta[variance_at + k], theta[variance_at + regimes + k]
                later = h_bar[end + 1] if end < days else 0.0
                for t in range(end, first - 1, -1):
                    h_bar[t] = later = h_bar[t] + beta * later
                for t in range(first, end):
                    m_bar[t] -= 2 * alpha * (filled[lags + t] - m[t]) * h_bar[t + 1]
    if integer_at(table, STUDENT):
        seen = days + 1 - len(ends)
        out[nu_at] += nu_bar + 0.5 * seen * (digamma((nu + 1) / 2) - digamma(nu / 2))
    return bar


@summing_kernel
def _pull(theta: Floats, table: Integers, work: Floats, filled: Floats, out: Floats) -> None:
    regimes, lags, days = integer_at(table, REGIMES), integer_at(table, LAGS), work.shape[2] - 1
    (coef_at, _, variance_at, transition_at), exog = places(table), matrix_at(table, EXOG)
    bar = _sweep_back(theta, table, work, filled, out)
    inverse = _fundamental(theta[transition_at:], regimes)
    for k in range(regimes):
        m_bar, h_bar, m_total, h_total = bar[LOCATION, k], bar[VARIANCE, k], 0.0, 0.0
        for t in range(days):
            m_total += m_bar[t]
            h_total += h_bar[t]
        out[k] += m_total
        for i in range(lags):
            out[regimes + k * lags + i] += _dot(m_bar, filled[lags - 1 - i :], days)
        for j in range(exog.shape[1]):
            total = 0.0
            for t in range(days):
                total += m_bar[t] * exog[t, j]
            out[coef_at + j] += total
        at = variance_at + k
        if integer_at(table, GARCH):
            weight = h_bar[0] * (theta[at] + theta[at + regimes])
            start = h_bar[0] * _first_variance(theta, table, k, weight, out)
            out[at] += start + _dot(h_bar[1:], work[SQUARE, k], days - 1)
            out[at + regimes] += start + _dot(h_bar[1:], work[VARIANCE, k], days - 1)
            out[at + 2 * regimes] += h_total
        else:
            out[at] += 2 * theta[at] * h_total
        for j in range(regimes):
            total = _dot(work[FILTERED, k], bar[PREDICTED, j][1:], days)
            for i in range(regimes):  # through the first day's probabilities
                total += work[PREDICTED, k, 0] * inverse[j * regimes + i] * bar[PREDICTED, i, 0]
            out[transition_at + k * regimes + j] += total


@likelihood_routine
def log_likelihood(theta: Floats, table: Integers, terms: Floats, gradient: Floats) -> float:
    """The log-likelihood, with the regimes summed out."""
    terms, total = terms if len(terms) else np.empty(integers_at(table, ENDS)[-1]), 0.0
    work, filled = run(theta, table, terms)
    if len(gradient):
        _pull(theta, table, work, filled, gradient)
    for t in range(len(terms)):
        total += terms[t]
    return total
