"""Kernels that integrate a normal mixture over a box: for scenarios, and for CoVaR.

The variables are ``L z / r + drift / r²``: z is standard normal, L a Cholesky factor, and r is
1 / sqrt(W). Genz's (1992) separation of variables draws each z in turn within the limits that those
before it leave, so no point is rejected, however rare the box. Botev's (2017) minimax tilting
moves the draws to where the box has its mass, so that their weights are nearly equal. A last
variable is not drawn but integrated exactly, which makes its distribution function smooth.

`mixing` is (a, b, c): log r has a density proportional to ``r**a * exp(-b r² - c / r²)``. All
zeros mean that r is 1. `limits` has the rows LOWER, UPPER and DRIFT, and a column for each
variable. `uniforms` has a row for r and then one for each variable drawn.
"""

import math

import numpy as np

from .._numba.compiled import inlined, kernel, summing_kernel
from .._numba.elementary import exp, log
from .._numba.normal import DENSITY_AT_ZERO, cdf, quantile, tail_factor
from ..arrays import Floats, Integers

LOWER, UPPER, DRIFT = range(3)
OPEN = 1e30  # stands for an infinite limit
POINT_BITS = 30
_FARTHEST = 25.0  # a proposal centred farther than this from its interval would underflow
_SPREAD = 0.75  # the scale of the logistic proposal for log r, in standard deviations


@inlined
def _edge_densities(lower: float, upper: float) -> tuple[float, float]:
    """The density at each end of a standard normal truncated to these limits."""
    flipped = lower + upper > 0.0
    low = -upper if flipped else lower
    high = -lower if flipped else upper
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
    coupling: Floats,
    limits: Floats,
    n: int,
    mixing: Floats,
    pull: Floats,
    pull_slope: Floats,
    r: float,
) -> tuple[float, float]:
    """Find Botev's saddle point for the first n variables, by Newton's method from `pull` and r.

    `pull` becomes the mean of each truncated normal, and `pull_slope` its derivative in r.
    Returns the mode of r and the sd of log r. A poor solution only adds Monte Carlo noise.
    """
    a, b, c = mixing
    system = np.empty((n, n + 2))
    deviation = 0.0
    for _ in range(40):
        slope = curvature = 0.0  # in r, of the log probability of the box
        for k in range(n):
            shift = drift = limits[DRIFT, k] / r
            for j in range(n):
                shift += coupling[k, j] * pull[j]
            low = limits[LOWER, k] * r - shift
            high = limits[UPPER, k] * r - shift
            low_slope = limits[LOWER, k] + drift / r
            high_slope = limits[UPPER, k] + drift / r
            at_low, at_high = _edge_densities(low, high)
            mean = at_low - at_high
            by_low = at_low * (mean - low)
            by_high = at_high * (high - mean)
            for j in range(n):
                system[k, j] = (by_low + by_high) * coupling[k, j]
            system[k, k] += 1.0
            system[k, n] = mean - pull[k]
            system[k, n + 1] = pull_slope[k] = low_slope * by_low + high_slope * by_high
            own = high_slope * at_high - low_slope * at_low
            slope += own
            curvature += low_slope**2 * low * at_low - high_slope**2 * high * at_high - own**2
            curvature += 2.0 * mean * drift / r**2
        _solve_two(system, n)
        for k in range(n):
            for j in range(n):
                slope += pull_slope[k] * coupling[k, j] * system[j, n]
                curvature += pull_slope[k] * coupling[k, j] * system[j, n + 1]
        step = 0.0
        if b > 0.0:
            prior = 4.0 * (b * r**2 + c / r**2)
            precision = max(prior - r * slope - r**2 * curvature, 0.5 * prior)
            gradient = a - 2.0 * b * r**2 + 2.0 * c / r**2 + r * slope
            step = min(max(gradient / precision, -0.7), 0.7)
            deviation = precision**-0.5
        moved = r * (math.exp(step) - 1.0)
        largest = 3.0 * abs(step)
        r += moved
        for k in range(n):
            pull[k] += system[k, n] + moved * system[k, n + 1]
            pull_slope[k] = system[k, n + 1]
            largest = max(largest, abs(system[k, n]))
        if largest < 0.02:
            break
    if a < 0.0 and b < 0.1 and limits[LOWER, 0] < 0.0 < limits[UPPER, 0]:
        # If the box contains the centre, r keeps a heavy upper tail, which the proposal must cover.
        deviation = max(deviation, -1.0 / a)
    return r, deviation


