"""The normal inverse Gaussian law at mean 0 and variance 1.

``z = skew * sqrt(shape) * (W - 1) + sqrt(W * (1 - skew²)) * N(0, 1)``, where W is inverse Gaussian
with mean 1 and variance 1 / shape. The skew is part of the mixture, so this is no `Family`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from .._numba.bessel import SMALLEST
from .._pymc.graphs import backend, stack
from ..arrays import Floats
from ..parameters import Declare
from . import nig_kernels
from .nig_scores import nig_scores

_MOST_SKEW = 0.99  # at 1 the normal part vanishes


@dataclass(frozen=True, eq=False)
class NigErrors:
    """The law as a likelihood uses it. `StandardErrors` describes the methods."""

    values: list[Any]

    def logp(self, residuals: Any, variance: Any, seen: Any, smoothing: Any) -> Any:
        return nig_kernels.log_density(residuals, variance, stack(self.values), seen)

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        halves = nig_kernels.half_moments(stack(self.values), power)
        if any(getattr(x, "ndim", 0) for x in (power, *self.values)):
            return halves[0], halves[1]
        return halves[0][0], halves[1][0]

    def scores(self, z: Any) -> Any:
        return nig_scores(z, stack(self.values), backend(z, *self.values) is not np)[0]


@dataclass(frozen=True, eq=False)
class Nig:
    """The distribution functions. Arguments broadcast against the parameters."""

    shape: Floats
    skew: Floats

    def _each(self, function: Callable[..., Floats], x: Any) -> Floats:
        arrays = np.broadcast_arrays(x, self.shape, self.skew)
        out = function(*(np.array(each, float, order="C").ravel() for each in arrays))
        return out.reshape(out.shape[:-1] + arrays[0].shape)

    def lower_tails(self, z: Any) -> Floats:
        """P(Z ≤ z), E[Z; Z ≤ z] and E[W - 1; Z ≤ z], along a new first axis."""
        return self._each(nig_kernels.lower_tails, z)

    def excess_mixing(self, z: Any) -> Floats:
        """E[W - 1 | Z = z]."""
        return self._each(nig_kernels.at_points, z)[1]

    def logpdf(self, z: Any) -> Floats:
        return self._each(nig_kernels.at_points, z)[0]

    def cdf(self, z: Any) -> Floats:
        return self.lower_tails(z)[0]

    def quantile(self, p: Floats) -> Floats:
        return self._each(nig_kernels.quantiles, p)

    def partial_mean(self, z: Any) -> Floats:
        return self.lower_tails(z)[1]

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        mixing = rng.wald(1.0, self.shape, size)
        noise = np.sqrt(mixing * (1 - self.skew**2)) * rng.standard_normal(size)
        return self.skew * np.sqrt(self.shape) * (mixing - 1) + noise


class NormalInverseGaussian:
    """A smaller shape gives heavier tails, and a negative skew a longer left one."""

    names = ("shape", "skew")

    def define(self, prior: Declare, **skew_options: Any) -> NigErrors:
        """Declare the parameters. A joint law gives the dims of its skews."""
        shape = prior("shape", pm.LogNormal, math.log(2), 1.2, lower=SMALLEST, start=2)
        bounds = {"lower": -_MOST_SKEW, "upper": _MOST_SKEW}
        skew = prior("skew", pm.Normal, 0, 0.3, start=0, **bounds, **skew_options)
        return NigErrors([shape, skew])

    def at(self, values: dict[str, Floats]) -> Nig:
        """The distribution functions at these values."""
        return Nig(**values)
