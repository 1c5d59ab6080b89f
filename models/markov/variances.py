"""The variance parameters of a Markov-switching model: their priors, floor and order."""

import math

import numpy as np

from .._numba.compiled import Table, vector_at
from ..arrays import Floats, Integers
from ..garch.power import OMEGA_SHARE, OMEGA_SPREAD
from ..kernels.posterior import bounds_routine
from ..observations import Observations
from ..parameters import Bounds, Parameter
from ..priors import Prior

_FLOOR, _VARIANCE, _ORDERED = range(3)


@bounds_routine
def _sigma_bounds(entry: int, given: Floats, table: Integers, limits: Floats) -> float:
    settings = vector_at(table, 0)
    limits[0, 0] = settings[_FLOOR]
    if entry and settings[_ORDERED]:
        limits[0, 0], limits[0, entry] = given[entry - 1], 1.0
    return 0.0


@bounds_routine
def _beta_bounds(entry: int, given: Floats, table: Integers, limits: Floats) -> float:
    limits[1, 0], limits[1, 1 + entry] = 1 - given[entry], -1.0
    return 0.0


@bounds_routine
def _omega_bounds(entry: int, given: Floats, table: Integers, limits: Floats) -> float:
    """Keep omega / (1 - beta) above the floor, and the mean variance above the last regime's."""
    settings, regimes = vector_at(table, 0), len(given) // 3
    alpha, beta, omega = entry, regimes + entry, 2 * regimes + entry
    floor, variance, decay = settings[_FLOOR] ** 2, settings[_VARIANCE], 1 - given[beta]
    limits[0, 0], limits[0, 1 + beta] = floor * decay, -floor
    if entry and settings[_ORDERED]:
        level = (given[omega - 1] + given[alpha - 1] * variance) / (1 - given[beta - 1])
        least, ratio = level * decay - given[alpha] * variance, decay / (1 - given[beta - 1])
        if least > limits[0, 0]:
            limits[0, 0], limits[0, 1 + alpha], limits[0, 1 + beta] = least, -variance, -level
            limits[0, alpha], limits[0, beta] = ratio * variance, ratio * level
            limits[0, omega] = ratio
    return 0.0


def volatility_floor(sample: Observations) -> float:
    """The least standard deviation of a regime, which could otherwise collapse onto exact zeros.

    It rises with their number, from a sixtieth of the median size of the other returns to a half.
    """
    sizes = np.abs(sample.values[: sample.fitted, 0])
    if not (sizes > 0).any():
        return 0.0
    zeros = np.count_nonzero(sizes == 0)
    return float(np.median(sizes[sizes > 0]) / 2 * math.sqrt((zeros + 0.01) / (zeros + 10)))


def variance_parameters(
    sample: Observations, regimes: int, *, garch: bool, stationary: bool, ordered: bool
) -> list[Parameter]:
    """Either sigma, or alpha, beta and omega. Given values are held to no floor and no order."""
    scale, dims, each = sample.scale[0], ("regime",), np.ones(regimes)
    table = Table(np.array([volatility_floor(sample), scale**2, ordered], dtype=float))
    rising = np.geomspace(0.6, 1.6, regimes)
    if not garch:
        prior = Prior("Normal", (math.log(scale), 0.75), power=0)
        bounds = Bounds(_sigma_bounds, table, ("sigma",))
        return [Parameter("sigma", prior, scale * rising, dims, 0, bounds=bounds, unit=scale)]
    meaning = "alpha + beta stays below 1 in each regime (stationary=False lifts that)"
    room = Bounds(_beta_bounds, Table(), ("alpha",), meaning) if stationary else None
    shock = Prior("Beta", (1, 3)) if stationary else Prior("Gamma", (1, 4))
    typical = OMEGA_SHARE * scale**2
    prior = Prior("Normal", (math.log(typical), OMEGA_SPREAD), power=0)
    bounds = Bounds(_omega_bounds, table, ("alpha", "beta", "omega"))
    return [
        Parameter("alpha", shock, 0.08 * each, dims, 0, 1 if stationary else np.inf, unit=0.1),
        Parameter("beta", Prior("Beta", (3, 1), relative=True), 0.85 * each, dims, 0, 1, room),
        Parameter("omega", prior, typical * rising**2, dims, 0, bounds=bounds, unit=typical),
    ]
