"""Hamiltonian Monte Carlo for normal and t stochastic volatility, in rescaled coordinates.

A normal "site" stands in for each day's density of h, and a line for its z. Under them the path
is normal, with a mean and a Cholesky factor that depend on the parameters, and the sampler moves
the standardised path u. The posterior of u is then near N(0, I) whatever the parameters, so a few
steps cross it. The sites only choose coordinates: the density sampled is exact.
"""

import math

import numpy as np

from ....models._numba.compiled import (
    call,
    integer_at,
    integers_at,
    kernel,
    matrix_at,
    summing_kernel,
    vector_at,
)
from ....models._numba.elementary import log
from ....models.arrays import Floats, Integers
from ....models.kernels.posterior import likelihood_routine
from ....models.kernels.priors import log_density
from ....models.sv.density import H_BAR, LEVEL_AT, RHO_AT, SEEN, H, dynamics_of, log_joint

# The entries of a chain's table. Unlike other tables it is one chain's own, and is written to.
MODEL, SITES, LEVEL, PATH, WORK = range(5)
# The rows of SITES: the log density is about LINEAR * h - CURVATURE * h² / 2, and z about
# Z_INTERCEPT + Z_SLOPE * h.
CURVATURE, LINEAR, Z_INTERCEPT, Z_SLOPE = range(4)
# The entries of LEVEL after the row of its prior. VALUE is that at the last point evaluated.
LOWER, UPPER, PRIOR_PRECISION, CENTRE, VALUE = range(7, 12)
# The rows of WORK. h[t] given h[t-1] has the mean DRIFT + CARRY * h[t-1] and this VARIANCE; days
# from t on say SHIFT * h - PRECISION * h² / 2 of it, which shrinks that variance by SHRINK.
U, U_BAR, DRIFT, CARRY, VARIANCE, PRECISION, SHIFT, SHRINK, SPREAD, TERMS, WORK_ROWS = range(11)
# The columns of a chain's statistics.
ACCEPTANCE, DIVERGING, STEP_SIZE, STEPS, STATS = range(5)
_MOST_STEPS, _DIVERGENCE = 100, 1000.0


@summing_kernel
def _unfold(theta: Floats, table: Integers) -> float:
    """Make the path from u, and give the log Jacobian."""
    model, sites, work = integers_at(table, MODEL), matrix_at(table, SITES), matrix_at(table, WORK)
    level, phi, sigma, _, rho = dynamics_of(theta, model)
    seen, h, u = vector_at(model, SEEN), matrix_at(table, PATH)[H], work[U]
    drift, carry, variance = work[DRIFT], work[CARRY], work[VARIANCE]
    precision, shift, shrink, spread = work[PRECISION], work[SHIFT], work[SHRINK], work[SPREAD]
    drift[0], carry[0], variance[0] = level, 0.0, sigma**2 / (1 - phi**2)
    for t in range(len(seen) - 1):
        drift[t + 1] = level * (1 - phi) + rho * sigma * sites[Z_INTERCEPT, t]
        carry[t + 1] = phi + rho * sigma * sites[Z_SLOPE, t]
        variance[t + 1] = sigma**2 * (1 - rho**2 * seen[t])
    known, pull = 0.0, 0.0
    for t in range(len(seen) - 1, -1, -1):
        precision[t] = known = known + sites[CURVATURE, t]
        shift[t] = pull = pull + sites[LINEAR, t]
        shrink[t] = factor = 1 / (1 + variance[t] * known)
        known, pull = carry[t] ** 2 * known * factor, carry[t] * factor * (pull - known * drift[t])
    total, last = 0.0, 0.0
    for t in range(len(seen)):
        spread[t] = math.sqrt(variance[t] * shrink[t])
        total += log(spread[t])
    for t in range(len(seen)):
        own = shrink[t] * (drift[t] + variance[t] * shift[t]) + spread[t] * u[t]
        h[t] = last = own + shrink[t] * carry[t] * last
    return total


