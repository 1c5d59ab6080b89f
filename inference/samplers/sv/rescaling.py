"""The density of normal and t stochastic volatility over a standardised path.

A normal "site" stands in for each day's density of h, and a line for its z. Under them the path
is normal, with a mean and a Cholesky factor that depend on the parameters, and the sampler moves
the standardised path u. The posterior of u is then near N(0, I) whatever the parameters, so a few
steps cross it. The sites only choose coordinates: the density sampled is exact.
"""

import math

import numpy as np

from ....models._numba.compiled import kernel, row, summing_kernel
from ....models._numba.elementary import log
from ....models._pymc.ops import LogDensity, Operation
from ....models.arrays import Floats, Matrix, Stack, Vector
from ....models.sv.density import Dynamics, log_joint, observe

# The rows of `sites`: the log density is about LINEAR * h - CURVATURE * h² / 2, and z about
# Z_INTERCEPT + Z_SLOPE * h.
CURVATURE, LINEAR, Z_INTERCEPT, Z_SLOPE = range(4)
# The rows of `work`. h[t] given h[t-1] has the mean DRIFT + CARRY * h[t-1] and this VARIANCE; days
# from t on say SHIFT * h - PRECISION * h² / 2 of it, which shrinks that variance by SHRINK.
H, DRIFT, CARRY, VARIANCE, PRECISION, SHIFT, SHRINK, SPREAD, WORK_ROWS = range(9)
_log_joint = log_joint.compiled  # as other kernels call it


@summing_kernel
def to_path(dynamics: Dynamics, u: Floats, sites: Floats, seen: Floats) -> tuple[Floats, float]:
    """Make the path from u. Give `work`, and the log Jacobian."""
    (level, phi, sigma, _, rho) = dynamics
    work = np.empty((WORK_ROWS, len(u)))
    h = work[H]
    drift = work[DRIFT]
    carry = work[CARRY]
    variance = work[VARIANCE]
    precision = work[PRECISION]
    shift = work[SHIFT]
    shrink = work[SHRINK]
    spread = work[SPREAD]
    drift[0] = level
    carry[0] = 0.0
    variance[0] = sigma**2 / (1 - phi**2)
    for t in range(len(seen) - 1):
        drift[t + 1] = level * (1 - phi) + rho * sigma * sites[Z_INTERCEPT, t]
        carry[t + 1] = phi + rho * sigma * sites[Z_SLOPE, t]
        variance[t + 1] = sigma**2 * (1 - rho**2 * seen[t])
    known = 0.0
    pull = 0.0
    for t in range(len(seen) - 1, -1, -1):
        precision[t] = known = known + sites[CURVATURE, t]
        shift[t] = pull = pull + sites[LINEAR, t]
        shrink[t] = factor = 1 / (1 + variance[t] * known)
        known, pull = carry[t] ** 2 * known * factor, carry[t] * factor * (pull - known * drift[t])
    total = 0.0
    last = 0.0
    for t in range(len(seen)):
        spread[t] = math.sqrt(variance[t] * shrink[t])
        total += log(spread[t])
    for t in range(len(seen)):
        own = shrink[t] * (drift[t] + variance[t] * shift[t]) + spread[t] * u[t]
        h[t] = last = own + shrink[t] * carry[t] * last
    return work, total


@kernel
def from_path(dynamics: Dynamics, h: Floats, sites: Floats, seen: Floats) -> Floats:
    """Invert `to_path`."""
    u = np.zeros(len(h))
    last = 0.0
    work = to_path(dynamics, u, sites, seen)[0]
    for t in range(len(h)):
        apart = h[t] - work[H, t]
        u[t] = (apart - work[SHRINK, t] * work[CARRY, t] * last) / work[SPREAD, t]
        last = apart
    return u


