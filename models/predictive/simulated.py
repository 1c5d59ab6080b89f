"""Empirical laws of simulated returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ...data.errors import InputError
from ..arrays import Floats, Integers
from .base import JointLaw, Law


class Simulated(Law):
    """Equally likely returns, by draw and path."""

    def __init__(self, returns: Floats) -> None:
        self.returns = np.sort(returns, axis=1)

    @property
    def size(self) -> int:
        return len(self.returns)

    def take(self, draws: Integers) -> "Simulated":
        return Simulated(self.returns[draws])

    def _each(self, function: Callable[[Floats, Floats], Any], x: Any) -> Floats:
        x = np.broadcast_to(x, (*np.shape(x)[:-1], self.size))
        return np.stack([function(row, x[..., d]) for d, row in enumerate(self.returns)], axis=-1)

    def logpdf(self, x: Any) -> Floats:
        """A kernel density estimate, whose logistic kernel keeps it finite far in the tails."""

        def estimate(row: Floats, x: Floats) -> Floats:
            spread = row[3 * len(row) // 4] - row[len(row) // 4] or row.std()  # under many zeros
            width = 0.37 * spread * len(row) ** -0.2
            distance = np.abs(x[..., None] - row) / width
            kernels = -distance - 2 * np.log1p(np.exp(-distance))
            return logsumexp(kernels, axis=-1) - np.log(width * len(row))

        return self._each(estimate, x)

    def cdf(self, x: Any) -> Floats:
        return self._each(lambda row, x: np.searchsorted(row, x, "right") / len(row), x)

    def quantile(self, p: Any) -> Floats:
        paths = self.returns.shape[1]
        levels = (np.arange(paths) + 0.5) / paths
        return self._each(lambda row, p: np.interp(p, levels, row), p)

    def predictive_quantile(self, p: float) -> float:
        return float(np.quantile(self.returns, p, method="hazen"))

    def partial_mean(self, x: Any) -> Floats:
        def summed(row: Floats, x: Floats) -> Floats:
            below = np.searchsorted(row, x, "right")
            return np.append(0.0, np.cumsum(row[: below.max()]))[below] / len(row)

        return self._each(summed, x)

    def mean(self) -> Floats:
        return self.returns.mean(axis=1)

    def variance(self) -> Floats:
        return self.returns.var(axis=1)


@dataclass(frozen=True, eq=False)
class SimulatedJoint(JointLaw):
    """Equally likely returns, by draw, path and series, perhaps in single precision."""

    returns: np.ndarray[Any, Any]

    @property
    def size(self) -> int:
        return len(self.returns)

    @property
    def dimension(self) -> int:
        return self.returns.shape[2]

    def take(self, draws: Integers) -> "SimulatedJoint":
        return SimulatedJoint(self.returns[draws])

    def select(self, series: list[int]) -> "SimulatedJoint":
        return SimulatedJoint(self.returns[:, :, series])

    def marginal(self, series: int) -> Simulated:
        return Simulated(self.returns[:, :, series].astype(float))

    def portfolio(self, weights: Floats) -> Simulated:
        return Simulated(np.stack([paths @ weights for paths in self.returns]))

    def logpdf(self, x: Floats) -> Floats:
        raise InputError(
            "A simulated joint forecast has no density. Ask for that of one series or of a "
            "portfolio, with forecast.series(name) or forecast.portfolio(weights)."
        )

    def mean(self) -> Floats:
        return self.returns.mean(axis=1, dtype=float)

    @cached_property
    def _covariance(self) -> Floats:
        return np.stack([np.atleast_2d(np.cov(paths.T, ddof=0)) for paths in self.returns])

    def covariance(self) -> Floats:
        return self._covariance

    def variance(self) -> Floats:
        return np.einsum("dii->di", self._covariance)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        paths = rng.integers(self.returns.shape[1], size=(self.size, count))
        return self.returns[np.arange(self.size)[:, None], paths].astype(float)
