"""The blocked Gibbs sampler of stochastic volatility with Dirichlet-process-mixture errors.

`y` holds log(r² + c), and NaN at a gap and on the `zeros` days that the zero component takes
outright. A day's label is its cluster; the number of clusters stands for the zero component, and
-1 for NaN. `gibbs_path` describes `values` and `priors`.
"""

import math

import numpy as np

from ....models._numba.compiled import kernel
from ....models._numba.elementary import exp
from ....models.arrays import Floats, Integers
from .gibbs_path import (
    MU0,
    SIGMA_Z2,
    M,
    Priors,
    W,
    draw_dynamics,
    draw_path,
    log_prior,
    shift_location,
)

_ATTEMPTS = 20
_ORDER_PASSES = 4
_SLICE_WIDTHS = np.array([0.0, 0.0, 25.0, 4.0, 8.0, 2.0])  # by parameter, on its free scale
_SLICE_ORDER = np.array([W, W, W, W, M, MU0, SIGMA_Z2])  # without zeros, W's log odds range widely


@kernel
def _envelope(components: Floats, low: float, high: float, logs: Floats, sums: Floats) -> None:
    """Bound each component's density on an interval, and give the running sums of the bounds.

    `components` holds rows of log heights, means and half precisions.
    """
    heights = components[0]
    means = components[1]
    sharpness = components[2]
    top = -math.inf
    for j in range(len(logs)):
        distance = max(max(low - means[j], means[j] - high), 0.0)
        logs[j] = heights[j] - sharpness[j] * distance * distance
    for j in range(len(logs)):
        top = max(top, logs[j])
    for j in range(len(logs)):
        sums[j] = exp(logs[j] - top)
    for j in range(1, len(logs)):
        sums[j] += sums[j - 1]


