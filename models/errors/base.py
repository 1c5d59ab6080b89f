"""What an error law provides, and the form in which a likelihood uses it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._numba.compiled import Routine
from .._pymc.graphs import backend, stack
from ..arrays import Floats
from ..parameters import Declare
from .derived import derived_routine
from .kernels import Helpers, half_moments, log_density
from .scores import error_scores


class Distribution(Protocol):
    """An error law at given values, against which the arguments broadcast."""

    def logpdf(self, z: Any) -> Any:
        """The log density. Written for PyTensor variables too, it gives the law its gradient."""

    def cdf(self, z: Any) -> Floats:
        """P(Z ≤ z)."""

    def quantile(self, p: Floats) -> Floats:
        """The inverse of `cdf`."""

    def partial_mean(self, z: Any) -> Floats:
        """E[Z; Z ≤ z]."""

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        """Simulate errors."""


class ErrorLaw(ABC):
    """A law of mean 0 and variance 1, as an entry of the catalog.

    Attributes
    ----------
    names
        The names of the parameters. Routines get their values in this order, as `params`.
    half_moments
        The routine ``(power, params, helpers, moments)``. It fills E[|z|**power; z < 0] and
        E[|z|**power; z > 0].
    scores
        The routine ``(z, params, helpers, scores, slopes)``, which `error_scores` describes.
    """

    names: tuple[str, ...]
    half_moments: Routine
    scores: Routine
    skewed = True

    @abstractmethod
    def priors(self, prior: Declare) -> list[Any]:
        """Declare the parameters, in the order of `names`."""

    @abstractmethod
    def at(self, *values: Any) -> Distribution:
        """The distribution at these values of the parameters."""

    def define(self, prior: Declare) -> "StandardErrors":
        """Declare the parameters, and give the law at their values."""
        return StandardErrors(self, self.priors(prior))

    def smoothed_logpdf(self, z: Any, smoothing: Any, *values: Any) -> Any:
        """The log density as a graph. A law with a cusp smooths its gradient there."""
        return self.at(*values).logpdf(z)

    @cached_property
    def density(self) -> Routine:
        """The compiled log density with its gradient, in the form of `derived_routine`."""
        return derived_routine(self.smoothed_logpdf, len(self.names))

    @property
    def helpers(self) -> Helpers:
        """Further routines that `half_moments` and `scores` call, if any."""
        return Helpers(0, 0, 0)


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """An error law as a likelihood uses it.

    `values` holds the parameters in the order of the law's `names`, as PyMC variables or arrays.
    """

    law: ErrorLaw
    values: list[Any]

    def logp(self, residuals: Any, variance: Any, seen: Any, smoothing: Any) -> Any:
        """The log density of residuals with these variances, by row and day."""
        params = stack(self.values)
        return log_density(residuals, variance, params, self.law.density, seen, smoothing)

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        """E[|z|**power; z < 0] and E[|z|**power; z > 0]."""
        if isinstance(power, float) and power == 2 and not self.law.skewed:
            return np.float64(0.5), np.float64(0.5)
        params = stack(self.values)
        below, above = half_moments(params, power, self.law.half_moments, self.law.helpers)
        by_row = any(getattr(x, "ndim", 0) for x in (power, *self.values))
        return (below, above) if by_row else (below[0], above[0])

    def scores(self, z: Any) -> Any:
        """The normal scores of errors by day and series."""
        symbolic = backend(z, *self.values) is not np
        return error_scores(z, stack(self.values), self.law.scores, self.law.helpers, symbolic)[0]
