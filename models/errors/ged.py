"""The generalised error family: k(x) = exp(-|x|**shape)."""

import math
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import gammaincc, gammainccinv

from .._pymc.graphs import backend
from ..arrays import Floats
from ..parameters import Declare
from .family import Family, log_gamma, raised


class GeneralisedError(Family):
    """GED errors: normal at a shape of 2, Laplace at 1."""

    names: tuple[str, ...] = ("shape",)

    def priors(self, prior: Declare) -> list[Any]:
        # Exact zeros reward a shape near zero without limit.
        bounds = {"lower": 0.1, "default_lower": 0.4}
        return [prior("shape", pm.LogNormal, math.log(1.4), 0.5, start=1.4, **bounds)]

    def _power(self, shape: tuple[Any, ...]) -> Any:
        return shape[0] if shape else 1.0

    def has_cusp(self, *shape: Any) -> Any:
        return self._power(shape) < 1

    def log_kernel(self, x: Any, *shape: Any) -> Any:
        return -raised(x, shape[0]) if shape else -x

    def log_moment(self, power: Any, *shape: Any) -> Any:
        exponent = self._power(shape)
        return log_gamma((power + 1) / exponent) - backend(exponent).log(exponent)

    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        return gammaincc((power + 1) / self._power(shape), x ** self._power(shape))

    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        return gammainccinv(1 / self._power(shape), share) ** (1 / self._power(shape))

    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return rng.standard_gamma(1 / self._power(shape), size) ** (1 / self._power(shape))


class Laplace(GeneralisedError):
    """The margin of the joint Laplace law: a GED of shape 1."""

    names = ()

    def priors(self, prior: Declare) -> list[Any]:
        return []
