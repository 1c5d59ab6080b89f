"""Copula log densities over a sample, with their gradients.

Each has the form of `dcc.density`: (theta, table, values, terms, values_bar, theta_bar) -> the
sum. The values run over days and series, with NaN at a gap. It fills `terms`; adds to `theta_bar`
unless that is empty; and then fills `values_bar` too, with 0 at a gap, unless that is empty.
"""

import math

import numpy as np

from .._numba.compiled import (
    MATRIX,
    TABLE,
    VECTOR,
    call,
    inlined,
    integer_at,
    integers_at,
    matrix_at,
    routine,
    vector_at,
)
from .._numba.elementary import exp, log
from ..arrays import Floats, Integers
from ..dcc import radial
from ..errors import kernels as errors
from ..errors.scores import error_scores
from ..garch.series import LAW, SETTINGS, SMOOTHING
from ..kernels.posterior import likelihood_routine
from .archimedean_density import log_densities
from .student_quantile import quantiles

sample_routine = routine(VECTOR, TABLE, MATRIX, VECTOR, MATRIX, VECTOR, summing=True)
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


@inlined
def _total(terms: Floats) -> float:
    total = 0.0
    for t in range(len(terms)):
        total += terms[t]
    return total


@likelihood_routine
def at_fixed_values(theta: Floats, table: Integers, terms: Floats, gradient: Floats) -> float:
    """The likelihood of the copula alone. The table holds a routine, its table and the values."""
    values = matrix_at(table, 2)
    terms = terms if len(terms) else np.empty(len(values))
    arguments = (theta, integers_at(table, 1), values, terms, values[:0], gradient)
    return call(integer_at(table, 0), arguments)


@sample_routine
def archimedean_at_depths(
    theta: Floats, table: Integers, depth: Floats, terms: Floats, bar: Floats, theta_bar: Floats
) -> float:
    """The table holds the family's `density_routine`."""
    slope = log_densities(integer_at(table, 0), theta, depth, terms, bar)
    if len(theta_bar):
        theta_bar[0] += slope
    return _total(terms)


@sample_routine
def archimedean(
    theta: Floats, table: Integers, scores: Floats, terms: Floats, bar: Floats, theta_bar: Floats
) -> float:
    """The table holds the family's `density_routine`, and then -1 for a survival copula or 1."""
    (days, n), sign = scores.shape, integer_at(table, 1)
    depth = np.empty((days, n))
    for t in range(days):
        for i in range(n):
            tail = math.erfc(abs(scores[t, i]) / math.sqrt(2)) / 2
            depth[t, i] = -math.log(tail) if sign * scores[t, i] < 0 else -math.log1p(-tail)
    slope = log_densities(integer_at(table, 0), theta, depth, terms, bar)
    if len(theta_bar):
        theta_bar[0] += slope
    for t in range(len(bar)):
        for i in range(n):
            if not math.isnan(scores[t, i]):
                bar[t, i] *= -sign * math.exp(depth[t, i] - scores[t, i] ** 2 / 2 - _LOG_ROOT_2PI)
    return _total(terms)


@sample_routine
def gaussian(
    theta: Floats, table: Integers, scores: Floats, terms: Floats, bar: Floats, theta_bar: Floats
) -> float:
    """The joint density over those of the margins. The table holds `dcc.density` and its table."""
    z_bar = bar if len(bar) else np.empty(scores.shape)
    call(integer_at(table, 0), (theta, integers_at(table, 1), scores, terms, z_bar, theta_bar))
    for t in range(len(scores)):
        for i in range(scores.shape[1]):
            if not math.isnan(scores[t, i]):
                terms[t] += scores[t, i] ** 2 / 2 + _LOG_ROOT_2PI
                z_bar[t, i] += scores[t, i]
    return _total(terms)


