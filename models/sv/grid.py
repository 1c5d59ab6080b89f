"""The law of the log variance given past returns, on an even grid.

The densities are smooth and the grid is finer than they are narrow, so sums over it are integrals
to many digits, and nothing is random. `data` holds each day's residual, or under the mixture its
log(r² + c), and NaN at a gap.
"""

import math

import numpy as np

from .._numba.compiled import inlined, kernel, summing_kernel
from .._numba.elementary import exp
from ..arrays import Floats
from .density import Dynamics, censored, log_constant, log_kernel

_REACH = 7.5  # of one day's step, in standard deviations
_NEGLIGIBLE = 1e-24  # far below rounding, because tomorrow's outlier may need today's far tail


@inlined
def _step(dynamics: Dynamics, residual: float, spacing: float) -> tuple[float, float]:
    """What multiplies exp(-h / 2) in the mean of the next h, and its standard deviation."""
    _, _, sigma, _, rho = dynamics
    if math.isnan(residual):
        return 0.0, max(sigma, spacing)
    return rho * sigma * residual, max(sigma * math.sqrt(1 - rho**2), spacing)


@summing_kernel
def _aim(
    grid: Floats, scales: Floats, dynamics: Dynamics, lever: float, width: float, aims: Floats
) -> None:
    """For each point, the one nearest to its next mean, the weight there, and the ratios beside."""
    level = dynamics[0]
    phi = dynamics[1]
    inverse = 1 / (grid[1] - grid[0])
    for i in range(len(grid)):
        place = (level + phi * (grid[i] - level) + lever * scales[i] - grid[0]) * inverse
        place = min(max(place, 0.0), len(grid) - 1.0)
        aims[0, i] = np.floor(place + 0.5)
        aims[1, i] = (place - aims[0, i]) / width
    for i in range(len(grid)):
        offset = aims[1, i]
        aims[1, i] = exp(-0.5 * offset * offset)
        aims[2, i] = exp(offset / width - 0.5 / width**2)
    for i in range(len(grid)):
        aims[3, i] = math.exp(-1 / width**2) / aims[2, i]


@kernel
def _spread(belief: Floats, aims: Floats, width: float, padded: Floats) -> None:
    """Move the belief one day on, in place. A normal's values along a grid need only products."""
    band = int(_REACH * width)
    decay = math.exp(-1 / width**2)
    pad = (len(padded) - len(belief)) // 2
    total = 0.0
    for i in range(len(padded)):
        padded[i] = 0.0
    for i in range(len(belief)):
        if belief[i] > _NEGLIGIBLE:
            at = np.uint64(pad + aims[0, i])
            up = aims[2, i]
            down = aims[3, i]
            above = below = belief[i] * aims[1, i]
            padded[at] += above
            for k in range(np.uint64(1), np.uint64(band + 1)):
                above = above * up
                below = below * down
                up = up * decay
                down = down * decay
                padded[at + k] += above
                padded[at - k] += below
    for i in range(len(belief)):
        total += padded[pad + i]
    for i in range(len(belief)):
        belief[i] = padded[pad + i] * (1 / total)


@kernel
def _read_curve(curve: Floats, origin: float, gap: float, x: float) -> float:
    """Interpolate, by a cubic, values that are `gap` apart from `origin` on."""
    place = (x - origin) / gap
    k = int(place)
    f = place - k
    outer = f * (f - 1) * ((f + 1) * curve[k + 2] - (f - 2) * curve[k - 1]) / 6
    return outer + (f + 1) * (f - 2) * ((f - 1) * curve[k] - f * curve[k + 1]) / 2


@summing_kernel
def _weigh(belief: Floats, logs: Floats) -> float:
    """Update the belief by a day's log densities, and give the log of their mean."""
    top = -math.inf
    total = 0.0
    for i in range(len(belief)):
        top = logs[i] if belief[i] > 0.0 and logs[i] > top else top
    for i in range(len(belief)):
        belief[i] *= exp(min(logs[i] - top, 0.0))
        total += belief[i]
    for i in range(len(belief)):
        belief[i] *= 1 / total
    return top + math.log(total)