@kernel
def _draw_mixing(
    uniforms: Floats, mixing: Floats, mode: float, deviation: float, r: Floats, weight: Floats
) -> None:
    """Fill `r` from a logistic law of its log, and `weight` with the log weights."""
    a, b, c = mixing
    if b == 0.0:
        r.fill(1.0)
        weight.fill(0.0)
        return
    centre = math.log(mode)
    scale = _SPREAD * deviation
    log_scale = math.log(scale)
    for p in range(len(r)):
        below = log(uniforms[p])
        above = log(1.0 - uniforms[p])
        log_r = centre + scale * (below - above)
        x = r[p] = exp(log_r)
        weight[p] = a * log_r - b * x * x - c / (x * x) + log_scale - below - above


@kernel
def _separate(
    unit: Floats,
    limits: Floats,
    pull: Floats,
    pull_slope: Floats,
    mode: float,
    uniforms: Floats,
    r: Floats,
    weight: Floats,
    centre: Floats,
    z: Floats,
) -> None:
    """Draw `z` for all variables but the last, whose conditional mean is left in `centre`.

    Each loop over the points does one thing, so that it vectorises.
    """
    count = len(r)
    tilt = np.empty(count)
    side = np.empty(count)
    floor = np.empty(count)
    mass = np.empty(count)
    last = len(unit) - 1
    for k in range(last + 1):
        drift = limits[DRIFT, k]
        centre.fill(0.0)
        if drift:
            for p in range(count):
                centre[p] = drift / r[p]
        for j in range(k):
            loading = unit[k, j]
            earlier = z[j]
            for p in range(count):
                centre[p] += loading * earlier[p]
        if k == last:
            return
        level = slope = 0.0
        for j in range(k + 1, last + 1):
            level += unit[j, k] * pull[j]
            slope += unit[j, k] * pull_slope[j]
        lower = limits[LOWER, k]
        upper = limits[UPPER, k]
        for p in range(count):
            low = lower * r[p] - centre[p]
            high = upper * r[p] - centre[p]
            shift = min(max(level + slope * (r[p] - mode), low - _FARTHEST), high + _FARTHEST)
            # An interval above zero is mirrored, since probabilities near 1 have few digits.
            mirrored = low + high > 2.0 * shift
            tilt[p] = shift
            side[p] = -1.0 if mirrored else 1.0
            floor[p] = shift - high if mirrored else low - shift
            mass[p] = shift - low if mirrored else high - shift
        for p in range(count):
            mass[p] = cdf(mass[p])
        if lower > -OPEN:
            for p in range(count):
                floor[p] = cdf(floor[p])
        drawn = z[k]
        own = uniforms[k + 1]
        for p in range(count):
            start = max(floor[p], 0.0)
            mass[p] = abs(mass[p] - start)
            drawn[p] = start + mass[p] * (0.5 + side[p] * (own[p] - 0.5))
        for p in range(count):
            drawn[p] = tilt[p] + side[p] * quantile(drawn[p])
        for p in range(count):
            weight[p] += log(mass[p]) + tilt[p] * (0.5 * tilt[p] - drawn[p])


