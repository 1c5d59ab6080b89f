"""A quantile of one variable of a normal mixture, given that others lie in a box.

The variables are ``L z / r``: z is standard normal, L a Cholesky factor, and r the mixing
variable. Genz's (1992) separation of variables draws each z in turn within the limits that those
before it leave, so no point is rejected, however rare the box. Botev's (2017) minimax tilting
moves the draws to where the box has its mass, so that their weights are nearly equal. The last
variable is integrated exactly, which makes its distribution function smooth.

`mixing` is (a, b, c): log r has a density proportional to ``r**a * exp(-b r² - c / r²)``. All
zeros mean that r is 1. Under a skewed law each variable also has a drift, which adds drift / r².
The rows of `limits` are the lower limits, the upper ones and the drifts.
"""

import math

import numpy as np

from ...models._numba.compiled import inlined, kernel, summing_kernel
from ...models._numba.elementary import exp, log
from ...models._numba.normal import DENSITY_AT_ZERO, cdf, quantile, tail_factor
from ...models.arrays import Floats, Integers

OPEN = -1e30  # stands for a lower limit of minus infinity
POINT_BITS = 30
_FARTHEST = 25.0  # a proposal centred farther than this from its interval would underflow
_SPREAD = 0.75  # the scale of the logistic proposal for log r, in standard deviations


@inlined
def _edge_densities(lower: float, upper: float) -> tuple[float, float]:
    """The density at each end of a standard normal truncated to these limits."""
    flipped = lower + upper > 0.0
    low, high = (-upper, -lower) if flipped else (lower, upper)
    ratio = math.exp(0.5 * (high - low) * (high + low))
    if high < 0.0:  # without forming probabilities, which may underflow
        at_high = DENSITY_AT_ZERO / (tail_factor(-high) - ratio * tail_factor(-low))
    else:
        density = math.exp(-0.5 * high * high)
        mass = 1.0 - density * (tail_factor(high) + ratio * tail_factor(-low))
        at_high = DENSITY_AT_ZERO * density / mass
    return (at_high, ratio * at_high) if flipped else (ratio * at_high, at_high)


@kernel
def _solve_two(system: Floats, n: int) -> None:
    """Solve n equations in place for the right-hand sides in columns n and n + 1."""
    for k in range(n):
        for i in range(k + 1, n):
            factor = system[i, k] / system[k, k]
            for j in range(k + 1, n + 2):
                system[i, j] -= factor * system[k, j]
    for k in range(n - 1, -1, -1):
        for side in range(n, n + 2):
            for j in range(k + 1, n):
                system[k, side] -= system[k, j] * system[j, side]
            system[k, side] /= system[k, k]