@kernel
def to_path_gradient(
    dynamics: Dynamics, u: Floats, sites: Floats, seen: Floats, work: Floats, h_bar: Floats
) -> tuple[Dynamics, Floats]:
    """Pull the gradient in h, and that of the log Jacobian, back to the parameters and to u."""
    (level, phi, sigma, _, rho) = dynamics
    h = work[H]
    u_bar = np.empty(len(u))
    carried = 0.0
    for t in range(len(seen) - 1, -1, -1):
        h_bar[t] = carried = h_bar[t] + carried
        carried *= work[SHRINK, t] * work[CARRY, t]
    known_bar = 0.0
    pull_bar = 0.0
    last = 0.0
    level_bar = 0.0
    phi_bar = 0.0
    lever_bar = 0.0
    log_variance_bar = 0.0
    seen_bar = 0.0
    for t in range(len(seen)):
        d = work[DRIFT, t]
        f = work[CARRY, t]
        v = work[VARIANCE, t]
        k = work[SHRINK, t]
        known = work[PRECISION, t]
        pull = work[SHIFT, t]
        own = h_bar[t]
        u_bar[t] = own * work[SPREAD, t]
        root_bar = 0.5 * (u_bar[t] * u[t] + 1)
        rest = pull - known * d
        log_k_bar = root_bar + k * (own * (d + f * last + v * pull) + pull_bar * f * rest)
        log_k_bar += known_bar * (k * f * f * known)
        log_v_bar = root_bar + v * k * (own * pull - log_k_bar * known)
        d_bar = k * (own - pull_bar * f * known)
        f_bar = k * (own * last + 2 * known_bar * f * known + pull_bar * rest)
        known_bar = known_bar * (k * f * f) - k * (pull_bar * f * d + log_k_bar * v)
        pull_bar = k * (own * v + pull_bar * f)
        last = h[t]
        log_variance_bar += log_v_bar
        if t:
            level_bar += d_bar * (1 - phi)
            phi_bar += f_bar - d_bar * level
            lever_bar += d_bar * sites[Z_INTERCEPT, t - 1] + f_bar * sites[Z_SLOPE, t - 1]
            seen_bar += log_v_bar * seen[t - 1]
        else:
            level_bar = d_bar
            phi_bar = log_v_bar * 2 * phi / (1 - phi**2)
    sigma_bar = lever_bar * rho + 2 * log_variance_bar / sigma
    rho_bar = lever_bar * sigma - seen_bar * 2 * rho / (1 - rho**2)
    return Dynamics(level_bar, phi_bar, sigma_bar, 0.0, rho_bar), u_bar


@LogDensity
@kernel
def rescaled_density(
    residuals: Matrix,
    dynamics: Dynamics,
    u: Vector,
    sites: Matrix,
    seen: Matrix,
    returns: Matrix,
    zero_width: float,
    with_gradient: int,
) -> tuple[Vector, Matrix, Dynamics, Vector]:
    """The log density of the returns and of u. The first day's term has the log Jacobian."""
    work, log_jacobian = to_path(dynamics, u, sites, seen[0])
    terms, residuals_bar, a, h_bar = _log_joint(
        residuals, dynamics, work[H], seen, returns, zero_width, 1
    )
    b, u_bar = to_path_gradient(dynamics, u, sites, seen[0], work, h_bar)
    terms[0] += log_jacobian
    bar = Dynamics(a.level + b.level, a.phi + b.phi, a.sigma + b.sigma, a.nu, a.rho + b.rho)
    return terms, residuals_bar, bar, u_bar


@Operation
@kernel
def paths_of(
    residuals: Matrix,
    dynamics: Matrix,
    u: Matrix,
    sites: Matrix,
    seen: Matrix,
    returns: Matrix,
    zero_width: float,
) -> Stack:
    """For each row of u: h, the slope in it of each day's own density, and z."""
    out = np.empty((3, *u.shape))
    flat = returns.reshape(len(returns))
    for k in range(len(u)):
        level, phi, sigma, nu, rho = dynamics[k]
        h = to_path(Dynamics(level, phi, sigma, nu, rho), u[k], sites, seen[0])[0][H]
        _, slope, _, z, _, _ = observe(row(residuals, k), nu, h, seen[0], flat, zero_width)
        for t in range(len(h)):
            out[0, k, t], out[1, k, t], out[2, k, t] = h[t], slope[t], z[t]
    return out
