"""A Hamiltonian move of the mixture, given a histogram of the errors: a part of `mixture_move`.

A `point` holds the atoms, log(-M * log(1 - v)) for each stick v, mu0, logit W, log M, and the
log of how far sigma_z2 lies above its lower bound.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models._numba import lanes
from ....models._numba.compiled import Routine, call, kernel, summing_kernel
from ....models._numba.elementary import dot, exp
from ....models._numba.lanes import WIDTH, Lanes, aligned, inner, load, repeat, spread, store
from ....models.arrays import Floats, Matrix, Vector
from ..hamiltonian import integrate
from .gibbs_path import MU0, SIGMA_Z2, M, Priors, W
from .mixture_density import binned_log_likelihood

# The rows of `work`, by cluster. RATE is -log(1 - v) for its stick v, which is TAKEN, and 1 - v is
# LEFT. HEIGHT is its density at its PLACE, which is its atom in standard deviations. MEMBERS is the
# expected number of errors in it; FIRST and SECOND sum their distances from it, and the squares.
RATE, TAKEN, LEFT, HEIGHT, PLACE, MEMBERS, FIRST, SECOND, WORK_ROWS = range(9)


class Target(NamedTuple):
    """The posterior of a point given rows of errors and counts, in coordinates point / scales.

    `values` and `mixture` are filled with those of the latest point. The rest is room to work in.
    """

    data: Matrix
    scales: Vector
    zeros: int
    log_offset: float
    kappa: float
    priors: Priors
    values: Vector
    mixture: Matrix
    point: Vector
    prior_slopes: Vector
    work: Matrix
    heights: Vector
    pulls: Vector


@inner()
def _unpack(point: Floats, priors: Priors, values: Floats, mixture: Floats, work: Floats) -> None:
    """Fill W, M, mu0, sigma_z2, the weights and atoms, and the sticks."""
    size = mixture.shape[1]
    rest = 1.0
    log_concentration = point[-2]
    values[W], values[M] = 1 / (1 + math.exp(-point[-3])), math.exp(log_concentration)
    values[MU0], values[SIGMA_Z2] = point[-4], priors.least_spread + math.exp(point[-1])
    sticks = point[size:]
    rates = work[RATE]
    taken = work[TAKEN]
    left = work[LEFT]
    for j in range(size):
        rates[j] = exp(sticks[j] - log_concentration)
    for j in range(size):
        r = rates[j]
        left[j] = exp(-rates[j])
        series = r * (1 - r * (1 / 2 - r * (1 / 6 - r * (1 / 24 - r * (1 / 120)))))
        taken[j] = series if r < 0.005 else 1 - left[j]
    taken[size - 1] = 1.0
    for j in range(size):
        mixture[0, j], mixture[1, j] = max(rest * taken[j], 1e-300), point[j]
        rest *= left[j]


@inner(inline=True)
def _bell(z: Lanes) -> Lanes:
    """Nearly exp(-z² / 2), by products alone: to 2e-4 of its size within three of zero."""
    room = lanes.negative_part(z * z * (1 / 512) - 1.0)
    power = 0.5 * room * room + 0.5
    for _ in range(8):
        power = power * power
    return power


@inner()
def _share_out(target: Target, share: float, deviation: float) -> float:
    """Fill the clusters' moments, and give the expected number of errors in the zero component."""
    errors = target.data[0]
    counts = target.data[1]
    heights = target.heights
    pulls = target.pulls
    work = target.work
    stride = target.work.shape[1]
    unit = 1 / deviation
    in_zero = 0.0
    for b in range(len(errors)):
        pulls[b] = share * exp(max(-0.5 * (errors[b] - target.log_offset) ** 2, -400.0))
    bins = len(errors)
    while bins and not counts[bins - 1]:
        bins -= 1
    for b in range(bins):
        density = spread(0.0)
        error = spread(errors[b] * unit)
        for j in range(0, stride, WIDTH):
            height = load(work, HEIGHT * stride + j) * _bell(error - load(work, PLACE * stride + j))
            store(heights, b * stride + j, height)
            density += height
        pull = counts[b] / (lanes.total(density) + pulls[b])
        in_zero = in_zero + pull * pulls[b]
        pulls[b] = pull
    for j in range(0, stride, WIDTH):
        members = first = second = spread(0.0)
        place = load(work, PLACE * stride + j)
        for b in range(bins):
            part = load(heights, b * stride + j) * repeat(pulls, b)
            z = errors[b] * unit - place
            members = members + part
            first = first + part * z
            second = second + part * z * z
        store(work, MEMBERS * stride + j, members)
        store(work, FIRST * stride + j, first)
        store(work, SECOND * stride + j, second)
    return in_zero


