"""The Gibbs sampler's steps for phi, sigma and the path, given each day's cluster.

Given the clusters, `centred[t]` is h[t] plus normal noise of variance `noise[t]`, and NaN at a gap.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models._numba.compiled import call, kernel
from ....models._numba.elementary import log
from ....models.arrays import Floats, Integers

# The entries of `values`, in the order in which the model declares them.
PHI, SIGMA, W, M, MU0, SIGMA_Z2 = range(6)
_CANDIDATES = 16


class Priors(NamedTuple):
    """PyMC's log prior of `values`, as a `Density` gives it, and the lower bound of sigma_z2."""

    address: int
    arrays: Integers
    least_spread: float


@kernel
def log_prior(priors: Priors, values: Floats, which: int | np.int64, value: float) -> float:
    """The log prior, with one of the parameters at another value."""
    point = values.copy()
    point[which] = value
    return call(priors.address, (point, priors.arrays, np.empty(len(point))))


@kernel
def kalman_likelihoods(phi: Floats, sigma: Floats, centred: Floats, noise: Floats) -> Floats:
    """The log-likelihood, up to a constant, with the path integrated out, at several points.

    The filters run side by side, so that they vectorise and cost little more than one.
    """
    count = len(phi)
    total = np.zeros(count)
    product = np.ones(count)
    mean = np.zeros(count)
    spread = np.empty(count)
    for k in range(count):
        spread[k] = sigma[k] ** 2 / (1 - phi[k] ** 2)
    for t in range(len(centred)):
        y = centred[t]
        variance = noise[t]
        if math.isnan(y):
            for k in range(count):
                mean[k], spread[k] = phi[k] * mean[k], phi[k] ** 2 * spread[k] + sigma[k] ** 2
        else:
            for k in range(count):
                both = spread[k] + variance
                error = y - mean[k]
                inverse = 1 / both
                gain = spread[k] * inverse
                product[k] *= both
                total[k] -= 0.5 * error * error * inverse
                mean[k] = phi[k] * (mean[k] + gain * error)
                spread[k] = phi[k] ** 2 * variance * gain + sigma[k] ** 2
        if t % 16 == 15 or t == len(centred) - 1:  # one logarithm for many days
            for k in range(count):
                total[k] -= 0.5 * log(product[k])
                product[k] = 1.0
    return total


@kernel
def draw_dynamics(
    values: Floats, priors: Priors, centred: Floats, noise: Floats, rng: np.random.Generator
) -> None:
    """Move phi and sigma, with the path integrated out.

    A centre is drawn around the present point, and candidates around the centre. All are then
    exchangeable, so one is chosen in proportion to its density. The reach is random, and needs no
    tuning.
    """
    reach = math.exp(0.6 * rng.standard_normal()) / math.sqrt(len(centred))
    phi_reach = 5 * reach
    sigma_reach = 2.5 * reach
    phi_centre = math.atanh(values[PHI]) + phi_reach * rng.standard_normal()
    sigma_centre = math.log(values[SIGMA]) + sigma_reach * rng.standard_normal()
    phi = np.empty(_CANDIDATES)
    sigma = np.empty(_CANDIDATES)
    phi[0], sigma[0] = values[PHI], values[SIGMA]
    for k in range(1, _CANDIDATES):
        phi[k] = math.tanh(phi_centre + phi_reach * rng.standard_normal())
        sigma[k] = math.exp(sigma_centre + sigma_reach * rng.standard_normal())
    likelihoods = kalman_likelihoods(phi, sigma, centred, noise)
    best = -math.inf
    point = values.copy()
    for k in range(_CANDIDATES):
        point[PHI] = phi[k]
        score = log_prior(priors, point, np.int64(SIGMA), sigma[k]) + likelihoods[k]
        score += math.log((1 - phi[k] ** 2) * sigma[k])
        score -= math.log(-math.log(rng.random()))  # the largest under Gumbel noise is a fair draw
        if score > best:
            best, values[PHI], values[SIGMA] = score, phi[k], sigma[k]


@kernel
def draw_path(
    values: Floats, centred: Floats, noise: Floats, h: Floats, rng: np.random.Generator
) -> None:
    """Draw the path by forward filtering and backward sampling."""
    phi = values[PHI]
    step = values[SIGMA] ** 2
    days = len(h)
    spreads = np.empty(days)
    mean = 0.0
    spread = step / (1 - phi**2)
    for t in range(days):
        if not math.isnan(centred[t]):
            gain = spread / (spread + noise[t])
            mean = mean + gain * (centred[t] - mean)
            spread = gain * noise[t]
        h[t] = mean
        spreads[t] = spread
        mean = phi * mean
        spread = phi**2 * spread + step
    h[days - 1] += math.sqrt(spreads[days - 1]) * rng.standard_normal()
    for t in range(days - 2, -1, -1):
        share = spreads[t] / (phi**2 * spreads[t] + step)
        own = h[t] * (1 - phi**2 * share) + math.sqrt(share * step) * rng.standard_normal()
        h[t] = own + phi * share * h[t + 1]


@kernel
def shift_location(
    values: Floats,
    priors: Priors,
    centred: Floats,
    labels: Integers,
    zero_label: int,
    h: Floats,
    rng: np.random.Generator,
) -> None:
    """Raise the path and lower the mixture by the same amount, which leaves their sum as it is.

    The path's prior and the days of the zero component make the amount normal, and the prior of
    mu0 accepts it or not. The atoms must be drawn afresh afterwards.
    """
    phi = values[PHI]
    step = values[SIGMA] ** 2
    precision = (1 - phi**2 + (len(h) - 1) * (1 - phi) ** 2) / step
    pull = -(1 - phi**2) * h[0]
    for t in range(1, len(h)):
        pull -= (1 - phi) * (h[t] - phi * h[t - 1])
    pull /= step
    for t in range(len(h)):
        if labels[t] == zero_label:
            precision = precision + 1
            pull = pull + centred[t] - h[t]
    shift = pull / precision + rng.standard_normal() / math.sqrt(precision)
    mu0 = np.int64(MU0)
    odds = log_prior(priors, values, mu0, values[MU0] - shift)
    odds -= log_prior(priors, values, mu0, values[MU0])
    if math.log(rng.random()) < odds:
        values[MU0] -= shift
        for t in range(len(h)):
            h[t] += shift
