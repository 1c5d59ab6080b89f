"""The generalised error family: k(x) = exp(-|x|**shape)."""

import math
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import gammaincc, gammainccinv, gammaln

from .._numba.compiled import Routine, summing_kernel
from .._numba.elementary import digamma, exp, log
from ..arrays import Floats, Vector
from ..parameters import Declare
from .family import Family


@Routine
@summing_kernel
def _kernel(
    x: Vector, shape: Vector, smoothing: float, value: Vector, slope: Vector, bar: Vector
) -> float:
    # No shape means Laplace's. Above a shape of 1 there is no cusp to smooth.
    power, total = shape[0] if len(shape) else 1.0, 0.0
    floor = 1e-200 + (smoothing**2 if power < 1 else 0.0)
    for t in range(len(x)):
        logarithm = log(abs(x[t]))
        raised = exp(power * logarithm) if x[t] else 0.0
        value[t], slope[t] = -raised, -power * raised * x[t] / max(x[t] * x[t], floor)
        total += raised * logarithm
    if len(shape):
        bar[0] -= total
    return 0.0


@Routine
@summing_kernel
def _moment(power: float, shape: Vector, gradient: Vector) -> float:
    if not len(shape):
        return math.lgamma(power + 1)
    a = (power + 1) / shape[0]
    gradient[0] = -(a * digamma(a) + 1) / shape[0]
    return math.lgamma(a) - math.log(shape[0])


class GeneralisedError(Family):
    """GED errors: normal at a shape of 2, Laplace at 1."""

    names: tuple[str, ...] = ("shape",)
    kernel, moment = _kernel, _moment

    def define(self, prior: Declare) -> list[Any]:
        # Exact zeros reward a shape near zero without limit.
        bounds = {"lower": 0.1, "default_lower": 0.4}
        return [prior("shape", pm.LogNormal, math.log(1.4), 0.5, start=1.4, **bounds)]

    def _power(self, shape: tuple[Any, ...]) -> Any:
        return shape[0] if shape else 1.0

    def log_kernel(self, x: Floats, *shape: Any) -> Floats:
        return -(x ** self._power(shape))

    def log_moment(self, power: float, *shape: Any) -> Floats:
        return gammaln((power + 1) / self._power(shape)) - np.log(self._power(shape))

    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        return gammaincc((power + 1) / self._power(shape), x ** self._power(shape))

    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        return gammainccinv(1 / self._power(shape), share) ** (1 / self._power(shape))

    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return rng.standard_gamma(1 / self._power(shape), size) ** (1 / self._power(shape))


class Laplace(GeneralisedError):
    """The margin of the joint Laplace law: a GED of shape 1."""

    names = ()

    def define(self, prior: Declare) -> list[Any]:
        return []