@kernel
def _tilt(
    coupling: Floats, limits: Floats, n: int, mixing: Floats, pull: Floats, system: Floats, r: float
) -> tuple[float, float]:
    """Find Botev's saddle point for the first n variables, by Newton's method from `pull` and r.

    Row 0 of `pull` becomes the mean of each truncated normal, and row 1 its derivative in r.
    Returns the mode of r and the sd of log r. A poor solution only adds Monte Carlo noise.
    """
    a, b, c = mixing[0], mixing[1], mixing[2]
    deviation = 0.0
    for _ in range(40):
        slope = curvature = 0.0  # in r, of the log probability of the box
        for k in range(n):
            shift = drift = limits[2, k] / r
            for j in range(n):
                shift += coupling[k, j] * pull[0, j]
            lower, upper = limits[0, k], limits[1, k]
            low, high = lower * r - shift, upper * r - shift
            lower, upper = lower + drift / r, upper + drift / r  # the slopes of those two in r
            at_low, at_high = _edge_densities(low, high)
            mean = at_low - at_high
            by_low, by_high = at_low * (mean - low), at_high * (high - mean)
            for j in range(n):
                system[k, j] = (by_low + by_high) * coupling[k, j]
            system[k, k] += 1.0
            system[k, n] = mean - pull[0, k]
            system[k, n + 1] = pull[1, k] = lower * by_low + upper * by_high
            own = upper * at_high - lower * at_low
            slope += own
            curvature += lower * lower * low * at_low - upper * upper * high * at_high - own * own
            curvature += 2.0 * mean * drift / (r * r)
        _solve_two(system, n)
        for k in range(n):
            for j in range(n):
                slope += pull[1, k] * coupling[k, j] * system[j, n]
                curvature += pull[1, k] * coupling[k, j] * system[j, n + 1]
        step = 0.0
        if a != 0.0:
            prior = 4.0 * (b * r * r + c / (r * r))
            precision = max(prior - r * slope - r * r * curvature, 0.5 * prior)
            gradient = a - 2.0 * b * r * r + 2.0 * c / (r * r) + r * slope
            step, deviation = min(max(gradient / precision, -0.7), 0.7), precision**-0.5
        moved, largest = r * (math.exp(step) - 1.0), 3.0 * abs(step)
        r += moved
        for k in range(n):
            pull[0, k] += system[k, n] + moved * system[k, n + 1]
            pull[1, k] = system[k, n + 1]
            largest = max(largest, abs(system[k, n]))
        if largest < 0.02:
            break
    if a < 0.0 and limits[0, 0] < 0.0 < limits[1, 0]:
        # If the box contains the centre, r keeps a heavy upper tail, which the proposal must cover.
        deviation = max(deviation, -1.0 / a)
    return r, deviation


@inlined
def _uniform(point: int, scramble: int) -> float:
    return ((point ^ scramble) + 0.5) * 0.5**POINT_BITS


@kernel
def _start_points(
    points: Integers, scramble: int, mixing: Floats, mode: float, deviation: float, work: Floats
) -> None:
    """Draw r into row 0 of `work`, and its log weight into row 1."""
    r, weight = work[0], work[1]
    a, b, c = mixing[0], mixing[1], mixing[2]
    if a == 0.0:
        for p in range(len(r)):
            r[p], weight[p] = 1.0, 0.0
        return
    centre, scale = math.log(mode), _SPREAD * deviation
    constant = math.log(scale)
    for p in range(len(r)):
        u = _uniform(points[p], scramble)
        below, above = log(u), log(1.0 - u)
        s = centre + scale * (below - above)
        x = exp(s)
        r[p], weight[p] = x, a * s - b * x * x - c / (x * x) + constant - below - above


@kernel
def _separate(
    unit: Floats,
    limits: Floats,
    pull: Floats,
    mode: float,
    points: Integers,
    scrambles: Integers,
    work: Floats,
    z: Floats,
) -> None:
    """Draw all variables but the last. Leave its conditional mean in row 2 of `work`."""
    r, weight, centre = work[0], work[1], work[2]
    tilt, side, floor, mass = work[3], work[4], work[5], work[6]
    last = len(unit) - 1
    for k in range(last + 1):
        for p in range(len(r)):
            centre[p] = 0.0
        drift = limits[2, k]
        for p in range(len(r) if drift else 0):
            centre[p] = drift / r[p]
        for j in range(k):
            loading, earlier = unit[k, j], z[j]
            for p in range(len(r)):
                centre[p] += loading * earlier[p]
        if k == last:
            return
        level = slope = 0.0
        for j in range(k + 1, last + 1):
            level += unit[j, k] * pull[0, j]
            slope += unit[j, k] * pull[1, j]
        lower, upper = limits[0, k], limits[1, k]
        for p in range(len(r)):
            low, high = lower * r[p] - centre[p], upper * r[p] - centre[p]
            shift = min(max(level + slope * (r[p] - mode), low - _FARTHEST), high + _FARTHEST)
            # An interval above zero is mirrored, since probabilities near 1 have few digits.
            mirrored = low + high > 2.0 * shift
            tilt[p], side[p] = shift, -1.0 if mirrored else 1.0
            floor[p] = shift - high if mirrored else low - shift
            mass[p] = shift - low if mirrored else high - shift
        for p in range(len(r)):
            mass[p] = cdf(mass[p])
        if lower > 0.5 * OPEN:
            for p in range(len(r)):
                floor[p] = cdf(floor[p])
        drawn, column, scramble = z[k], points[k + 1], scrambles[k + 1]
        for p in range(len(r)):
            start = max(floor[p], 0.0)
            mass[p] = abs(mass[p] - start)
            u = 0.5 + side[p] * (_uniform(column[p], scramble) - 0.5)
            drawn[p] = start + mass[p] * u
        for p in range(len(r)):
            drawn[p] = tilt[p] + side[p] * quantile(drawn[p])
        for p in range(len(r)):
            weight[p] += log(mass[p]) + tilt[p] * (0.5 * tilt[p] - drawn[p])


