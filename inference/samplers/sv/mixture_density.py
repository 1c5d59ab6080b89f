"""The density of the mixture's error, for the moves that sum the labels out.

Each such move finds its way by a cheap stand-in, a table or a histogram, and is accepted on the
density itself.
"""

import math

import numpy as np

from ....models._numba.compiled import inlined, kernel, summing_kernel
from ....models._numba.elementary import exp, log
from ....models.arrays import Floats
from .gibbs_path import SIGMA_Z2, W

_MARGIN = 8.0  # by which the table reaches beyond the range of y
_MOST_ENTRIES = 4000
_MOST_BINS = 2000
# The width of a Taylor series in standard deviations, and its length.
_BIN = 0.25
_TERMS = 14
_FACTORS = np.array([1 / math.factorial(n) for n in range(_TERMS)])


@summing_kernel
def error_densities(
    errors: Floats, log_offset: float, share: float, deviation: float, mixture: Floats
) -> Floats:
    """The density of each error, up to a constant factor."""
    size = mixture.shape[1]
    totals = np.zeros(len(errors))
    for j in range(size + 1):
        weight = share
        mean = log_offset
        sharpness = 0.5
        if j < size:
            weight = (1 - share) * mixture[0, j] / deviation
            mean = mixture[1, j]
            sharpness = 0.5 / deviation**2
        for t in range(len(errors)):
            exponent = -sharpness * (errors[t] - mean) ** 2
            totals[t] += weight * exp(exponent if exponent > -500.0 else -500.0)
    return totals


@summing_kernel
def _expanded_densities(
    errors: Floats,
    log_offset: float,
    share: float,
    deviation: float,
    mixture: Floats,
    low: float,
    bins: int,
) -> Floats:
    """`error_densities`, from one Taylor series for each of so many bins from `low` on.

    At d deviations from a bin's centre, a cluster z from it has the height
    exp(-d² / 2) * exp(-z² / 2) * exp(d * z). The series is that of the last factor. It is exact to
    rounding within five deviations of a cluster, and to 1e-11 within eight.
    """
    series = np.zeros((_TERMS, bins))
    terms = np.empty(bins)
    distances = np.empty(bins)
    for j in range(mixture.shape[1]):
        weight = (1 - share) * mixture[0, j] / deviation
        place = (mixture[1, j] - low) / deviation
        for b in range(bins):
            distances[b] = z = place - _BIN * (b + 0.5)
            terms[b] = max(weight * exp(max(-0.5 * z * z, -500.0)), 1e-250)
        for n in range(_TERMS):
            for b in range(bins):
                series[n, b] += terms[b]
                terms[b] *= distances[b]
    totals = np.empty(len(errors))
    offsets = np.empty(len(errors))
    for t in range(len(errors)):
        place = (errors[t] - low) * (1 / deviation)
        own = np.uint64(place * (1 / _BIN))
        total = 0.0
        offsets[t] = d = place - _BIN * (own + 0.5)
        for n in range(_TERMS - 1, -1, -1):
            total = total * d + series[n, own] * _FACTORS[n]
        totals[t] = total
    for t in range(len(errors)):
        zero = share * exp(max(-0.5 * (errors[t] - log_offset) ** 2, -500.0))
        totals[t] = totals[t] * exp(-0.5 * offsets[t] ** 2) + zero
    return totals


@inlined
def _ends(x: Floats) -> tuple[float, float]:
    """The least and the greatest number, passing over NaN."""
    low = math.inf
    high = -math.inf
    for t in range(len(x)):
        low = x[t] if x[t] < low else low
        high = x[t] if x[t] > high else high
    return low, high


@summing_kernel
def log_likelihood(
    errors: Floats, log_offset: float, kappa: float, values: Floats, mixture: Floats
) -> float:
    """The log-likelihood of errors without gaps, up to a constant."""
    deviation = math.sqrt(kappa * values[SIGMA_Z2])
    (low, high) = _ends(errors)
    total = 0.0
    bins = (high - low) / deviation / _BIN + 2
    if 0 < 4 * bins < len(errors):
        padded = (int(bins) + 15) // 16 * 16  # so that loops vectorise
        densities = _expanded_densities(
            errors, log_offset, values[W], deviation, mixture, low, padded
        )
    else:
        densities = error_densities(errors, log_offset, values[W], deviation, mixture)
    for t in range(len(densities)):
        total += log(densities[t])
    return total


@kernel
def tabulate(
    y: Floats, log_offset: float, share: float, deviation: float, mixture: Floats
) -> tuple[Floats, float, float]:
    """The error's log density on a grid that does not depend on h, its first point and spacing."""
    low, high = _ends(y)
    low = low - _MARGIN
    high = high + _MARGIN
    width = max(0.15 * min(deviation, 1.0), (high - low) / _MOST_ENTRIES)
    table = np.empty(math.ceil((high - low) / width))
    for k in range(len(table)):
        table[k] = low + width * k
    table = error_densities(table, log_offset, share, deviation, mixture)
    for k in range(len(table)):
        table[k] = log(table[k])
    return table, low, width


@inlined
def look_up(table: Floats, place: float) -> float:
    """Interpolate between entries. Beyond the table, give its end, and at NaN its first entry."""
    place = min(place if place > 0.0 else 0.0, len(table) - 1.001)
    below = np.uint64(place)
    return table[below] + (place - below) * (table[below + np.uint64(1)] - table[below])


@kernel
def histogram(errors: Floats, width: float) -> Floats:
    """The mean and the count of each bin in use, and then empty ones, so that loops vectorise."""
    sums = np.zeros(_MOST_BINS)
    counts = np.zeros(_MOST_BINS)
    used = 0
    for error in errors:
        k = math.floor(error / width) % _MOST_BINS
        used, sums[k], counts[k] = used + (counts[k] == 0), sums[k] + error, counts[k] + 1
    data = np.zeros((2, (used + 15) // 16 * 16))
    for k in range(_MOST_BINS):
        if counts[k]:
            used -= 1
            data[0, used], data[1, used] = sums[k] / counts[k], counts[k]
    return data


@summing_kernel
def binned_log_likelihood(
    binned: Floats, log_offset: float, kappa: float, values: Floats, mixture: Floats
) -> float:
    """The `log_likelihood` of a `histogram`."""
    deviation = math.sqrt(kappa * values[SIGMA_Z2])
    total = 0.0
    densities = error_densities(binned[0], log_offset, values[W], deviation, mixture)
    for b in range(len(densities)):
        total += binned[1, b] * log(densities[b])
    return total
