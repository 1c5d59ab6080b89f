"""The joint density of returns and log variances under normal or t stochastic volatility."""

import math
from typing import NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel, summing_kernel
from .._numba.elementary import digamma, dot, exp, log
from .._pymc.ops import LogDensity, Operation
from ..arrays import Floats, Matrix, Vector


class Dynamics(NamedTuple):
    """The parameters other than the mean's. An infinite nu stands for normal errors."""

    level: float
    phi: float
    sigma: float
    nu: float
    rho: float


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PANEL = 0.3
_LOG_2PI = math.log(2 * math.pi)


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
    logarithm = log(1 + ratio)
    weight = (nu + 1) / (nu - 2) / (1 + ratio)
    return -0.5 * (nu + 1) * logarithm, -weight * z, 0.5 * (weight * ratio - logarithm)


@kernel
def censored(centre: float, half: float, nu: float) -> tuple[float, float, float, float]:
    """Log P(|z - centre| < half) less the errors' constant, and its slopes in centre, h and nu.

    The t law has no distribution function here, so this is by Gauss-Legendre quadrature: over z
    for the usual narrow interval, and otherwise over asinh(z).
    """
    start = centre - half
    width = 2 * half
    wide = 2 * half > _PANEL
    peak = log_kernel(max(abs(centre) - half, 0.0), nu)[0]
    if wide:
        start = math.asinh(centre - half)
        end = math.asinh(centre + half)
        reach = 3.0 if nu == math.inf else 10.0  # beyond which there is no mass
        start = max(start, min(end, 0.0) - reach)
        width = min(end, max(start, 0.0) + reach) - start
    if not 0.0 < width < 100.0:
        return -math.inf, 0.0, 0.0, 0.0
    panels = math.ceil(width / _PANEL)
    mass = 1e-300
    centre_bar = 0.0
    h_bar = 0.0
    nu_bar = 0.0
    for panel in range(panels):
        for k in range(len(_NODES)):
            z = start + width / panels * (panel + 0.5 + 0.5 * _NODES[k])
            weight = _WEIGHTS[k]
            if wide:
                rising = math.exp(z)
                z = 0.5 * (rising - 1 / rising)
                weight = 0.5 * weight * (rising + 1 / rising)
            value, z_slope, nu_slope = log_kernel(z, nu)
            weight *= math.exp(value - peak)
            mass += weight
            centre_bar += weight * z_slope
            h_bar -= weight * 0.5 * (1 + z * z_slope)
            nu_bar += weight * nu_slope
    value = peak + math.log(0.5 * mass * width / panels)
    return value, centre_bar / mass, h_bar / mass, nu_bar / mass


@summing_kernel
def observe(
    residual: Floats, nu: float, h: Floats, seen: Floats, returns: Floats, zero_width: float
) -> tuple[Floats, Floats, Floats, Floats, Floats, float]:
    """Give each day's log density given h, and what its gradient needs.

    After the densities come their slopes in h and in z, z, exp(-h / 2), and the slope in nu.
    An exact zero return is censored: it lies within `zero_width` of zero.
    """
    terms = np.empty(len(h))
    slope = np.empty(len(h))
    z = np.empty(len(h))
    scales = np.empty(len(h))
    (constant, constant_bar) = log_constant(nu)
    z_bar = np.empty(len(seen))
    nu_bar = 0.0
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
    for t in range(len(seen)):
        if returns[t] == 0:
            value, z_bar[t], slope[t], nu_slope = censored(z[t], zero_width * scales[t], nu)
            terms[t] = value + constant
            nu_bar += nu_slope - log_kernel(z[t], nu)[2]
    return terms, slope, z_bar, z, scales, nu_bar


@LogDensity
@summing_kernel
def log_joint(
    residuals: Matrix,
    dynamics: Dynamics,
    h: Vector,
    observed: Matrix,
    returns: Matrix,
    zero_width: float,
    with_gradient: int,
) -> tuple[Vector, Matrix, Dynamics, Vector]:
    """A day's term is the density of its return and of the next h. The first adds that of h[0]."""
    level, phi, sigma, nu, rho = dynamics
    seen = observed[0]
    days = len(h)
    h_bar = np.empty(len(h))
    found = observe(residuals[0], nu, h, seen, returns.reshape(days), zero_width)
    terms, slope, z_bar, z, scales, nu_bar = found

    # pull[t] is the slope in h[t] of its density given the day before.
    pull = np.zeros(days + 1)
    base = 1 / sigma**2
    first = 1 - phi**2
    pull[0] = -(h[0] - level) * first * base
    terms[0] += 0.5 * (pull[0] * (h[0] - level) + math.log(first * base) - _LOG_2PI)
    level_bar = -pull[0]
    phi_bar = phi * (h[0] - level) ** 2 * base - phi / first
    sigma_bar = -pull[0] * (h[0] - level) - 1
    rho_bar = 0.0
    constant = 0.5 * (math.log(base) - _LOG_2PI)
    log_gain = -0.5 * math.log1p(-(rho**2))
    gain = rho**2 / (1 - rho**2)
    later = h[1:]
    pulls = pull[1:]
    for t in range(days - 1):
        step = later[t] - level - phi * (h[t] - level) - rho * sigma * z[t]
        pulls[t] = force = -step * base * (1 + gain * seen[t])
        terms[t] += 0.5 * force * step + constant + log_gain * seen[t]
        level_bar -= force * (1 - phi)
        phi_bar -= force * (h[t] - level)
        sigma_bar -= force * (rho * sigma * z[t] + step) + 1
        rho_bar += seen[t] * (1 + force * step) * (rho / (1 - rho**2)) - force * sigma * z[t]

    for t in range(days):
        h_bar[t] = slope[t] + pull[t] + pulls[t] * (0.5 * rho * sigma * z[t] - phi)
        z_bar[t] = (z_bar[t] - rho * sigma * pulls[t]) * scales[t]
        terms[t] = -math.inf if math.isnan(terms[t]) else terms[t]
    bar = Dynamics(level_bar, phi_bar, sigma_bar / sigma, nu_bar, rho_bar)
    return terms, z_bar.reshape(1, days), bar, h_bar


@Operation
@kernel
def autoregress(innovations: Matrix, phi: float) -> Matrix:
    """Turn each row from innovations into their AR(1) path."""
    paths = innovations.copy()
    for row in range(len(paths)):
        for t in range(1, paths.shape[1]):
            paths[row, t] += phi * paths[row, t - 1]
    return paths


@autoregress.gradient
@kernel
def autoregress_gradient(
    innovations: Matrix, phi: float, paths: Matrix, paths_bar: Matrix
) -> tuple[Matrix, float]:
    """The gradients in the innovations and in phi."""
    bar = paths_bar.copy()
    phi_bar = 0.0
    for row in range(len(bar)):
        for t in range(bar.shape[1] - 2, -1, -1):
            bar[row, t] += phi * bar[row, t + 1]
        phi_bar += dot(bar[row, 1:], paths[row])
    return bar, phi_bar
