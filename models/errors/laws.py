"""The error laws by name, and their distribution functions at given parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from .._pymc.graphs import backend, stack
from ..arrays import Floats, Integers
from ..catalog import ERROR_FAMILIES, imported
from ..parameters import Declare
from .family import Family
from .kernels import Routines, half_moments, log_density
from .scores import error_scores


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """An error law as a likelihood uses it. Its parameters are PyMC variables or arrays."""

    routines: Routines
    values: list[Any]

    def logp(self, residuals: Any, variance: Any, seen: Any, smoothing: Any) -> Any:
        """The log density of residuals with these variances, by row and day."""
        return log_density(residuals, variance, stack(self.values), self.routines, seen, smoothing)

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        """E[|z|**power; z < 0] and E[|z|**power; z > 0]."""
        if isinstance(power, float) and power == 2 and not self.routines.skewed:
            return np.float64(0.5), np.float64(0.5)
        below, above = half_moments(stack(self.values), power, self.routines)
        by_row = any(getattr(x, "ndim", 0) for x in (power, *self.values))
        return (below, above) if by_row else (below[0], above[0])

    def scores(self, z: Any) -> Any:
        """The normal scores of errors by day and series."""
        symbolic = backend(z, *self.values) is not np
        return error_scores(z, stack(self.values), self.routines, symbolic)[0]


@dataclass(frozen=True)
class ErrorLaw:
    """A symmetric family, perhaps skewed as by Fernández and Steel, at mean 0 and variance 1."""

    family: Family
    skewed: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self.family.names + ("skew",) * self.skewed

    def define(self, prior: Declare) -> StandardErrors:
        """Declare the family's parameters, and the skew: below 1, the left tail is the longer."""
        values = self.family.define(prior)
        if self.skewed:
            values.append(prior("skew", pm.LogNormal, 0, 0.3, lower=0, start=1))
        routines: Any = self.family.kernel, self.family.moment, int(self.skewed)
        return StandardErrors(Routines(*routines), values)


ERROR_LAWS = {
    name: ErrorLaw(imported(f"errors.{family}")(), skewed)
    for name, (family, skewed) in ERROR_FAMILIES.items()
}


class Errors:
    """An error law at the values of its parameters: numbers, or one for each draw.

    Arguments broadcast against those values. Other entries of `values` are ignored.
    """

    def __init__(self, name: str, values: Mapping[str, Any] | None = None) -> None:
        law = ERROR_LAWS[name]
        self.name, self._family = name, law.family
        self.values = {key: np.asarray((values or {})[key], dtype=float) for key in law.names}
        self._shape = [value for key, value in self.values.items() if key != "skew"]
        self._xi = xi = self.values.get("skew", np.ones(()))
        log_mass, first, second = (self._family.log_moment(k, *self._shape) for k in range(3))
        self._size = np.exp(first - log_mass)  # E|x|
        self._m = self._size * (xi - 1 / xi)
        self._s = np.sqrt(np.exp(second - log_mass) * (xi**2 - 1 + xi**-2) - self._m**2)
        self._log_constant = np.log(self._s / (xi + 1 / xi)) - log_mass
        self._below = 1 / (1 + xi**2)  # P(y < 0)
        self._quantiles: dict[float, Floats] = {}

    def take(self, draws: Integers | int) -> "Errors":
        """The law under some of the draws."""
        return Errors(self.name, {k: v[draws] if v.ndim else v for k, v in self.values.items()})

    def _side_and_distance(self, z: Any) -> tuple[Any, Floats]:
        y = self._m + self._s * z
        return y < 0, np.where(y < 0, -y * self._xi, y / self._xi)

    def logpdf(self, z: Any) -> Floats:
        """The log density."""
        distance = self._side_and_distance(z)[1]
        return self._log_constant + self._family.log_kernel(distance, *self._shape)

    def cdf(self, z: Any) -> Floats:
        """P(Z ≤ z)."""
        left, distance = self._side_and_distance(z)
        tail = self._family.tail(distance, 0, *self._shape)
        return np.where(left, self._below * tail, 1 - (1 - self._below) * tail)

    def quantile(self, p: Any) -> Floats:
        """The inverse of `cdf`."""
        if not isinstance(p, float):
            return self._quantile(np.asarray(p))
        if p not in self._quantiles:  # each day of a backtest asks for the same few
            self._quantiles[p] = self._quantile(np.asarray(p))
        return self._quantiles[p]

    def _quantile(self, p: Floats) -> Floats:
        left = p < self._below
        share = np.where(left, p / self._below, (1 - p) / (1 - self._below))
        distance = self._family.tail_inverse(np.minimum(share, 1), *self._shape)
        return (np.where(left, -distance / self._xi, distance * self._xi) - self._m) / self._s

    def partial_mean(self, z: Any) -> Floats:
        """E[Z; Z ≤ z]."""
        left, distance = self._side_and_distance(z)
        moment = self._size * self._family.tail(distance, 1, *self._shape)
        shift = self._m * self._family.tail(distance, 0, *self._shape) if self._m.any() else 0
        below = self._below * (-moment / self._xi - shift)
        above = (1 - self._below) * (moment * self._xi - shift)
        return np.where(left, below, -above) / self._s

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        """Simulate errors. The last axis of `size` is that of the draws, if there are any."""
        y = self._family.magnitudes(rng, size, *self._shape)
        y *= np.where(rng.random(size) < self._below, -1 / self._xi, self._xi)
        return (y - self._m) / self._s
