"""The error laws by name, and their distribution functions at given parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pymc as pm

from .._pymc.graphs import backend, stack
from ..arrays import Floats, Integers
from ..catalog import ERROR_FAMILIES, imported
from ..parameters import Declare
from .family import Family
from .jsu import JohnsonSU
from .kernels import Routines, half_moments, log_density
from .nig import NormalInverseGaussian
from .scores import error_scores
from .two_piece import TwoPiece


class StandardErrors(Protocol):
    """An error law as a likelihood uses it. Its parameters are PyMC variables or arrays."""

    @property
    def values(self) -> list[Any]:
        """The parameters, in the order of the law's `names`."""

    def logp(self, residuals: Any, variance: Any, seen: Any, smoothing: Any) -> Any:
        """The log density of residuals with these variances, by row and day."""

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        """E[|z|**power; z < 0] and E[|z|**power; z > 0]."""

    def scores(self, z: Any) -> Any:
        """The normal scores of errors by day and series."""


@dataclass(frozen=True, eq=False)
class FamilyErrors:
    """The `StandardErrors` of a `Family`."""

    routines: Routines
    values: list[Any]

    def logp(self, residuals: Any, variance: Any, seen: Any, smoothing: Any) -> Any:
        return log_density(residuals, variance, stack(self.values), self.routines, seen, smoothing)

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        if isinstance(power, float) and power == 2 and not self.routines.skewed:
            return np.float64(0.5), np.float64(0.5)
        below, above = half_moments(stack(self.values), power, self.routines)
        by_row = any(getattr(x, "ndim", 0) for x in (power, *self.values))
        return (below, above) if by_row else (below[0], above[0])

    def scores(self, z: Any) -> Any:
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
        return FamilyErrors(Routines(*routines), values)

    def at(self, values: dict[str, Floats]) -> TwoPiece:
        """The distribution functions at these values."""
        return TwoPiece(self.family, values)


def _law(path: str, skewed: bool) -> ErrorLaw | NormalInverseGaussian | JohnsonSU:
    found = imported(f"errors.{path}")()
    return ErrorLaw(found, skewed) if isinstance(found, Family) else found


ERROR_LAWS = {name: _law(*entry) for name, entry in ERROR_FAMILIES.items()}


class Errors:
    """An error law at the values of its parameters: numbers, or one for each draw.

    Arguments broadcast against those values. Other entries of `values` are ignored.
    """

    def __init__(self, name: str, values: Mapping[str, Any] | None = None) -> None:
        self.name, law = name, ERROR_LAWS[name]
        self.values = {key: np.asarray((values or {})[key], dtype=float) for key in law.names}
        self._law = law.at(self.values)
        self._quantiles: dict[float, Floats] = {}

    def take(self, draws: Integers | int) -> "Errors":
        """The law under some of the draws."""
        return Errors(self.name, {k: v[draws] if v.ndim else v for k, v in self.values.items()})

    def logpdf(self, z: Any) -> Floats:
        """The log density."""
        return self._law.logpdf(z)

    def cdf(self, z: Any) -> Floats:
        """P(Z ≤ z)."""
        return self._law.cdf(z)

    def quantile(self, p: Any) -> Floats:
        """The inverse of `cdf`."""
        if not isinstance(p, float):
            return self._law.quantile(np.asarray(p))
        if p not in self._quantiles:  # each day of a backtest asks for the same few
            self._quantiles[p] = self._law.quantile(np.asarray(p))
        return self._quantiles[p]

    def partial_mean(self, z: Any) -> Floats:
        """E[Z; Z ≤ z]."""
        return self._law.partial_mean(z)

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        """Simulate errors. The last axis of `size` is that of the draws, if there are any."""
        return self._law.sample(rng, size)