@kernel
def _factor(
    dispersion: Floats,
    bounds: Floats,
    order: Integers,
    unit: Floats,
    coupling: Floats,
    limits: Floats,
) -> float:
    """Factor the chosen variables' dispersion as D U U' D, where U has a unit diagonal.

    `unit` becomes U, `coupling` U U' - I, and `limits` their `bounds` over D. Gives the last of D.
    """
    n = len(unit)
    scale = np.empty(n)
    for k in range(n):
        for j in range(k + 1):
            rest = dispersion[order[k], order[j]]
            for i in range(j):
                rest -= unit[k, i] * unit[j, i]
            unit[k, j] = rest / unit[j, j] if j < k else math.sqrt(rest)
        scale[k] = unit[k, k]
    for k in range(n):
        for j in range(k + 1):
            unit[k, j] /= scale[k]
            product = dispersion[order[k], order[j]] / (scale[k] * scale[j])
            coupling[k, j] = coupling[j, k] = product if j < k else product - 1.0
        for row in (LOWER, UPPER, DRIFT):
            limits[row, k] = min(max(bounds[row, order[k]] / scale[k], -OPEN), OPEN)
    return scale[-1]


@kernel
def box_points(
    dispersion: Floats, bounds: Floats, mixing: Floats, uniforms: Floats, n: int
) -> tuple[Floats, Floats, Floats]:
    """Draw r and the z of the first n variables within their bounds, and give their log weights.

    The mean weight is the box's probability, times the integral of r's density as it is written.
    One further variable must follow those n.
    """
    count = uniforms.shape[1]
    unit = np.empty((n + 1, n + 1))
    coupling = np.empty((n + 1, n + 1))
    limits = np.empty((3, n + 1))
    pull = np.zeros(n + 1)
    pull_slope = np.zeros(n + 1)
    r = np.empty(count)
    weight = np.empty(count)
    centre = np.empty(count)
    z = np.empty((n, count))
    _factor(dispersion, bounds, np.arange(n + 1), unit, coupling, limits)
    mode, deviation = _tilt(coupling, limits, n, mixing, pull, pull_slope, 1.0)
    _draw_mixing(uniforms[0], mixing, mode, deviation, r, weight)
    _separate(unit, limits, pull, pull_slope, mode, uniforms, r, weight, centre, z)
    return r, z, weight


@summing_kernel
def _normalise(weight: Floats) -> float:
    """Turn log weights into weights that sum to 1, and give the log of their sum."""
    top = -math.inf
    total = 0.0
    for p in range(len(weight)):
        top = weight[p] if weight[p] > top else top
    for p in range(len(weight)):
        weight[p] = exp(weight[p] - top)
        total += weight[p]
    for p in range(len(weight)):
        weight[p] = weight[p] / total if weight[p] > 1e-100 else 0.0
    return top + math.log(total)


@summing_kernel
def _log_cdf(r: Floats, weight: Floats, centre: Floats, q: float) -> tuple[float, float]:
    """The log of the weighted P(last variable ≤ q), and its derivative."""
    mass = density = 1e-290
    for p in range(len(r)):
        x = q * r[p] - centre[p]
        height = exp(-0.5 * min(x * x, 800.0)) * (x * x < 800.0)  # denormals are slow
        tail = height * tail_factor(abs(x))
        mass += weight[p] * (tail if x < 0.0 else 1.0 - tail)
        density += weight[p] * height * r[p]
    return math.log(mass), DENSITY_AT_ZERO * density / mass


@inlined
def _log_sum(logs: Floats) -> float:
    top = -math.inf
    total = 0.0
    for value in logs:
        top = max(top, value)
    for value in logs:
        total += math.exp(value - top)
    return top + math.log(total)