@summing_kernel
def _normalise(weight: Floats) -> float:
    """Turn log weights into weights that sum to 1, and give the log of their sum."""
    top, total = -math.inf, 0.0
    for p in range(len(weight)):
        top = weight[p] if weight[p] > top else top
    for p in range(len(weight)):
        weight[p] = exp(weight[p] - top)
        total += weight[p]
    for p in range(len(weight)):
        weight[p] = weight[p] / total if weight[p] > 1e-100 else 0.0
    return top + math.log(total)


@summing_kernel
def _log_cdf(work: Floats, q: float) -> tuple[float, float]:
    """The log of the weighted P(last ≤ q), and its derivative."""
    r, weight, centre = work[0], work[1], work[2]
    mass = density = 1e-290
    for p in range(len(r)):
        x = q * r[p] - centre[p]
        height = exp(-0.5 * min(x * x, 800.0)) * (x * x < 800.0)  # denormals are slow
        tail = height * tail_factor(abs(x))
        mass += weight[p] * (tail if x < 0.0 else 1.0 - tail)
        density += weight[p] * height * r[p]
    return math.log(mass), DENSITY_AT_ZERO * density / mass


@kernel
def _factor(correlation: Floats, order: Integers, unit: Floats, coupling: Floats) -> Floats:
    """Factor the chosen variables' correlation as D U U' D, where U has a unit diagonal.

    `unit` becomes U, and `coupling` U U' - I. Gives the diagonal of D.
    """
    n = len(unit)
    scale = np.empty(n)
    for k in range(n):
        for j in range(k + 1):
            rest = correlation[order[k], order[j]]
            for i in range(j):
                rest -= unit[k, i] * unit[j, i]
            unit[k, j] = rest / unit[j, j] if j < k else math.sqrt(rest)
        scale[k] = unit[k, k]
    for k in range(n):
        for j in range(k + 1):
            unit[k, j] /= scale[k]
            product = correlation[order[k], order[j]] / (scale[k] * scale[j])
            coupling[k, j] = coupling[j, k] = product if j < k else product - 1.0
    return scale


@kernel
def _arrange(
    correlation: Floats, bounds: Floats, order: Integers, unit: Floats, coupling: Floats
) -> tuple[Floats, float]:
    """Factor a group and the last variable. Give their `limits`, and that variable's scale."""
    scale, n = _factor(correlation, order, unit, coupling), len(unit) - 1
    limits = np.empty((3, n + 1))
    for k in range(n + 1):
        limits[0, k] = max(bounds[0, order[k]] / scale[k], OPEN) if k < n else OPEN
        limits[1, k] = bounds[1, order[k]] / scale[k]
        limits[2, k] = bounds[2, order[k]] / scale[k]
    return limits, scale[n]


@inlined
def _log_sum(logs: Floats) -> float:
    top, total = -math.inf, 0.0
    for value in logs:
        top = max(top, value)
    for value in logs:
        total += math.exp(value - top)
    return top + math.log(total)


