"""What a symmetric family of errors provides. Skewing and standardising are done for it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import betainc, betaincinv, betaln, gammaln

from .._pymc.graphs import backend
from ..arrays import Floats
from ..parameters import Declare


class Family(ABC):
    """A symmetric density, proportional to k(x), at any scale.

    `shape` holds the values of its parameters, in the order of `names`. `log_kernel` and
    `log_moment` take PyTensor variables as well as arrays, and the compiled density and its
    gradient are derived from them.
    """

    names: tuple[str, ...] = ()

    def priors(self, prior: Declare) -> list[Any]:
        """Declare the shape parameters."""
        return []

    def has_cusp(self, *shape: Any) -> Any:
        """Whether the slope of log k(x) grows without limit as x falls to zero."""
        return False

    @abstractmethod
    def log_kernel(self, x: Any, *shape: Any) -> Any:
        """log k(x), for x ≥ 0."""

    @abstractmethod
    def log_moment(self, power: Any, *shape: Any) -> Any:
        """The log of the integral of x**power * k(x) over x > 0."""

    @abstractmethod
    def tail(self, x: Floats, power: float, *shape: Any) -> Floats:
        """The share of that integral which lies beyond x, for a power of 0 or 1."""

    @abstractmethod
    def tail_inverse(self, share: Floats, *shape: Any) -> Floats:
        """The x beyond which |x| lies with this probability."""

    @abstractmethod
    def magnitudes(self, rng: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        """Simulate |x|."""


def raised(x: Any, power: Any) -> Any:
    """x**power for x ≥ 0, in a form whose gradient is finite at zero and reuses the value."""
    xp = backend(x, power)
    return xp.exp(power * xp.log(x + 1e-150))


def log1p(x: Any) -> Any:
    """log(1 + x). A graph takes the plain log, which vectorises once it is compiled."""
    return np.log1p(x) if backend(x) is np else pt.log(1 + x)


def log_gamma(x: Any) -> Any:
    """log Γ(x), of an array or a PyTensor variable."""
    return gammaln(x) if backend(x) is np else pt.gammaln(x)


def log_beta(a: Any, b: Any) -> Any:
    """log B(a, b). In a graph it is NaN unless b > 0, as for a moment that does not exist."""
    if backend(a, b) is np:
        return betaln(a, b)
    return pt.switch(b > 0, log_gamma(a) + log_gamma(b) - log_gamma(a + b), np.nan)


def beta_prime_tail(y: Floats, a: Any, b: Any) -> Floats:
    """P(Y > y) for the density y**(a - 1) * (1 + y)**(-a - b), accurate at both ends."""
    near = y * b < 0.01 * a
    share = betainc(np.where(near, a, b), np.where(near, b, a), np.where(near, y, 1) / (1 + y))
    return np.where(near, 1 - share, share)


def beta_prime_tail_inverse(share: Floats, a: Any, b: Any) -> Floats:
    """Invert `beta_prime_tail`."""
    near = share > 0.5
    x = betaincinv(np.where(near, a, b), np.where(near, b, a), np.where(near, 1 - share, share))
    with np.errstate(divide="ignore"):
        return np.where(near, x / (1 - x), (1 - x) / x)