@kernel
def _fold(theta: Floats, table: Integers, bar: Floats) -> None:
    """Pull the gradient in h, and that of the log Jacobian, back to u and theta."""
    model, sites, work = integers_at(table, MODEL), matrix_at(table, SITES), matrix_at(table, WORK)
    level, phi, sigma, _, rho = dynamics_of(theta, model)
    seen, path, at = vector_at(model, SEEN), matrix_at(table, PATH), integer_at(model, LEVEL_AT)
    h, h_bar, carried = path[H], path[H_BAR], 0.0
    for t in range(len(seen) - 1, -1, -1):
        h_bar[t] = carried = h_bar[t] + carried
        carried *= work[SHRINK, t] * work[CARRY, t]
    known_bar, pull_bar, last = 0.0, 0.0, 0.0
    level_bar, phi_bar, lever_bar, log_variance_bar, seen_bar = 0.0, 0.0, 0.0, 0.0, 0.0
    for t in range(len(seen)):
        d, f, v, k = work[DRIFT, t], work[CARRY, t], work[VARIANCE, t], work[SHRINK, t]
        known, pull, own = work[PRECISION, t], work[SHIFT, t], h_bar[t]
        work[U_BAR, t] = own * work[SPREAD, t]
        root_bar, rest = 0.5 * (work[U_BAR, t] * work[U, t] + 1), pull - known * d
        log_k_bar = root_bar + k * (own * (d + f * last + v * pull) + pull_bar * f * rest)
        log_k_bar += known_bar * (k * f * f * known)
        log_v_bar = root_bar + v * k * (own * pull - log_k_bar * known)
        d_bar = k * (own - pull_bar * f * known)
        f_bar = k * (own * last + 2 * known_bar * f * known + pull_bar * rest)
        known_bar = known_bar * (k * f * f) - k * (pull_bar * f * d + log_k_bar * v)
        pull_bar, last = k * (own * v + pull_bar * f), h[t]
        log_variance_bar += log_v_bar
        if t:
            level_bar += d_bar * (1 - phi)
            phi_bar += f_bar - d_bar * level
            lever_bar += d_bar * sites[Z_INTERCEPT, t - 1] + f_bar * sites[Z_SLOPE, t - 1]
            seen_bar += log_v_bar * seen[t - 1]
        else:
            level_bar, phi_bar = d_bar, log_v_bar * 2 * phi / (1 - phi**2)
    bar[at] += level_bar
    bar[at + 1] += phi_bar
    bar[at + 2] += lever_bar * rho + 2 * log_variance_bar / sigma
    if integer_at(model, RHO_AT):
        bar[integer_at(model, RHO_AT)] += lever_bar * sigma - seen_bar * 2 * rho / (1 - rho**2)


@likelihood_routine
def rescaled_density(given: Floats, table: Integers, _: Floats, gradient: Floats) -> float:
    """The log density of the returns, u and the level, which `given` holds standardised.

    The level is vague where phi is near 1 and sharp elsewhere, so it too is rescaled.
    """
    model, settings = integers_at(table, MODEL), vector_at(table, LEVEL)
    theta, bar, at = given.copy(), np.zeros(len(given)), integer_at(model, LEVEL_AT)
    phi, sigma, days = theta[at + 1], theta[at + 2], len(vector_at(model, SEEN))
    count = (1 - phi) ** 2 * (days - 1) + 1 - phi**2
    noise = sigma**2 / count + 2 / days
    scale = (settings[PRIOR_PRECISION] + 1 / noise) ** -0.5
    theta[at] = settings[VALUE] = settings[CENTRE] + scale * given[at]
    total, bar[at] = log_density(settings, theta[at])
    total += math.log(scale) + _unfold(theta, table)
    total += log_joint(theta, model, matrix_at(table, PATH), matrix_at(table, WORK)[TERMS], bar)
    _fold(theta, table, bar)
    noise_bar = (bar[at] * given[at] * scale + 1) * 0.5 * (scale / noise) ** 2
    bar[at] *= scale
    bar[at + 1] += noise_bar * 2 * (sigma / count) ** 2 * ((1 - phi) * (days - 1) + phi)
    bar[at + 2] += noise_bar * 2 * sigma / count
    for k in range(len(bar)):
        gradient[k] += bar[k]
    return total


