"""The asymmetric power ARCH of Ding, Granger and Engle."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...data.errors import InputError
from .._numba.compiled import Table, inlined, integer_at, integers_at, vector_at
from ..arrays import Floats, Integers
from ..errors.kernels import half_moments
from ..kernels.posterior import bounds_routine
from ..parameters import Bounds, Parameter
from ..priors import Prior
from . import power_recursion
from .base import Recursion
from .power import OMEGA_SHARE, OMEGA_SPREAD, PowerModel
from .power_recursion import ABOVE, BELOW, DELTA, LAGS, OMEGA
from .series import EXTRA, GAPS, LAW, LAW_SIZE, STATIONARY, P, Q, coefficients_routine

_DELTA_RANGE = (0.1, 4.0)
_OMEGA_ROOM = 100.0  # times scale**delta: a bound that only lets the prior follow delta


@inlined
def _delta(values: Floats, settings: Integers) -> tuple[float, int, int]:
    """delta, whether it is free, and where gamma starts."""
    fixed, size = vector_at(settings, EXTRA)[0], integer_at(settings, LAW_SIZE)
    return (fixed, 0, size) if fixed else (values[size], 1, size + 1)


@inlined
def _tilt(gamma: float, delta: float, sign: float) -> tuple[float, float, float]:
    """(1 + sign * gamma)**delta, and its slopes in gamma and delta."""
    base = 1 + sign * gamma
    if base <= 0:
        return 0.0, 0.0, 0.0
    value = base**delta
    return value, sign * delta * value / base, value * math.log(base)


@coefficients_routine
def _coefficients(values: Floats, settings: Integers, c: Floats, jacobian: Floats) -> float:
    size, p, q = integer_at(settings, LAW_SIZE), integer_at(settings, P), integer_at(settings, Q)
    delta, free, at = _delta(values, settings)
    c[OMEGA], jacobian[-1, OMEGA], c[DELTA] = values[-1], 1.0, delta
    jacobian[size, DELTA] = free
    for k in range(2 * p):
        i, alpha = k % p, values[at + p + k % p]
        tilt, by_gamma, by_delta = _tilt(values[at + i], delta, -1.0 if k < p else 1.0)
        c[LAGS + k], jacobian[at + p + i, LAGS + k] = alpha * tilt, tilt
        jacobian[at + i, LAGS + k] = alpha * by_gamma
        jacobian[size, LAGS + k] += free * alpha * by_delta
    for j in range(q):
        c[LAGS + 2 * p + j] = values[at + 2 * p + j]
        jacobian[at + 2 * p + j, LAGS + 2 * p + j] = 1.0
    c[ABOVE] = 1.0  # not zero, so that the pullback finds the slope in delta
    if integer_at(settings, GAPS):
        moments = half_moments(integers_at(settings, LAW), values[:size], delta, free == 1)
        c[BELOW], c[ABOVE] = moments[0, -1], moments[1, -1]
        for j in range(at):
            jacobian[j, BELOW], jacobian[j, ABOVE] = moments[0, j], moments[1, j]
    return 0.0


@bounds_routine
def _bounds(entry: int, given: Floats, settings: Integers, limits: Floats) -> float:
    """Each weight may take what those before it leave of 1. `given` ends with alpha or beta."""
    size, p = integer_at(settings, LAW_SIZE), integer_at(settings, P)
    delta, free, at = _delta(given, settings)
    is_beta, upper = len(given) > at + 2 * p, limits[1]
    if is_beta:
        for j in range(entry):
            upper[0] -= given[at + 2 * p + j]
            upper[1 + at + 2 * p + j] = -1.0
    if not integer_at(settings, STATIONARY):
        return 0.0

    moments = half_moments(integers_at(settings, LAW), given[:size], delta, free == 1)
    upper[0] = upper[0] if is_beta else 1.0
    for i in range(p if is_beta else entry + 1):
        down, up = _tilt(given[at + i], delta, 1.0), _tilt(given[at + i], delta, -1.0)
        weight = down[0] * moments[0, -1] + up[0] * moments[1, -1]  # E(|z| - gamma z)**delta
        own = not is_beta and i == entry
        alpha = upper[0] / weight if own else given[at + p + i]
        for j in range(at):
            upper[1 + j] -= alpha * (down[0] * moments[0, j] + up[0] * moments[1, j])
        upper[1 + size] -= free * alpha * (down[2] * moments[0, -1] + up[2] * moments[1, -1])
        upper[1 + at + i] -= alpha * (down[1] * moments[0, -1] + up[1] * moments[1, -1])
        if own:
            for j in range(len(upper)):
                upper[j] /= weight
        else:
            upper[0] -= alpha * weight
            upper[1 + at + p + i] = -weight
    return 0.0


@bounds_routine
def _omega_bounds(entry: int, given: Floats, table: Integers, limits: Floats) -> float:
    scale, fixed = vector_at(table, 0)
    limits[1, 0] = _OMEGA_ROOM * scale ** (fixed if fixed else given[0])
    if not fixed:
        limits[1, 1] = limits[1, 0] * math.log(scale)
    return 0.0


@dataclass(frozen=True, repr=False)
class APARCH(PowerModel):
    """``s**delta = omega + sum(alpha * (|e| - gamma * e)**delta) + sum(beta * s**delta)``.

    The options are those of `GARCH`, and:

    Parameters
    ----------
    delta
        A value from 0.1 to 4 at which to hold the power. 1 gives Zakoian's TGARCH.
    """

    delta: float | None = field(default=None, kw_only=True)

    recursion = Recursion(_coefficients, power_recursion.run, power_recursion.pullback)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delta is not None:
            lowest, highest = _DELTA_RANGE
            if not np.isreal(self.delta) or not lowest <= self.delta <= highest:
                raise InputError(f"delta must be from {lowest} to {highest}, not {self.delta!r}.")
            object.__setattr__(self, "delta", float(self.delta))

    def extra_settings(self) -> list[float]:
        return [self.delta or 0.0]

    def variance_parameters(self, scale: float) -> list[Parameter]:
        prior = Prior("Normal", (math.log(1.5), 0.4), power=0)
        power = [] if self.delta else [Parameter("delta", prior, 1.5, (), *_DELTA_RANGE)]
        given = tuple(p.name for p in power)
        share = math.log(OMEGA_SHARE / _OMEGA_ROOM)
        uniform = Prior("Beta", (1, 1), shift=-1, scale=2)
        return [
            *power,
            Parameter("gamma", uniform, np.zeros(self.p), ("lag",), -1, 1),
            self.alpha(self.bounds(_bounds, *given, "gamma", "alpha")),
            self.beta(self.bounds(_bounds, *given, "gamma", "alpha", "beta")),
            Parameter(
                "omega",
                Prior("Normal", (share, OMEGA_SPREAD), power=0, relative=True),
                OMEGA_SHARE * scale ** (self.delta or 1.5),
                lower=0,
                bounds=Bounds(_omega_bounds, Table(np.array([scale, self.delta or 0.0])), given),
            ),
        ]
