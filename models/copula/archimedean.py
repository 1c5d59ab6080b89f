"""What the Archimedean copulas share: C(u) = generator(sum of inverse(u_i))."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_ndtr

from .._numba.compiled import Routine
from ..arrays import Floats, Integers
from ..parameters import Declare
from .archimedean_density import log_density
from .base import SHARED_NORMALS, Dependence, reflection
from .kernels import to_depths
from .scores import mapped

# Falling scores, so that the inverse of the generator rises along them.
_FALLING = np.linspace(8, -8, 129)
_DEPTHS = -log_ndtr(_FALLING)
_RISING, _LOG_EXPONENTIALS = _FALLING[::-1].copy(), np.log(_DEPTHS)[::-1].copy()


def log_expm1(x: Any) -> Floats:
    """log(exp(x) - 1), without overflow."""
    with np.errstate(divide="ignore"):
        return x + np.log(-np.expm1(-x))


@dataclass(frozen=True, eq=False)
class Archimedean(Dependence):
    """One `theta` for each draw, for `count` series. With `survival`, it is the copula of 1 - U.

    The series are exchangeable, so any k of them have the same copula. Arguments broadcast with
    the draws on their last axis. A family states its generator in logs: a probability u as its
    depth, -log u, and the generator's argument t as log t.
    """

    theta: Floats
    count: int = 2
    survival: bool = False

    density: ClassVar[Routine]

    @staticmethod
    @abstractmethod
    def define(prior: Declare, pair: bool) -> Any:
        """Declare theta, for two series or for more."""

    @abstractmethod
    def _log_inverse(self, depth: Any) -> Floats:
        """log t, for the t at which the generator has this depth."""

    @abstractmethod
    def _depth(self, log_t: Any) -> Floats:
        """The depth of the generator."""

    @abstractmethod
    def _log_slope_ratio(self, log_t: Any, log_given: Any) -> Floats:
        """The log of the generator's slope at t + given over that at given."""

    @abstractmethod
    def _at_slope_ratio(self, log_ratio: Any, log_given: Any) -> Floats:
        """Invert `_log_slope_ratio`."""

    @abstractmethod
    def log_frailty(self, draw: int, normals: Floats) -> Floats:
        """Turn the shared normals into log V, where the generator is E[exp(-t * V)]."""

    def _tails(self) -> tuple[Any, Any]:
        """The lower and upper tail dependence, before any survival flip."""
        return 0.0, 0.0

    @property
    def size(self) -> int:
        return len(self.theta)

    @property
    def dimension(self) -> int:
        return self.count

    def take(self, draws: Integers) -> Self:
        return replace(self, theta=self.theta[draws])

    def select(self, series: list[int]) -> Self:
        return replace(self, count=len(series))

    def logpdf(self, scores: Floats) -> Floats:
        return log_density(
            to_depths(scores.T, -1 if self.survival else 1), self.theta, self.density
        )

    def scores(self, draw: int, normals: Floats, weights: Floats) -> Floats:
        """Marshall and Olkin's method: u = generator(E / V), with a standard exponential E each."""
        log_t = mapped(_RISING, _LOG_EXPONENTIALS, reflection(weights) @ normals[SHARED_NORMALS:])
        log_t -= self.log_frailty(draw, normals[:SHARED_NORMALS])
        nodes = self.take(np.array([draw]))._log_inverse(_DEPTHS)
        return mapped(nodes, -_FALLING if self.survival else _FALLING, log_t)

    def equivalent_correlation(self) -> Floats:
        rho = np.sin(np.pi / 2 * self.kendall_tau())[:, None, None]
        return np.where(np.eye(self.count, dtype=bool), 1.0, rho)

    def tail_dependence(self, *, upper: bool) -> Floats:
        return np.zeros(self.size) + self._tails()[upper != self.survival]

    def generator(self, t: Any) -> Floats:
        """The generator, which knows of no survival flip."""
        with np.errstate(divide="ignore"):
            return np.exp(-self._depth(np.log(t)))

    def inverse(self, u: Any) -> Floats:
        """The inverse of `generator`."""
        with np.errstate(divide="ignore"):
            return np.exp(self._log_inverse(-np.log(u)))

    def _flipped_depth(self, u: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return np.abs(np.log1p(-np.asarray(u)) if self.survival else np.log(u))

    def _flipped_probability(self, depth: Floats) -> Floats:
        return -np.expm1(-depth) if self.survival else np.exp(-depth)

    def _log_t(self, u: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return self._log_inverse(self._flipped_depth(u))

    def cdf(self, u: Any) -> Floats:
        """P(U_i ≤ u[i] for all i), for any number of series along the first axis."""
        return self.box(np.zeros(len(u)), u)

    def box(self, lower: Any, upper: Any) -> Floats:
        """P(lower[i] < U_i ≤ upper[i] for all i). Each two-sided interval doubles the work."""
        outer, inner = (lower, upper) if self.survival else (upper, lower)
        shape = np.broadcast_shapes(*map(np.shape, [*lower, *upper]), (self.size,))
        corners, signs = np.full((1, *shape), -np.inf), np.ones(1)
        for kept, removed in zip(map(self._log_t, outer), map(self._log_t, inner), strict=True):
            sides = [kept] if np.all(removed == np.inf) else [kept, removed]
            corners = np.concatenate([np.logaddexp(corners, side) for side in sides])
            signs = np.concatenate([signs, -signs][: len(sides)])
        depth = self._depth(corners)
        # The signs sum to zero, so the corners of a survival copula, which lie near 1, can shed it.
        values = np.expm1(-depth) if self.survival and len(signs) > 1 else np.exp(-depth)
        return np.maximum(np.tensordot(signs, values, 1), 0)

    def conditional(self, u: Any, given: Any) -> Floats:
        """P(U_1 ≤ u | U_2 = given)."""
        return self._flipped_probability(-self._log_slope_ratio(self._log_t(u), self._log_t(given)))

    def conditional_quantile(self, p: Any, given: Any) -> Floats:
        """The inverse of `conditional`."""
        log_t = self._at_slope_ratio(-self._flipped_depth(p), self._log_t(given))
        return self._flipped_probability(self._depth(log_t))
