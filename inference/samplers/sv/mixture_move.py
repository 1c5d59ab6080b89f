"""A Hamiltonian move of the whole mixture, with the labels summed out.

Given its labels a cluster of n days changes by a share of 1 / sqrt(n) a sweep, so that M, sigma_z2
and the number of clusters need a thousand sweeps to forget their past. This move crosses that
distance at once. It steers by a histogram of the errors, which is cheap, and is accepted on the
errors themselves, so it is exact.

A `point` holds the atoms, log(-M * log(1 - v)) for each stick v, logit W, log M, and the log
of how far sigma_z2 lies above its lower bound.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models._numba.compiled import Routine, call, kernel, summing_kernel
from ....models._numba.elementary import dot, exp, log
from ....models.arrays import Floats, Matrix, Vector
from ..hamiltonian import integrate
from .gibbs_path import MU0, SIGMA_Z2, M, Priors, W

_MOST_STEPS, _MOST_BINS = 100, 2000


class Target(NamedTuple):
    """The posterior of a point given rows of errors and counts, in coordinates point / scales.

    `values`, `mixture` and `heights` are room to work in. With one row of `heights` there is no
    gradient.
    """

    data: Matrix
    heights: Matrix
    scales: Vector
    zeros: int
    log_offset: float
    kappa: float
    priors: Priors
    values: Vector
    mixture: Matrix


@kernel
def _unpack(point: Floats, priors: Priors, values: Floats, mixture: Floats, rates: Floats) -> None:
    """Fill W, M, sigma_z2, the weights and atoms, and -log(1 - v) for each stick."""
    size, rest = mixture.shape[1], 1.0
    values[W], values[M] = 1 / (1 + math.exp(-point[-3])), math.exp(point[-2])
    values[SIGMA_Z2] = priors.least_spread + math.exp(point[-1])
    for j in range(size):
        rates[j] = math.exp(point[size + j] - point[-2]) if j < size - 1 else math.inf
        mixture[0, j], mixture[1, j] = max(-rest * math.expm1(-rates[j]), 1e-300), point[j]
        rest *= math.exp(-rates[j])


@summing_kernel
def _log_likelihood(
    errors: Floats,
    counts: Floats,
    log_offset: float,
    share: float,
    deviation: float,
    mixture: Floats,
    heights: Floats,
    moments: Floats,
) -> float:
    """The log-likelihood of errors that occur `counts` times.

    If `heights` has a row for each component, `moments` gets the expected number of errors in
    each, and the sums of their distances from it and of the squares, in standard deviations.
    """
    size, wanted, totals = mixture.shape[1], len(heights) > 1, np.zeros(len(errors))
    for j in range(size + 1):
        weight, mean, sharpness = share, log_offset, 0.5
        if j < size:
            weight, mean = (1 - share) * mixture[0, j] / deviation, mixture[1, j]
            sharpness = 0.5 / deviation**2
        row = heights[j * wanted]
        for t in range(len(errors)):
            exponent = -sharpness * (errors[t] - mean) ** 2
            row[t] = weight * exp(exponent if exponent > -500.0 else -500.0)
            totals[t] += row[t]
    total = 0.0
    for t in range(len(errors)):
        total += counts[t] * log(totals[t])
        totals[t] = counts[t] / totals[t]
    for j in range((size + 1) * wanted):
        row, mean, members, first, second = heights[j], mixture[1, min(j, size - 1)], 0.0, 0.0, 0.0
        for t in range(len(errors)):
            part, distance = row[t] * totals[t], errors[t] - mean
            members += part
            first += part * distance
            second += part * distance * distance
        moments[0, j] = members
        moments[1, j], moments[2, j] = first / deviation, second / deviation**2
    return total


@Routine
@kernel
def steering_density(x: Vector, target: Target, slope: Vector) -> float:
    """Give the log posterior, and fill its gradient."""
    data, heights, scales, zeros, log_offset, kappa, priors, values, mixture = target
    point, prior_slopes = x.copy(), np.empty(len(values))
    for i in range(len(x)):
        point[i] *= scales[i]
    size = mixture.shape[1]
    rates, moments = np.empty(size), np.zeros((3, size + 1))
    _unpack(point, priors, values, mixture, rates)
    share, spread = values[W], values[SIGMA_Z2]
    deviation, between = math.sqrt(kappa * spread), (1 - kappa) * spread
    total = _log_likelihood(
        data[0], data[1], log_offset, share, deviation, mixture, heights, moments
    )
    excess, log_spread = math.exp(point[-1]), math.log(spread)
    total += call(priors.address, (values, priors.arrays, prior_slopes))
    for k, which in enumerate((W, M, SIGMA_Z2)):
        stretch = share * (1 - share) if which == W else math.exp(point[k - 3])
        total += math.log(stretch)
        slope[k - 3] = prior_slopes[which] * stretch + 1 - 2 * share * (which == W)
    later = 0.0
    for j in range(size - 1, -1, -1):
        distance = point[j] - values[MU0]
        total -= 0.5 * (distance**2 / between + log_spread)
        slope[j] = moments[1, j] / deviation - distance / between
        misfit = moments[2, j] - moments[0, j] + distance**2 / between - 1
        slope[-1] += 0.5 * misfit * excess / spread
        if j < size - 1:
            pull = rates[j] * (moments[0, j] / math.expm1(rates[j]) - later)
            total += point[size + j] - rates[j] * values[M]
            slope[size + j] = pull + 1 - rates[j] * values[M]
            slope[-2] -= pull
        later += moments[0, j]
    slope[-3] += (moments[0, size] + zeros) * (1 - share) - later * share
    for i in range(len(x)):
        slope[i] *= scales[i]
    return total + zeros * math.log(share)


@kernel
def histogram(errors: Floats, width: float) -> Floats:
    """The mean and the count of each bin in use, and then empty ones, so that loops vectorise."""
    sums, counts, used = np.zeros(_MOST_BINS), np.zeros(_MOST_BINS), 0
    for error in errors:
        k = math.floor(error / width) % _MOST_BINS
        used, sums[k], counts[k] = used + (counts[k] == 0), sums[k] + error, counts[k] + 1
    data = np.zeros((2, (used + 15) // 16 * 16))
    for k in range(_MOST_BINS):
        if counts[k]:
            used -= 1
            data[0, used], data[1, used] = sums[k] / counts[k], counts[k]
    return data


@kernel
def reshape_mixture(
    density: int,
    errors: Floats,
    zeros: int,
    log_offset: float,
    kappa: float,
    priors: Priors,
    values: Floats,
    mixture: Floats,
    step: float,
    deviation: float,
    rng: np.random.Generator,
) -> float:
    """Move W, M, sigma_z2 and the mixture, given errors without gaps; give the acceptance rate.

    `deviation` is a typical one within clusters. Like `step`, it must not follow the state.
    `density` is the address of `steering_density`.
    """
    size, days = mixture.shape[1], len(errors)
    point, scales, beyond = np.empty(2 * size + 2), np.empty(2 * size + 2), mixture[0, size - 1]
    step *= (0.3 + 0.7 * rng.random()) / math.sqrt(days)
    for j in range(size - 1, -1, -1):
        # Later sticks are lighter, so the data hold them less tightly.
        loose = min(math.exp(j / 12), 0.3 / step)
        point[j] = mixture[1, j]
        scales[j], scales[size + j] = loose * deviation * step, loose * step
        if j < size - 1:
            point[size + j] = math.log(values[M] * math.log1p(mixture[0, j] / beyond))
            beyond += mixture[0, j]
    point[-3], point[-2] = math.log(values[W] / (1 - values[W])), math.log(values[M])
    point[-1] = math.log(values[SIGMA_Z2] - priors.least_spread)
    scales[-3], scales[-2], scales[-1] = 2 * step, step, 2 * step

    exact, binned = np.ones((2, days)), histogram(errors, 0.35 * deviation)
    for t in range(days):
        exact[0, t] = errors[t]
    slope, momentum, x = np.empty(len(point)), np.empty(len(point)), point.copy()
    for i in range(len(point)):
        momentum[i], x[i] = rng.standard_normal(), point[i] / scales[i]
    model = scales, zeros, log_offset, kappa, priors, values.copy(), mixture.copy()
    judge = Target(exact, np.empty((1, days)), *model)
    guide = Target(binned, np.empty((size + 1, binned.shape[1])), *model)
    odds = dot(momentum, momentum) / 2 - call(density, (x, judge, slope))
    call(density, (x, guide, slope))
    steps = min(int(0.7 * math.sqrt(days)) + 1, _MOST_STEPS)
    if not math.isfinite(integrate(density, guide, x, momentum, slope, steps, 1.0, False)):
        return 0.0
    odds += call(density, (x, judge, slope)) - dot(momentum, momentum) / 2
    for i in range(len(point)):
        point[i] = x[i] * scales[i]
    chance = math.exp(min(odds, 0.0)) if math.isfinite(odds) else 0.0
    if rng.random() < chance:
        _unpack(point, priors, values, mixture, slope)
    return chance
