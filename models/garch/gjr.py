"""GARCH, and its asymmetric form of Glosten, Jagannathan and Runkle."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._numba.compiled import integer_at, integers_at, vector_at
from ..arrays import Floats, Integers
from ..errors.kernels import half_moments
from ..kernels.posterior import bounds_routine
from ..parameters import Parameter
from ..priors import Prior
from . import power_recursion
from .base import Recursion
from .power import OMEGA_SHARE, OMEGA_SPREAD, PowerModel
from .power_recursion import ABOVE, BELOW, DELTA, LAGS, OMEGA
from .series import EXTRA, GAPS, LAW, LAW_SIZE, STATIONARY, P, Q, coefficients_routine


@coefficients_routine
def _coefficients(values: Floats, settings: Integers, c: Floats, jacobian: Floats) -> float:
    size, p, q = integer_at(settings, LAW_SIZE), integer_at(settings, P), integer_at(settings, Q)
    gammas = p if vector_at(settings, EXTRA)[0] else 0
    c[OMEGA], jacobian[-1, OMEGA], c[DELTA] = values[-1], 1.0, 2.0
    for i in range(p):
        c[LAGS + i] = c[LAGS + p + i] = values[size + i]
        jacobian[size + i, LAGS + i] = jacobian[size + i, LAGS + p + i] = 1.0
    for i in range(gammas):
        c[LAGS + p + i] += values[size + p + i]
        jacobian[size + p + i, LAGS + p + i] = 1.0
    for j in range(q):
        c[LAGS + 2 * p + j] = values[size + p + gammas + j]
        jacobian[size + p + gammas + j, LAGS + 2 * p + j] = 1.0
    if integer_at(settings, GAPS):
        below = half_moments(integers_at(settings, LAW), values[:size], 2.0, False)[0]
        c[BELOW], c[ABOVE] = below[-1], 1 - below[-1]
        for j in range(size):
            jacobian[j, BELOW], jacobian[j, ABOVE] = below[j], -below[j]
    return 0.0


@bounds_routine
def _bounds(entry: int, given: Floats, settings: Integers, limits: Floats) -> float:
    """Each weight may take what those before it leave of 1. `given` ends with the parameter."""
    size, p, q = integer_at(settings, LAW_SIZE), integer_at(settings, P), integer_at(settings, Q)
    gamma_at = size + p
    beta_at = gamma_at + (p if vector_at(settings, EXTRA)[0] else 0)
    at = len(given) - (q if len(given) > beta_at else p) + entry
    if gamma_at <= at < beta_at:
        limits[0, 0], limits[0, 1 + size + entry] = -given[size + entry], -1.0
    if not integer_at(settings, STATIONARY) and at < beta_at:
        return 0.0

    first = size if integer_at(settings, STATIONARY) else beta_at
    below = np.ones(size + 2)  # E[z²; z < 0], by which gamma counts
    if first == size and at >= gamma_at and beta_at > gamma_at:
        below = half_moments(integers_at(settings, LAW), given[:size], 2.0, False)[0]
    own = below[-1] if gamma_at <= at < beta_at else 1.0
    room, gammas = 1.0, 0.0
    for j in range(first, at):
        weight = below[-1] if gamma_at <= j < beta_at else 1.0
        room -= weight * given[j]
        gammas += given[j] if gamma_at <= j < beta_at else 0.0
        limits[1, 1 + j] = -weight / own
    limits[1, 0] = room / own
    for j in range(size):
        limits[1, 1 + j] = (
            -(gammas + (room / own if gamma_at <= at < beta_at else 0.0)) * below[j] / own
        )
    return 0.0


@dataclass(frozen=True, repr=False)
class GARCH(PowerModel):
    """Bollerslev's GARCH: ``s²[t] = omega + sum(alpha * e²) + sum(beta * s²)``.

    Parameters
    ----------
    p, q
        How many past shocks (1 to 5) and past variances (0 to 5) enter.
    errors
        "t", "normal", "skewt", "ged", "skewged", "gat" or "laplace".
    mean
        "constant", "zero" or `ARMA`. Regressors are given to `fit`.
    stationary
        Whether to keep the persistence below 1.
    priors
        PyMC distributions by parameter name, in place of those of `describe_priors`.
    """

    recursion = Recursion(_coefficients, power_recursion.run, power_recursion.pullback)
    asymmetric: ClassVar[bool] = False

    def extra_settings(self) -> list[float]:
        return [self.asymmetric]

    def variance_parameters(self, scale: float) -> list[Parameter]:
        parameters = [self.alpha(self.bounds(_bounds, "alpha"))]
        if self.asymmetric:
            bounds, start = self.bounds(_bounds, "alpha", "gamma"), np.zeros(self.p)
            prior = self.shock_prior(room=2)  # on alpha + gamma, the weight of a fall
            parameters.append(Parameter("gamma", prior, start, ("lag",), bounds=bounds, unit=0.1))
        parameters.append(self.beta(self.bounds(_bounds, *(p.name for p in parameters), "beta")))
        typical = OMEGA_SHARE * scale**2
        prior = Prior("Normal", (math.log(typical), OMEGA_SPREAD), power=0)
        return [*parameters, Parameter("omega", prior, typical, lower=0, unit=typical)]


@dataclass(frozen=True, repr=False)
class GJR(GARCH):
    """GARCH in which a fall weighs ``alpha + gamma`` and a rise `alpha`.

    `gamma` may be negative, down to ``-alpha``. The options are those of `GARCH`.
    """

    asymmetric = True