@kernel
def run_filter(
    grid: Floats,
    dynamics: Dynamics,
    data: Floats,
    zero_widths: Floats,
    curve: Floats,
    curve_axis: tuple[float, float],
    uniform: float,
    states: Floats,
    predicted: Floats,
    filtered: Floats,
) -> Floats:
    """Filter from the stationary law, and give each day's log density given those before.

    `zero_widths` is positive on the days that are censored. `curve`, unless it is empty, holds
    the log density of the mixture's error, with its origin and spacing in `curve_axis`. The
    outputs cover as many of the last days as they have rows: `states` gets the quantile `uniform`
    of each day's h, `filtered` its law, and `predicted` the law of h up to the day after.
    """
    level, phi, sigma, nu, _ = dynamics
    size = len(grid)
    days = len(data)
    spacing = grid[1] - grid[0]
    belief = np.empty(size)
    scales = np.empty(size)
    logs = np.empty(size)
    terms = np.zeros(days)
    padded = np.empty(size + 2 * int(_REACH * max(sigma / spacing, 1.0) + 1))
    aims = np.empty((4, size))
    zero_logs = np.empty(size)
    constant = log_constant(nu)[0]
    aimed = (math.nan, math.nan)
    zero_residual = math.nan
    for i in range(size):
        belief[i], scales[i] = 1.0, math.exp(-0.5 * grid[i])
        logs[i] = -0.5 * (1 - phi**2) * ((grid[i] - level) / sigma) ** 2
    _weigh(belief, logs)
    for t in range(days + 1):
        for i in range(size if days - t < len(predicted) else 0):
            predicted[t - days - 1, i] = belief[i]
        if t == days:
            break
        x = data[t]
        if math.isnan(x):
            pass
        elif len(curve):
            for i in range(size):
                logs[i] = _read_curve(curve, curve_axis[0], curve_axis[1], x - grid[i])
            terms[t] = _weigh(belief, logs)
        elif zero_widths[t]:
            for i in range(size if x != zero_residual else 0):
                zero_logs[i] = censored(x * scales[i], zero_widths[t] * scales[i], nu)[0]
            terms[t] = _weigh(belief, zero_logs) + constant
            zero_residual = x
        else:
            for i in range(size):
                logs[i] = log_kernel(x * scales[i], nu)[0] - 0.5 * grid[i]
            terms[t] = _weigh(belief, logs) + constant
        for i in range(size if days - t <= len(filtered) else 0):
            filtered[t - days, i] = belief[i]
        if days - t <= len(states):
            i = 0
            below = belief[0]
            while below < uniform and i < size - 1:
                i, below = i + 1, below + belief[i + 1]
            states[t - days] = grid[i]
        lever, deviation = _step(dynamics, x, spacing)
        if lever != aimed[0] or deviation != aimed[1]:
            _aim(grid, scales, dynamics, lever, deviation / spacing, aims)
            aimed = (lever, deviation)
        _spread(belief, aims, deviation / spacing, padded)
    return terms


@summing_kernel
def sample_paths(
    grid: Floats, dynamics: Dynamics, data: Floats, filtered: Floats, paths: Floats
) -> None:
    """Turn uniforms, by path and day, into paths of h given all the days, in place."""
    level = dynamics[0]
    phi = dynamics[1]
    size = len(grid)
    days = len(data)
    scales = np.empty(size)
    means = np.empty(size)
    weights = np.empty(size)
    for i in range(size):
        scales[i] = math.exp(-0.5 * grid[i])
    for t in range(days - 1, -1, -1):
        lever, deviation = _step(dynamics, data[t], grid[1] - grid[0])
        sharpness = 0.5 / deviation**2 if t < days - 1 else 0.0
        belief = filtered[t]
        for i in range(size):
            means[i] = level + phi * (grid[i] - level) + lever * scales[i]
            means[i] = min(max(means[i], grid[0]), grid[size - 1])
        for row in range(len(paths)):
            later = paths[row, min(t + 1, days - 1)]
            total = 0.0
            k = 0
            for i in range(size):
                weights[i] = belief[i] * exp(max(-sharpness * (later - means[i]) ** 2, -100.0))
                total += weights[i]
            total = total * paths[row, t] - weights[0]
            while total > 0.0 and k < size - 1:
                k, total = k + 1, total - weights[k + 1]
            paths[row, t] = grid[k]
