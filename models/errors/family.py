"""What a symmetric family of errors provides. Skewing and standardising are done for it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import betainc, betaincinv

from .._numba.compiled import Routine
from ..arrays import Floats
from ..parameters import Declare


class Family(ABC):
    """A symmetric density, proportional to k(x), at any scale.

    `shape` holds the values of its parameters, in the order of `names`.

    Attributes
    ----------
    kernel
        The routine ``(x, shape, smoothing, value, slope, shape_bar)``. It fills log k(x) and its
        slope, and adds the gradient of their sum to `shape_bar`; all three are zero at x = 0.
        Within `smoothing` of zero, a slope that would grow without limit falls to zero instead.
    moment
        The routine ``(power, shape, gradient)``. It gives `log_moment`, and fills its gradient.
    """

    names: tuple[str, ...] = ()
    kernel: Routine
    moment: Routine

    def define(self, prior: Declare) -> list[Any]:
        """Declare the shape parameters."""
        return []

    @abstractmethod
    def log_kernel(self, x: Floats, *shape: Any) -> Floats:
        """log k(x), for x ≥ 0."""

    @abstractmethod
    def log_moment(self, power: float, *shape: Any) -> Floats:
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
