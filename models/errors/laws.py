"""The error laws by name, and their distribution functions at given parameter values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from ..catalog import ERROR_FAMILIES, imported
from .base import ErrorLaw
from .base import StandardErrors as StandardErrors
from .family import Family
from .two_piece import TwoPieceLaw


def _law(path: str, skewed: bool) -> ErrorLaw:
    found = imported(f"errors.{path}")()
    return TwoPieceLaw(found, skewed) if isinstance(found, Family) else found


ERROR_LAWS = {name: _law(*entry) for name, entry in ERROR_FAMILIES.items()}


class Errors:
    """An error law at the values of its parameters: numbers, or one for each draw.

    Arguments broadcast against those values. Other entries of `values` are ignored.
    """

    def __init__(self, name: str, values: Mapping[str, Any] | None = None) -> None:
        law = ERROR_LAWS[name]
        self.name = name
        self.values = {key: np.asarray((values or {})[key], dtype=float) for key in law.names}
        self._law = law.at(*self.values.values())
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