@kernel
def draw_labels(
    errors: Floats, components: Floats, labels: Integers, rng: np.random.Generator
) -> None:
    """Draw each day's component, given its error.

    Weighing every component for every day would be most of a sweep. So days share bounds by bin,
    and are drawn exactly by rejection; one that keeps failing gets a bin of its own.
    """
    low = math.inf
    high = -math.inf
    size = components.shape[1]
    for t in range(len(errors)):
        low = errors[t] if errors[t] < low else low
        high = errors[t] if errors[t] > high else high
    bins = min(24 + len(errors) // 40, 128)
    width = (high - low) / bins * (1 + 1e-9) + 1e-300
    logs = np.empty((bins + 1, size))
    sums = np.zeros((bins + 1, size))
    for t in range(len(errors)):
        labels[t], error = -1, errors[t]
        if math.isnan(error):
            continue
        row = int((error - low) / width)
        if sums[row, size - 1] == 0.0:
            _envelope(components, low + row * width, low + (row + 1) * width, logs[row], sums[row])
        for attempt in range(_ATTEMPTS + 1):
            if attempt == _ATTEMPTS:
                row = bins
                _envelope(components, error, error, logs[row], sums[row])
            target = rng.random() * sums[row, size - 1]
            j = 0
            while sums[row, j] <= target:
                j += 1
            labels[t] = j
            loss = components[0, j] - components[2, j] * (error - components[1, j]) ** 2
            loss = loss - logs[row, j]
            chance = rng.random()
            if chance < 1 + loss or chance < math.exp(loss):
                break


@kernel
def _log_conditional(
    which: int, value: float, values: Floats, counts: Floats, sums: Floats, kappa: float
) -> float:
    """The log-likelihood of a parameter given the labels, with sticks and atoms integrated out.

    `sums` holds each cluster's sum of errors, and last their sum of squares within clusters.
    """
    size = len(counts) - 1
    members = 0.0
    for j in range(size):
        members += counts[j]
    if which == W:
        return counts[size] * math.log(value) + members * math.log1p(-value)
    if which == M:
        total = math.lgamma(value + counts[size - 1]) - math.lgamma(value + members)
        for j in range(size - 1):
            if members:
                total -= math.log1p(members / value)
            members -= counts[j]
        return total
    mu0 = value if which == MU0 else values[MU0]
    spread = value if which == SIGMA_Z2 else values[SIGMA_Z2]
    squares = sums[size] / kappa
    for j in range(size):
        if counts[j]:
            squares += (sums[j] / counts[j] - mu0) ** 2 / (1 - kappa + kappa / counts[j])
    return -0.5 * (members * math.log(spread) + squares / spread)


@kernel
def _slice(
    which: int,
    values: Floats,
    priors: Priors,
    counts: Floats,
    sums: Floats,
    kappa: float,
    rng: np.random.Generator,
) -> None:
    """Move one parameter by slice sampling: W by its log odds, mu0 as it is, others by logs."""
    value = values[which]
    start = value if which == MU0 else math.log(value / (1 - value) if which == W else value)
    low = start - _SLICE_WIDTHS[which] * rng.random()
    high = low + _SLICE_WIDTHS[which]
    free = start
    floor = 0.0
    for attempt in range(200):
        value = free
        slope = 1.0
        if which != MU0:
            value = 1 / (1 + math.exp(-free)) if which == W else math.exp(free)
            slope = value * (1 - value) if which == W else value
        height = log_prior(priors, values, which, value) + math.log(slope)
        height += _log_conditional(which, value, values, counts, sums, kappa)
        if attempt == 0:
            floor = height + math.log(rng.random())
        elif height > floor:
            values[which] = value
            return
        else:
            low, high = (free, high) if free < start else (low, free)
        free = low + (high - low) * rng.random()


@kernel
def _reorder(concentration: float, counts: Floats, sums: Floats, rng: np.random.Generator) -> None:
    """Swap neighbouring clusters. Sticks favour an order, and M would stick with a bad one."""
    last = len(counts) - 2
    for _ in range(_ORDER_PASSES):
        beyond = concentration
        for j in range(last, 0, -1):
            ahead = counts[j - 1]
            behind = counts[j]
            odds = (beyond + behind) / (beyond + ahead)
            if j == last:  # which takes all that is left of the stick
                odds = math.lgamma(beyond + ahead) - math.lgamma(1 + ahead)
                odds = math.exp(odds - math.lgamma(beyond + behind) + math.lgamma(1 + behind))
            if ahead + behind and rng.random() * (1 + odds) < odds:
                counts[j - 1] = behind
                counts[j] = ahead
                sums[j - 1], sums[j] = sums[j], sums[j - 1]
            beyond += counts[j]


@kernel
def _draw_mixture(
    values: Floats,
    priors: Priors,
    errors: Floats,
    labels: Integers,
    zeros: int,
    kappa: float,
    mixture: Floats,
    rng: np.random.Generator,
) -> int:
    """Draw W, M, mu0, sigma_z2, the weights and the atoms, and count the clusters in use."""
    size = mixture.shape[1]
    members = 0.0
    used = 0
    counts = np.zeros(size + 1)
    sums = np.zeros(size + 1)
    counts[size] = zeros
    for t in range(len(errors)):
        if labels[t] >= 0:
            counts[labels[t]] += 1
        if 0 <= labels[t] < size:
            sums[labels[t]] += errors[t]
            members += 1
    for t in range(len(errors)):
        if 0 <= labels[t] < size:
            sums[size] += (errors[t] - sums[labels[t]] / counts[labels[t]]) ** 2
    _reorder(values[M], counts, sums, rng)
    for which in _SLICE_ORDER:
        _slice(which, values, priors, counts, sums, kappa, rng)
    within = kappa * values[SIGMA_Z2]
    between = (1 - kappa) * values[SIGMA_Z2]
    rest = 1.0
    for j in range(size):
        members = members - counts[j]
        used = used + (counts[j] > 0)
        taken = rng.standard_gamma(1 + counts[j])
        left = rng.standard_gamma(values[M] + members)
        mixture[0, j] = max(rest * taken / (taken + left) if j < size - 1 else rest, 1e-300)
        rest *= left / (taken + left)
        precision = 1 / between + counts[j] / within
        mixture[1, j] = (values[MU0] / between + sums[j] / within) / precision
        mixture[1, j] += rng.standard_normal() / math.sqrt(precision)
    return used


@kernel
def sweep(
    y: Floats,
    zeros: int,
    log_offset: float,
    kappa: float,
    priors: Priors,
    values: Floats,
    mixture: Floats,
    h: Floats,
    sweeps: int,
    rng: np.random.Generator,
) -> int:
    """Move `values`, the rows of weights and atoms in `mixture`, and h, and count the clusters."""
    days = len(y)
    size = mixture.shape[1]
    used = 0
    errors = np.empty(days)
    centred = np.empty(days)
    noise = np.empty(days)
    labels = np.empty(days, np.int64)
    components = np.empty((3, size + 1))
    for _ in range(sweeps):
        within = kappa * values[SIGMA_Z2]
        for j in range(size):
            components[0, j] = math.log(mixture[0, j] * (1 - values[W]) / math.sqrt(within))
            components[1, j] = mixture[1, j]
            components[2, j] = 0.5 / within
        components[0, size] = math.log(values[W])
        components[1, size] = log_offset
        components[2, size] = 0.5
        for t in range(days):
            errors[t] = y[t] - h[t]
        draw_labels(errors, components, labels, rng)
        for t in range(days):
            centred[t] = y[t] - components[1, labels[t]]
            noise[t] = 1.0 if labels[t] == size else within
        draw_dynamics(values, priors, centred, noise, rng)
        draw_path(values, centred, noise, h, rng)
        shift_location(values, priors, centred, labels, size, h, rng)
        for t in range(days):
            errors[t] = y[t] - h[t]
        used = _draw_mixture(values, priors, errors, labels, zeros, kappa, mixture, rng)
    return used
