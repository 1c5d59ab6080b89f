"""A move of phi, sigma and the whole path, with both the path and the labels summed out.

With an offset, a run of zeros is either a dip of the path or the work of a low cluster. Given the
labels the path cannot change from one to the other, and phi and sigma stay with it.

Write h[t] / sigma as `SPACING` times a whole number plus a fraction. Given the fractions, the whole
numbers are a hidden Markov chain, which a filter sums out. The sum hardly depends on the fractions,
so phi and sigma move as under their marginal posterior. The filter reads the errors' density from
a table, and the move is accepted on the density itself, so it is exact.
"""

import math

import numpy as np

from ....models._numba.compiled import kernel, summing_kernel
from ....models._numba.elementary import exp, log
from ....models.arrays import Floats
from .gibbs_path import PHI, SIGMA, SIGMA_Z2, Priors, W, log_prior
from .mixture_density import error_densities, look_up, tabulate

SPACING = 1.3
_JUMP = 4  # the most points of the lattice that the path crosses in a day
_PROPOSALS = 3
# Many zeros leave a second mode, with a flat path and phi around 0. So this share of the proposals
# reflect atanh phi, between 0 and the persistence that is usual for returns.
_LEAPS = 1 / 3
_MIRROR = math.atanh(0.975)


@summing_kernel
def _filter(
    phi: float, stretch: float, places: Floats, lowest: Floats, table: Floats, filtered: Floats
) -> float:
    """Fill the filtered weights by day and point, and give the log-likelihood.

    `lowest` is each day's first point of x = h / sigma, and its error lies at
    ``places - stretch * x`` in the table. The path's log prior is split into -phi / 2 times each
    squared change of x and a multiple of each x², so that a day's transition is a convolution.
    """
    days, points = filtered.shape
    before = np.zeros(points + 2 * _JUMP)
    logs = np.empty(points)
    taps = np.empty(2 * _JUMP + 1)
    total = 0.5 * math.log(1 - phi**2)
    scale = 1.0
    for t in range(days):
        row = filtered[t]
        first = lowest[t]
        place = places[t]
        pull = 0.5 * (1 - phi) * (1 if t == 0 or t == days - 1 else 1 - phi)
        for k in range(points):
            logs[k] = -pull * (first + SPACING * k) ** 2
        if not math.isnan(place):
            for k in range(points):
                logs[k] += look_up(table, place - stretch * (first + SPACING * k))
        for k in range(points):
            row[k] = exp(logs[k] if logs[k] > -200.0 else -200.0)
        if t:
            for j in range(2 * _JUMP + 1):
                change = first - lowest[t - 1] + SPACING * (_JUMP - j)
                taps[j] = exp(-0.5 * phi * change**2) * scale
            for k in range(points):
                arriving = 0.0
                for j in range(2 * _JUMP + 1):
                    arriving += taps[j] * before[k + j]
                row[k] *= arriving
        mass = 0.0
        for k in range(points):
            mass += row[k]
        for k in range(points):  # the floor keeps clear of denormal numbers, which are slow
            before[_JUMP + k] = max(row[k], 1e-100 * mass)
        total = total + log(mass)
        scale = 1 / mass
    return total


@kernel
def _sample_back(phi: float, lowest: Floats, filtered: Floats, rng: np.random.Generator) -> Floats:
    """Draw x = h / sigma from the filtered weights."""
    days, points = filtered.shape
    x = np.empty(days)
    sums = np.empty(points)
    start = 0
    stop = points
    for t in range(days - 1, -1, -1):
        total = 0.0
        for k in range(start, stop):
            change = x[t + 1] - lowest[t] - SPACING * k if t < days - 1 else 0.0
            total += filtered[t, k] * exp(-0.5 * phi * change**2)
            sums[k] = total
        target = rng.random() * total
        k = start
        while k < stop - 1 and sums[k] <= target:
            k += 1
        x[t], start, stop = lowest[t] + SPACING * k, max(k - _JUMP, 0), min(k + _JUMP + 1, points)
    return x


@kernel
def move_on_lattice(
    y: Floats,
    log_offset: float,
    kappa: float,
    priors: Priors,
    values: Floats,
    mixture: Floats,
    h: Floats,
    points: int,
    rng: np.random.Generator,
) -> bool:
    """Move phi, sigma and h, and say whether they moved. `points` must not follow the state.

    A path that does not fit on the lattice is left as it is. No move leads to one either.
    """
    days = len(y)
    lowest = np.empty(len(y))
    previous = 0
    for t in range(days):
        k = math.floor(h[t] / values[SIGMA] / SPACING + points / 2)
        if not 0 <= k < points or (t and abs(k - previous) > _JUMP):
            return False
        lowest[t] = h[t] / values[SIGMA] - SPACING * k
        previous = k

    deviation = math.sqrt(kappa * values[SIGMA_Z2])
    seen = np.flatnonzero(~np.isnan(y))
    table, low, width = tabulate(y, log_offset, values[W], deviation, mixture)
    places = (y - low) / width
    state = values.copy()

    filtered = np.empty((days, points))
    spare = np.empty((days, points))
    height = -math.inf
    for attempt in range(_PROPOSALS + 1):
        point = state.copy()
        if attempt:  # a random reach needs no tuning
            reach = math.exp(0.8 * rng.standard_normal()) * min(6 / math.sqrt(days), 0.4)
            along = reach * rng.standard_normal()
            across = reach * rng.standard_normal()
            if rng.random() < _LEAPS:
                point[PHI] = math.tanh(_MIRROR - math.atanh(state[PHI]) + 2 * along)
                point[SIGMA] *= math.exp(0.7 * across)
            else:
                point[PHI] = math.tanh(math.atanh(state[PHI]) + 2 * along)
                point[SIGMA] *= math.exp(0.7 * across - 0.4 * along)
        phi = point[PHI]
        sigma = point[SIGMA]
        new = log_prior(priors, point, np.int64(PHI), phi) + math.log((1 - phi**2) * sigma)
        if math.isfinite(new):
            new += _filter(phi, sigma / width, places, lowest, table, spare)
        if math.log(rng.random()) < new - height:
            state, height, filtered, spare = point, new, spare, filtered
        elif not attempt:
            return False
    path = state[SIGMA] * _sample_back(state[PHI], lowest, filtered, rng)
    odds = 0.0
    for sign, each in ((1, path), (-1, h)):
        errors = (y - each)[seen]
        exact = error_densities(errors, log_offset, values[W], deviation, mixture)
        for t in range(len(errors)):
            odds += sign * (log(exact[t]) - look_up(table, (errors[t] - low) / width))
    if not math.log(rng.random()) < odds:
        return False
    values[PHI], values[SIGMA] = state[PHI], state[SIGMA]
    for t in range(days):
        h[t] = path[t]
    return True