@Routine
@summing_kernel
def steer_mixture(x: Vector, target: Target, slope: Vector) -> float:
    """Give the log prior of a point, and fill in nearly the gradient of its log posterior.

    The days that the zero component takes outright count as a part of the prior.
    """
    _, scales, zeros, _, kappa, priors, values, mixture, point, prior_slopes, work, _, _ = target
    size = mixture.shape[1]
    for i in range(len(x)):
        point[i] = x[i] * scales[i]
    _unpack(point, priors, values, mixture, work)
    share = values[W]
    concentration = values[M]
    variance = values[SIGMA_Z2]
    deviation = math.sqrt(kappa * variance)
    between = (1 - kappa) * variance
    for j in range(size):  # the floor keeps clear of denormal numbers, which are slow
        work[HEIGHT, j] = max(mixture[0, j], 1e-100) * ((1 - share) / deviation)
        work[PLACE, j] = point[j] * (1 / deviation)
    in_zero = _share_out(target, share, deviation)

    total = call(priors.address, (values, priors.arrays, prior_slopes))
    total += (zeros + 1) * math.log(share) + math.log1p(-share) + point[-2] + point[-1]
    apart = 0.0
    squares = 0.0
    misfit = 0.0
    mu0 = values[MU0]
    for j in range(size):
        apart += point[j] - mu0
        slope[j] = work[FIRST, j] * (1 / deviation) - (point[j] - mu0) * (1 / between)
        squares += (point[j] - mu0) ** 2 * (1 / between)
        misfit += work[SECOND, j] - work[MEMBERS, j]
    total -= 0.5 * (squares + size * math.log(variance))
    later = work[MEMBERS, size - 1]
    pulls = 0.0
    for j in range(size - 2, -1, -1):
        rate = work[RATE, j]
        members = work[MEMBERS, j]
        pull = rate * (members * work[LEFT, j] / work[TAKEN, j] - later)
        total += point[size + j] - rate * concentration
        slope[size + j] = pull + 1 - rate * concentration
        later = later + members
        pulls = pulls + pull
    slope[-4] = prior_slopes[MU0] + apart / between
    slope[-3] = (prior_slopes[W] * share + in_zero + zeros + 1) * (1 - share) - (later + 1) * share
    slope[-2] = prior_slopes[M] * concentration + 1 - pulls
    slope[-1] = prior_slopes[SIGMA_Z2] + 0.5 * (misfit + squares - size) / variance
    slope[-1] = slope[-1] * (variance - priors.least_spread) + 1
    for i in range(len(x)):
        slope[i] *= scales[i]
    return total


@kernel
def leap(
    density: int,
    binned: Floats,
    fit: float,
    zeros: int,
    log_offset: float,
    kappa: float,
    priors: Priors,
    values: Floats,
    mixture: Floats,
    step: float,
    steps: int,
    typical: Floats,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Move W, M, mu0, sigma_z2 and the mixture, as `reshape_mixture` describes.

    `fit` is their `binned_log_likelihood`. Gives the acceptance rate, and the fit afterwards.
    """
    size = mixture.shape[1]
    days = binned[1].sum()
    deviation = typical[0]
    concentration = typical[1]
    point = np.empty(2 * size + 3)
    scales = np.empty(2 * size + 3)
    beyond = mixture[0, size - 1]
    step *= 0.6 + 0.4 * rng.random()
    tight = step / math.sqrt(max(days, 1.0))
    for j in range(size - 1, -1, -1):
        # Later sticks are lighter, so the data hold them less tightly.
        loose = min(tight * math.exp(j / (4 + 1.2 * concentration)), 0.3)
        point[j] = mixture[1, j]
        scales[j] = loose * deviation
        scales[size + j] = loose
        if j < size - 1:
            point[size + j] = math.log(values[M] * math.log1p(mixture[0, j] / beyond))
            beyond += mixture[0, j]
    point[-4], point[-3] = values[MU0], math.log(values[W] / (1 - values[W]))
    point[-2], point[-1] = math.log(values[M]), math.log(values[SIGMA_Z2] - priors.least_spread)
    scales[-4] = 0.2 * step * deviation * math.sqrt((1 - kappa) / kappa / size)
    scales[-3] = 2 * tight
    scales[-2] = tight
    scales[-1] = 2 * tight
    slope = np.empty(len(point))
    momentum = np.empty(len(point))
    x = point.copy()
    for i in range(len(point)):
        momentum[i], x[i] = rng.standard_normal(), point[i] / scales[i]

    stride = lanes.padded(size)
    new_values = values.copy()
    new_mixture = mixture.copy()
    bins = binned.shape[1]
    work = aligned(WORK_ROWS * stride).reshape(WORK_ROWS, stride)
    room = point, np.empty(len(values)), work, aligned(bins * stride), np.empty(bins)
    model = zeros, log_offset, kappa, priors, new_values, new_mixture
    target = Target(binned, scales, *model, *room)
    odds = dot(momentum, momentum) / 2 - call(density, (x, target, slope)) - fit
    odds += integrate(density, target, x, momentum, slope, steps, 1.0, False)
    if not math.isfinite(odds):
        return 0.0, fit
    new_fit = binned_log_likelihood(binned, log_offset, kappa, new_values, new_mixture)
    odds += new_fit - dot(momentum, momentum) / 2
    chance = math.exp(min(odds, 0.0)) if math.isfinite(odds) else 0.0
    if not rng.random() < chance:
        return chance, fit
    _unpack(point, priors, values, mixture, work)
    return chance, new_fit
