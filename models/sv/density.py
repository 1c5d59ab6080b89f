"""The joint density of returns and log variances under normal or t stochastic volatility.

`theta` holds the mean's parameters, then level, phi and sigma, then nu and rho where the model has
them. `table` comes from `SV.table`. An infinite nu stands for normal errors.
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
from ..mean import kernels as arma

RETURNS, SEEN, EXOG, ORDERS, LEVEL_AT, NU_AT, RHO_AT, ZEROS, ZERO_WIDTH = range(9)
# The rows of `path`: h, the gradient in it, the slope of each day's own density in it, and z.
H, H_BAR, SLOPE, Z, PATH_ROWS = range(5)
Dynamics = tuple[float, float, float, float, float]  # level, phi, sigma, nu, rho

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PANEL = 0.3
_LOG_2PI = math.log(2 * math.pi)


@inlined
def orders_of(table: Integers) -> arma.Orders:
    """The orders of the mean."""
    orders = integers_at(table, ORDERS)
    return orders[0], orders[1], orders[2]


@inlined
def dynamics_of(theta: Floats, table: Integers) -> Dynamics:
    """The parameters other than the mean's."""
    at, nu_at, rho_at = table[3 * LEVEL_AT], table[3 * NU_AT], table[3 * RHO_AT]
    nu = theta[nu_at] if nu_at else math.inf
    return theta[at], theta[at + 1], theta[at + 2], nu, theta[rho_at] if rho_at else 0.0


@kernel
def log_constant(nu: float) -> tuple[float, float]:
    """The log of the errors' density at zero, and its slope in nu."""
    if nu == math.inf:
        return -0.5 * _LOG_2PI, 0.0
    value = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(math.pi * (nu - 2))
    return value, 0.5 * (digamma((nu + 1) / 2) - digamma(nu / 2) - 1 / (nu - 2))


@inlined
def log_kernel(z: float, nu: float) -> tuple[float, float, float]:
    """The errors' log density less its constant, and its slopes in z and in nu."""
    if nu == math.inf:
        return -0.5 * z * z, -z, 0.0
    ratio = z * z * (1 / (nu - 2))
    logarithm, weight = log(1 + ratio), (nu + 1) / (nu - 2) / (1 + ratio)
    return -0.5 * (nu + 1) * logarithm, -weight * z, 0.5 * (weight * ratio - logarithm)


@kernel
def censored(centre: float, half: float, nu: float) -> tuple[float, float, float, float]:
    """Log P(|z - centre| < half) less the errors' constant, and its slopes in centre, h and nu.

    The t law has no distribution function here, so this is by Gauss-Legendre quadrature: over z
    for the usual narrow interval, and otherwise over asinh(z).
    """
    start, width, wide = centre - half, 2 * half, 2 * half > _PANEL
    peak = log_kernel(max(abs(centre) - half, 0.0), nu)[0]
    if wide:
        start, end = math.asinh(centre - half), math.asinh(centre + half)
        reach = 3.0 if nu == math.inf else 10.0  # beyond which there is no mass
        start = max(start, min(end, 0.0) - reach)
        width = min(end, max(start, 0.0) + reach) - start
    if not 0.0 < width < 100.0:
        return -math.inf, 0.0, 0.0, 0.0
    panels = math.ceil(width / _PANEL)
    mass, centre_bar, h_bar, nu_bar = 1e-300, 0.0, 0.0, 0.0
    for panel in range(panels):
        for k in range(len(_NODES)):
            z, weight = start + width / panels * (panel + 0.5 + 0.5 * _NODES[k]), _WEIGHTS[k]
            if wide:
                rising = math.exp(z)
                z, weight = 0.5 * (rising - 1 / rising), 0.5 * weight * (rising + 1 / rising)
            value, z_slope, nu_slope = log_kernel(z, nu)
            weight *= math.exp(value - peak)
            mass += weight
            centre_bar += weight * z_slope
            h_bar -= weight * 0.5 * (1 + z * z_slope)
            nu_bar += weight * nu_slope
    value = peak + math.log(0.5 * mass * width / panels)
    return value, centre_bar / mass, h_bar / mass, nu_bar / mass


@kernel
def run_mean(theta: Floats, table: Integers) -> Floats:
    """The rows of `kernels.arma`, with locations up to the day after the sample."""
    seen = vector_at(table, SEEN)
    work = np.empty((3, len(seen) + 1))
    arma.run(theta, orders_of(table), vector_at(table, RETURNS), seen, matrix_at(table, EXOG), work)
    return work