@kernel
def box_quantiles(
    correlation: Floats,
    bounds: Floats,
    mixing: Floats,
    frames: Floats,
    orders: Integers,
    sizes: Integers,
    alpha: float,
    points: Integers,
    scrambles: Integers,
    out: Floats,
) -> None:
    """Put in `out[g]` the alpha-quantile of a variable, given that group g is within its bounds.

    The first four arguments run over the components of a mixture, often just one. `frames` has
    each one's log weight, and the location and scale of its last variable in the units of `out`.
    Row g of `orders` lists the `sizes[g]` members, and then that variable. `bounds` has the rows
    of `limits`. `points` are Sobol integers by dimension and point, shifted digitally by
    `scrambles`. `out[g]` is NaN if no root is found.
    """
    parts = len(frames)
    work, z = np.empty((parts, 7, points.shape[1])), np.empty(points.shape)
    log_mass, log_tail, slopes, guess = (
        np.empty(parts),
        np.empty(parts),
        np.empty(parts),
        np.empty(parts),
    )
    for g in range(len(sizes)):
        n, scale, modes = sizes[g], np.empty(parts), np.ones(parts)
        unit, coupling = np.empty((parts, n + 1, n + 1)), np.empty((parts, n + 1, n + 1))
        limits, pull = np.empty((parts, 3, n + 1)), np.zeros((parts, 2, n + 1))
        system = np.empty((n + 1, n + 3))
        for c in range(parts):
            own, last = _arrange(correlation[c], bounds[c], orders[g], unit[c], coupling[c])
            scale[c] = last * frames[c, 2]
            for i, k in np.ndindex(own.shape):
                limits[c, i, k] = own[i, k]

        # The first points give the box's probability and a rough quantile. Then they are tilted
        # towards the tail beyond it, and again for as long as it proves far from the root.
        tilted, stale = n, True
        y = log_level = 0.0  # y is asinh of the quantile, which straightens a t tail
        lowest, highest, out[g] = -math.inf, math.inf, math.nan
        for _ in range(200):
            for c in range(parts if stale else 0):
                limits[c, 1, n] = (math.sinh(y) - frames[c, 1]) / scale[c]
                mode, deviation = _tilt(
                    coupling[c], limits[c], tilted, mixing[c], pull[c], system, modes[c]
                )
                _start_points(points[0], scrambles[0], mixing[c], mode, deviation, work[c])
                _separate(unit[c], limits[c], pull[c], mode, points, scrambles, work[c], z)
                modes[c], log_mass[c] = mode, frames[c, 0] + _normalise(work[c, 1])
                guess[c] = quantile(alpha) + limits[c, 2, n] / mode
                for j in range(n):
                    guess[c] += coupling[c, n, j] * pull[c, 0, j]
            if stale and tilted == n:
                log_box = _log_sum(log_mass)
                for c in range(parts):
                    y += math.exp(log_mass[c] - log_box) * (
                        frames[c, 1] + guess[c] * scale[c] / modes[c]
                    )
                log_level, y = log_box + math.log(alpha), math.asinh(y)
            for c in range(parts):
                log_cdf, slope = _log_cdf(work[c], (math.sinh(y) - frames[c, 1]) / scale[c])
                log_tail[c], slopes[c] = log_mass[c] + log_cdf, slope / scale[c]
            excess, slope = _log_sum(log_tail) - log_level, 0.0
            if math.isnan(excess):
                break
            for c in range(parts):
                slope += math.exp(log_tail[c] - log_level - excess) * slopes[c]
            lowest, highest = (y, highest) if excess < 0.0 else (lowest, y)
            if tilted == n and (abs(excess) < 0.4 or highest - lowest < 1e-3):
                tilted, stale, lowest, highest = n + 1, True, -math.inf, math.inf
                continue
            step = min(max(-excess / (slope * math.cosh(y)), -0.5), 0.5)
            y = y + step if abs(step) < 0.6 * (highest - lowest) else 0.5 * (lowest + highest)
            if tilted > n and (
                (abs(excess) < 0.01 and abs(step) < 0.003) or highest - lowest < 1e-5
            ):
                out[g] = math.sinh(y)
                break
            stale = tilted > n and abs(excess) > 1.0
