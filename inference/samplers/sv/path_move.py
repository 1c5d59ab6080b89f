"""A Hamiltonian move of phi, sigma and the whole path, with the labels summed out.

A day's label holds its h within a narrow cluster, so that sigma needs fifty sweeps to forget its
past. This move treats the mixture as `hamiltonian` treats normal errors: it takes about a quarter
turn in the coordinates of `rescaling`. It steers by a table of the errors' density, and is accepted
on the density itself, so it is exact.

A point x holds atanh phi and log sigma, whitened, and then the standardised path.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models._numba.compiled import Routine, call, kernel, summing_kernel
from ....models._numba.elementary import dot
from ....models.arrays import Floats, Matrix, Vector
from ....models.sv.density import Dynamics
from ..hamiltonian import integrate
from .gibbs_path import PHI, SIGMA, SIGMA_Z2, Priors, W
from .mixture_density import log_likelihood, look_up, tabulate
from .rescaling import CURVATURE, LINEAR, H, from_path, to_path, to_path_gradient

_MOST_STEPS = 12
_LARGEST_STEP = 0.7
_TARGET_ACCEPT = 0.85


class Guess(NamedTuple):
    """Where the posterior is thought to lie. It chooses coordinates, and must not follow the state.

    atanh phi and log sigma have about the mean `centre`, and the Cholesky factor `root`. h plus the
    mixture's mean lies about `deviation` from `path`.
    """

    centre: Vector
    root: Matrix
    path: Vector
    deviation: float


class Target(NamedTuple):
    """The posterior of a point. `values` and `h` are filled with those of the latest one.

    `slopes` tabulates the slope in h of a day's log density, which lies at
    ``places - h / width``. `seen` is 0 at a gap, and otherwise 1.
    """

    guess: Guess
    sites: Matrix
    slopes: Vector
    places: Vector
    width: float
    seen: Vector
    priors: Priors
    values: Vector
    h: Vector


@summing_kernel
def _path_prior(phi: float, sigma: float, h: Floats, h_bar: Floats) -> tuple[float, float, float]:
    """The log prior of h, and its slopes in phi and sigma. That in h is added to `h_bar`."""
    first = 1 - phi**2
    precision = 1 / sigma**2
    later = h[1:]
    later_bar = h_bar[1:]
    squares = first * h[0] ** 2
    products = phi * h[0] ** 2
    h_bar[0] -= first * h[0] * precision
    for t in range(len(later)):
        shock = later[t] - phi * h[t]
        squares += shock * shock
        products += shock * h[t]
        later_bar[t] -= shock * precision
    for t in range(len(later)):
        h_bar[t] += phi * (later[t] - phi * h[t]) * precision
    value = 0.5 * (math.log(first) - squares * precision) - len(h) * math.log(sigma)
    return value, products * precision - phi / first, (squares * precision - len(h)) / sigma


@Routine
@kernel
def steer_path(x: Vector, target: Target, slope: Vector) -> float:
    """Give the log prior of a point, and fill in nearly the gradient of its log posterior."""
    (centre, root, _, _), sites, slopes, places, width, seen, priors, values, h = target
    phi = math.tanh(centre[0] + root[0, 0] * x[0])
    sigma = math.exp(centre[1] + root[1, 0] * x[0] + root[1, 1] * x[1])
    if not (abs(phi) < 1 and 0 < sigma < math.inf):
        return -math.inf
    values[PHI], values[SIGMA], dynamics = phi, sigma, Dynamics(0.0, phi, sigma, math.inf, 0.0)
    work, total = to_path(dynamics, x[2:], sites, seen)
    h_bar = np.empty(len(h))
    prior_slopes = np.empty(len(values))
    stretch = 1 / width
    for t in range(len(h)):
        h[t] = work[H, t]
        h_bar[t] = seen[t] * look_up(slopes, places[t] - stretch * work[H, t])
    value, phi_bar, sigma_bar = _path_prior(phi, sigma, h, h_bar)
    bar, u_bar = to_path_gradient(dynamics, x[2:], sites, seen, work, h_bar)
    total += value + call(priors.address, (values, priors.arrays, prior_slopes))
    phi_bar = (phi_bar + bar.phi + prior_slopes[PHI]) * (1 - phi**2) - 2 * phi
    sigma_bar = (sigma_bar + bar.sigma + prior_slopes[SIGMA]) * sigma + 1
    slope[0], slope[1] = root[0, 0] * phi_bar + root[1, 0] * sigma_bar, root[1, 1] * sigma_bar
    for t in range(len(h)):
        slope[2 + t] = u_bar[t]
    return total + math.log((1 - phi**2) * sigma)


@kernel
def _fit_sites(slopes: Floats, places: Floats, width: float, h: Floats, deviation: float) -> Floats:
    """For each day, the line that fits the slope of its log density best around this h."""
    means = np.zeros(len(slopes))
    tilts = np.zeros(len(slopes))
    reach = deviation / width
    for node, weight in ((-math.sqrt(3), 1 / 6), (0.0, 2 / 3), (math.sqrt(3), 1 / 6)):  # Hermite's
        for k in range(len(slopes)):
            value = weight * look_up(slopes, k + node * reach)
            means[k] += value
            tilts[k] += value * node / deviation
    sites = np.zeros((4, len(h)))
    for t in range(len(h)):
        place = places[t] - h[t] / width
        if not math.isnan(place):
            sites[CURVATURE, t] = max(look_up(tilts, place), 0.0)
            sites[LINEAR, t] = look_up(means, place) + sites[CURVATURE, t] * h[t]
    return sites


@kernel
def move_path(
    density: int,
    y: Floats,
    fit: float,
    log_offset: float,
    kappa: float,
    priors: Priors,
    values: Floats,
    mixture: Floats,
    h: Floats,
    guess: Guess,
    step: float,
    rng: np.random.Generator,
) -> float:
    """Move phi, sigma and h, and give the acceptance rate.

    `fit` is their present `log_likelihood`, and `density` the address of `steer_path`.
    """
    days = len(y)
    (centre, root, path, deviation) = guess
    within = math.sqrt(kappa * values[SIGMA_Z2])
    level = dot(mixture[0], mixture[1])
    table, low, width = tabulate(y, log_offset, values[W], within, mixture)
    slopes = np.empty(len(table) - 1)
    places = np.empty(days)
    seen = np.empty(days)
    for k in range(len(slopes)):  # each lies halfway between two entries
        slopes[k] = (table[k] - table[k + 1]) / width
    new_values = values.copy()
    new_h = np.empty(days)
    for t in range(days):
        places[t], seen[t] = (y[t] - low) / width - 0.5, not math.isnan(y[t])
        new_h[t] = path[t] - level
    sites = _fit_sites(slopes, places, width, new_h, deviation)
    target = Target(guess, sites, slopes, places, width, seen, priors, new_values, new_h)

    x = np.empty(days + 2)
    slope = np.empty(days + 2)
    momentum = np.empty(days + 2)
    x[0] = (math.atanh(values[PHI]) - centre[0]) / root[0, 0]
    x[1] = (math.log(values[SIGMA]) - centre[1] - root[1, 0] * x[0]) / root[1, 1]
    u = from_path(Dynamics(0.0, values[PHI], values[SIGMA], math.inf, 0.0), h, sites, seen)
    for t in range(days):
        x[2 + t] = u[t]
    for i in range(len(x)):
        momentum[i] = rng.standard_normal()
    time = 1.4 + 0.7 * rng.random()  # random, so that no direction resonates
    steps = math.ceil(min(time / step, _MOST_STEPS))
    odds = dot(momentum, momentum) / 2 - call(density, (x, target, slope)) - fit
    odds += integrate(density, target, x, momentum, slope, steps, min(time / steps, step), True)
    if not math.isfinite(odds):
        return 0.0
    errors = np.empty(days)
    count = 0
    for t in range(days):
        errors[count], count = y[t] - new_h[t], count + int(seen[t])
    odds += log_likelihood(errors[:count], log_offset, kappa, values, mixture)
    odds -= dot(momentum, momentum) / 2
    chance = math.exp(min(odds, 0.0)) if math.isfinite(odds) else 0.0
    if rng.random() < chance:
        values[PHI], values[SIGMA] = new_values[PHI], new_values[SIGMA]
        for t in range(days):
            h[t] = new_h[t]
    return chance


class PathTuning:
    """The `guess` and the `step` of the move, learnt from a chain while it warms up."""

    def __init__(self, values: Floats, mixture: Floats, h: Floats) -> None:
        point, path = self._coordinates(values, mixture, h)
        self._covariance = np.eye(2) * min(40 / len(h), 0.2)
        self.step = 0.3
        self.guess = Guess(point, np.linalg.cholesky(self._covariance), path, 0.5)

    @staticmethod
    def _coordinates(values: Floats, mixture: Floats, h: Floats) -> tuple[Floats, Floats]:
        point = np.array([np.arctanh(values[PHI]), np.log(values[SIGMA])])
        return point, h + mixture[0] @ mixture[1]

    def learn(self, values: Floats, mixture: Floats, h: Floats, chance: float, done: int) -> None:
        """Take in the state after so many moves, and the last one's acceptance rate."""
        point, path = self._coordinates(values, mixture, h)
        old = self.guess
        gain = 3 / (done + 12)  # which forgets the start quickly
        point = point - old.centre
        path = path - old.path
        # A rare trip of phi towards 1 would widen the guess until steps elsewhere are unstable.
        distance = np.linalg.norm(np.linalg.solve(old.root, point))
        point *= 2.5 / max(distance, 2.5)
        self._covariance += gain * ((1 - gain) * np.outer(point, point) - self._covariance)
        root = np.linalg.cholesky(self._covariance + 1e-12 * np.eye(2))
        deviation = float(old.deviation + gain * (np.sqrt(np.mean(path**2)) - old.deviation))
        self.guess = Guess(old.centre + gain * point, root, old.path + gain * path, deviation)
        change = math.exp((chance - _TARGET_ACCEPT) / (done + 10) ** 0.6)
        self.step = min(self.step * change, _LARGEST_STEP)