@summing_kernel
def _observe(
    nu: float, table: Integers, residual: Floats, path: Floats, terms: Floats, scales: Floats
) -> tuple[Floats, float]:
    """Fill each day's log density given h, and give its slopes in each z and in nu."""
    seen, h, slope, z = vector_at(table, SEEN), path[H], path[SLOPE], path[Z]
    (constant, constant_bar), z_bar, nu_bar = log_constant(nu), np.empty(len(seen)), 0.0
    for t in range(len(seen)):
        scales[t] = exp(-0.5 * h[t])
        z[t] = residual[t] * scales[t]
    if nu == math.inf:
        for t in range(len(seen)):
            terms[t], z_bar[t] = -0.5 * z[t] * z[t], -z[t]
    else:
        for t in range(len(seen)):
            terms[t], z_bar[t], nu_slope = log_kernel(z[t], nu)
            nu_bar += nu_slope + seen[t] * constant_bar
    for t in range(len(seen)):
        terms[t] += seen[t] * (constant - 0.5 * h[t])
        slope[t] = -0.5 * (seen[t] + z_bar[t] * z[t])
    for t in integers_at(table, ZEROS):
        half = vector_at(table, ZERO_WIDTH)[0] * scales[t]
        value, z_bar[t], slope[t], nu_slope = censored(z[t], half, nu)
        terms[t] = value + constant
        nu_bar += nu_slope - log_kernel(z[t], nu)[2]
    return z_bar, nu_bar


@summing_kernel
def log_joint(theta: Floats, table: Integers, path: Floats, terms: Floats, bar: Floats) -> float:
    """Give log p(returns, h), fill the other rows of `path`, and add theta's gradient to `bar`.

    A day's term is the density of its return and of the next h. The first has its own h's too.
    """
    seen, at = vector_at(table, SEEN), integer_at(table, LEVEL_AT)
    level, phi, sigma, nu, rho = dynamics_of(theta, table)
    days, work, scales = len(seen), run_mean(theta, table), np.empty(len(seen))
    z_bar, nu_bar = _observe(nu, table, work[arma.RESIDUAL], path, terms, scales)
    h, h_bar, slope, z = path[H], path[H_BAR], path[SLOPE], path[Z]

    # pull[t] is the slope in h[t] of its density given the day before.
    pull, base, first = np.zeros(days + 1), 1 / sigma**2, 1 - phi**2
    pull[0] = -(h[0] - level) * first * base
    terms[0] += 0.5 * (pull[0] * (h[0] - level) + math.log(first * base) - _LOG_2PI)
    level_bar, phi_bar = -pull[0], phi * (h[0] - level) ** 2 * base - phi / first
    sigma_bar, rho_bar = -pull[0] * (h[0] - level) - 1, 0.0
    constant, log_gain = 0.5 * (math.log(base) - _LOG_2PI), -0.5 * math.log1p(-(rho**2))
    gain, later, pulls = rho**2 / (1 - rho**2), h[1:], pull[1:]
    for t in range(days - 1):
        step = later[t] - level - phi * (h[t] - level) - rho * sigma * z[t]
        pulls[t] = force = -step * base * (1 + gain * seen[t])
        terms[t] += 0.5 * force * step + constant + log_gain * seen[t]
        level_bar -= force * (1 - phi)
        phi_bar -= force * (h[t] - level)
        sigma_bar -= force * (rho * sigma * z[t] + step) + 1
        rho_bar += seen[t] * (1 + force * step) * (rho / (1 - rho**2)) - force * sigma * z[t]

    total = 0.0
    for t in range(days):
        total += terms[t]
        h_bar[t] = slope[t] + pull[t] + pulls[t] * (0.5 * rho * sigma * z[t] - phi)
    for t in range(days):
        z_bar[t] = (z_bar[t] - rho * sigma * pulls[t]) * scales[t]
    arma.pullback(theta, orders_of(table), seen, matrix_at(table, EXOG), work, z_bar, bar)
    bar[at] += level_bar
    bar[at + 1] += phi_bar
    bar[at + 2] += sigma_bar / sigma
    if integer_at(table, NU_AT):
        bar[integer_at(table, NU_AT)] += nu_bar
    if integer_at(table, RHO_AT):
        bar[integer_at(table, RHO_AT)] += rho_bar
    return total


@kernel
def autoregress(phi: float, paths: Floats) -> None:
    """Turn each row from innovations into their AR(1) path, in place."""
    for row in range(len(paths)):
        for t in range(1, paths.shape[1]):
            paths[row, t] += phi * paths[row, t - 1]