@kernel
def box_quantiles(
    dispersion: Floats,
    bounds: Floats,
    mixing: Floats,
    log_prior: Floats,
    location: Floats,
    orders: Integers,
    sizes: Integers,
    alpha: float,
    points: Integers,
    scrambles: Integers,
    out: Floats,
) -> None:
    """Put in `out[g]` the alpha-quantile of a variable, given that group g is within its bounds.

    The first five arguments run over the components of a mixture, often just one. `location` is
    added to the variable sought, whose scale should be near 1. Row g of `orders` lists the
    `sizes[g]` members, and then that variable. `points` are Sobol' integers by dimension and
    point, shifted digitally by `scrambles`. `out[g]` is NaN if no root is found.
    """
    parts = len(location)
    uniforms = np.empty(points.shape)
    for k in range(len(points)):
        for p in range(points.shape[1]):
            uniforms[k, p] = ((points[k, p] ^ scrambles[k]) + 0.5) * 0.5**POINT_BITS
    r = np.empty((parts, points.shape[1]))
    weight = np.empty((parts, points.shape[1]))
    centre = np.empty((parts, points.shape[1]))
    z = np.empty(points.shape)
    log_mass = np.empty(parts)
    log_tail = np.empty(parts)
    slopes = np.empty(parts)
    guess = np.empty(parts)
    scale = np.empty(parts)
    for g, n in enumerate(sizes):
        modes = np.ones(parts)
        unit = np.empty((parts, n + 1, n + 1))
        coupling = np.empty((parts, n + 1, n + 1))
        limits = np.empty((parts, 3, n + 1))
        pull = np.zeros((parts, n + 1))
        pull_slope = np.zeros((parts, n + 1))
        for c in range(parts):
            scale[c] = _factor(dispersion[c], bounds[c], orders[g], unit[c], coupling[c], limits[c])
            limits[c, LOWER, n] = -OPEN

        # The first points give the box's probability and a rough quantile. Then they are tilted
        # towards the tail beyond it, and again for as long as it proves far from the root.
        tilted = n
        stale = True
        y = log_level = 0.0  # y is asinh of the quantile, which straightens a t tail
        lowest = -math.inf
        highest = math.inf
        out[g] = math.nan
        for _ in range(200):
            for c in range(parts if stale else 0):
                limits[c, UPPER, n] = (math.sinh(y) - location[c]) / scale[c]
                mode, deviation = _tilt(
                    coupling[c], limits[c], tilted, mixing[c], pull[c], pull_slope[c], modes[c]
                )
                _draw_mixing(uniforms[0], mixing[c], mode, deviation, r[c], weight[c])
                _separate(
                    unit[c],
                    limits[c],
                    pull[c],
                    pull_slope[c],
                    mode,
                    uniforms,
                    r[c],
                    weight[c],
                    centre[c],
                    z,
                )
                modes[c] = mode
                log_mass[c] = log_prior[c] + _normalise(weight[c])
                rough = quantile(alpha) + limits[c, DRIFT, n] / mode
                for j in range(n):
                    rough += coupling[c, n, j] * pull[c, j]
                guess[c] = location[c] + rough * scale[c] / mode
            if stale and tilted == n:
                log_box = _log_sum(log_mass)
                log_level = log_box + math.log(alpha)
                for c in range(parts):
                    y += math.exp(log_mass[c] - log_box) * guess[c]
                y = math.asinh(y)
            for c in range(parts):
                q = (math.sinh(y) - location[c]) / scale[c]
                log_cdf, slopes[c] = _log_cdf(r[c], weight[c], centre[c], q)
                log_tail[c] = log_mass[c] + log_cdf
            excess = _log_sum(log_tail) - log_level
            if math.isnan(excess):
                break
            slope = 0.0
            for c in range(parts):
                slope += math.exp(log_tail[c] - log_level - excess) * slopes[c] / scale[c]
            if excess < 0.0:
                lowest = y
            else:
                highest = y
            if tilted == n and (abs(excess) < 0.4 or highest - lowest < 1e-3):
                tilted = n + 1
                stale = True
                lowest = -math.inf
                highest = math.inf
                continue
            step = min(max(-excess / (slope * math.cosh(y)), -0.5), 0.5)
            y = y + step if abs(step) < 0.6 * (highest - lowest) else 0.5 * (lowest + highest)
            close = abs(excess) < 0.01 and abs(step) < 0.003
            if tilted > n and (close or highest - lowest < 1e-5):
                out[g] = math.sinh(y)
                break
            stale = tilted > n and abs(excess) > 1.0