@summing_kernel
def _evaluate(
    address: int, density: Integers, table: Integers, frame: Floats, x: Floats, force: Floats
) -> float:
    """The log density at x, and its gradient, both less those of N(0, I)."""
    size, work = frame.shape[1], matrix_at(table, WORK)
    free, slope, total = frame[size].copy(), np.zeros(size), 0.0
    for i in range(size):
        for j in range(size):
            free[j] += x[i] * frame[i, j]
    u, u_force = x[size:], force[size:]
    for t in range(len(u)):
        work[U, t] = u[t]
        total += 0.5 * u[t] * u[t]
    total += call(address, (free, density, slope))
    for t in range(len(u)):
        u_force[t] = work[U_BAR, t] + u[t]
    for i in range(size):
        total += 0.5 * x[i] * x[i]
        force[i] = x[i]
        for j in range(size):
            force[i] += frame[i, j] * slope[j]
    return total


@summing_kernel
def _kick(x: Floats, momentum: Floats, force: Floats, time: float) -> float:
    """Push the momentum, and give the energy under N(0, I)."""
    energy = 0.0
    for i in range(len(x)):
        momentum[i] += time * force[i]
        energy += x[i] * x[i] + momentum[i] * momentum[i]
    return 0.5 * energy


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def run_chain(
    address: int,
    density: Integers,
    table: Integers,
    frame: Floats,
    x: Floats,
    momenta: Floats,
    uniforms: Floats,
    tuning: Floats,
    points: Floats,
    paths: Floats,
    stats: Floats,
) -> None:
    """Move x once for each row of `momenta`, and record where it gets to.

    `address` and `density` are the posterior's `density_routine` and its table. x holds the
    whitened parameters and then u; `frame` holds the whitening's factor and then its centre.
    `tuning` holds the log step size, the acceptance rate to aim at, and how many moves have tuned
    it, or -1 to leave it. A row of `points` gets the whitened parameters and then the level.
    """
    size, settings, path = frame.shape[1], vector_at(table, LEVEL), vector_at(table, PATH)
    force, new, new_force = np.empty(len(x)), np.empty(len(x)), np.empty(len(x))
    value = _evaluate(address, density, table, frame, x, force)
    kept, level = path.copy(), settings[VALUE]
    for move in range(len(momenta)):
        momentum, time = momenta[move], 1.2 + uniforms[move, 0]
        steps = math.ceil(min(time / math.exp(tuning[0]), _MOST_STEPS))
        step = min(time / steps, math.exp(tuning[0]))
        _copy(x, new)
        _copy(force, new_force)
        energy, error, new_value = _kick(new, momentum, force, 0.0) - value, 0.0, value
        cosine, sine = math.cos(step), math.sin(step)
        for _ in range(steps):
            # The N(0, I) part moves exactly, by a rotation. Only the rest limits the step.
            for i in range(len(x)):
                place, speed = new[i], momentum[i] + 0.5 * step * new_force[i]
                new[i], momentum[i] = cosine * place + sine * speed, cosine * speed - sine * place
            new_value = _evaluate(address, density, table, frame, new, new_force)
            error = _kick(new, momentum, new_force, 0.5 * step) - new_value - energy
            if not abs(error) < _DIVERGENCE:
                break
        diverged = not abs(error) < _DIVERGENCE
        chance = 0.0 if diverged else math.exp(-max(error, 0.0))
        if uniforms[move, 1] < chance and settings[LOWER] < settings[VALUE] < settings[UPPER]:
            value, level = new_value, settings[VALUE]
            _copy(new, x)
            _copy(new_force, force)
            _copy(path, kept)
        if tuning[2] >= 0:
            tuning[2] += 1
            tuning[0] = min(tuning[0] + (chance - tuning[1]) / tuning[2] ** 0.6, -0.5)
        _copy(x[:size], points[move])
        _copy(kept[: paths.shape[1]], paths[move])
        points[move, size], stats[move, ACCEPTANCE], stats[move, STEPS] = level, chance, steps
        stats[move, DIVERGING], stats[move, STEP_SIZE] = diverged, step