@sample_routine
def student(
    theta: Floats, table: Integers, scores: Floats, terms: Floats, bar: Floats, theta_bar: Floats
) -> float:
    """As `gaussian`, at t quantiles of variance 1. The table goes on with that of the quantiles."""
    (days, n), nu, size = scores.shape, theta[0], scores.size
    given, z, z_bar = scores.reshape(size), np.empty(size), np.zeros(size)
    log_slope, own, unit = np.empty(size), np.empty(size), math.sqrt(1 - 2 / nu)
    quantiles(matrix_at(table, 2), nu, given, z, log_slope)
    for k in range(size):
        z[k] = given[k] if math.isnan(given[k]) else unit * z[k]
    matrices = z.reshape(days, n), z_bar.reshape(days, n)
    arguments = (theta, integers_at(table, 1), matrices[0], terms, matrices[1], theta_bar)
    call(integer_at(table, 0), arguments)

    constants, nu_bar, inverse = radial.constants(radial.STUDENT, nu, 1), 0.0, 1 / (nu - 2)
    constant, constant_slope = constants[1, 0], constants[1, 1]
    for k in range(size):
        seen, x = (0.0, 0.0) if math.isnan(given[k]) else (1.0, z[k])
        base = 1 + x * x * inverse
        logarithm, pull = log(base), (nu + 1) * inverse * x / base
        own[k] = seen * constant - (nu + 1) / 2 * logarithm
        z_bar[k] += pull
        nu_bar += (logarithm - pull * x * inverse) / 2 - seen * constant_slope
        nu_bar += z_bar[k] * x * (log_slope[k] + inverse / nu)
    if len(theta_bar):
        theta_bar[0] += nu_bar
    for t in range(days):
        for i in range(n):
            terms[t] -= own[t * n + i]
    out = bar.reshape(bar.size)
    for k in range(len(out)):
        slope = z_bar[k] * exp(-(given[k] ** 2) / 2 - _LOG_ROOT_2PI - own[k])
        out[k] = 0.0 if math.isnan(given[k]) else slope
    return _total(terms)


@sample_routine
def joined_errors(
    theta: Floats, table: Integers, z: Floats, terms: Floats, z_bar: Floats, theta_bar: Floats
) -> float:
    """The joint density of standardised errors, each under its own law, with a copula between.

    `theta` holds the parameters of each law and then the copula's. The table holds those of the
    margins, where each law's parameters start, and the copula's routine with its table.
    """
    (days, n), tables, at = z.shape, integers_at(table, 0), integers_at(table, 1)
    wanted = len(theta_bar) > 0
    bar = theta_bar if wanted else np.zeros(len(theta))
    scores, scores_bar = np.empty((days, n)), np.empty((days * wanted, n))
    slopes, margins = np.empty((at[n] + n, days)), np.zeros(days)
    error, seen, value, slope = np.empty(days), np.empty(days), np.empty(days), np.empty(days)
    for i in range(n):
        own, first, last = integers_at(tables, i), at[i], at[i + 1]
        law, smoothing = integers_at(integers_at(own, SETTINGS), LAW), vector_at(own, SMOOTHING)[0]
        for t in range(days):
            seen[t], error[t] = (0.0, 0.0) if math.isnan(z[t, i]) else (1.0, z[t, i])
        params = theta[first:last]
        errors.log_density(law, params, error, seen, smoothing, value, slope, bar[first:last])
        for t in range(days):
            margins[t] += value[t]
            z_bar[t, i] = slope[t]
        error_scores(law, params, error, value, slopes[first + i : (last + i + 1) * wanted])
        for t in range(days):
            scores[t, i] = value[t] if seen[t] else math.nan

    copula_bar = bar[at[n] : len(bar) * wanted]
    arguments = (theta[at[n] :], integers_at(table, 3), scores, terms, scores_bar, copula_bar)
    call(integer_at(table, 2), arguments)
    for t in range(days):
        terms[t] += margins[t]
    for i in range(n * wanted):
        for j in range(at[i], at[i + 1]):
            for t in range(days):
                bar[j] += scores_bar[t, i] * slopes[j + i, t]
        for t in range(days):
            z_bar[t, i] += scores_bar[t, i] * slopes[at[i + 1] + i, t]
    return _total(terms)
