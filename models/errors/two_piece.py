"""The distribution functions of a symmetric family, skewed and standardised."""

from typing import Any

import numpy as np

from ..arrays import Floats
from .family import Family


class TwoPiece:
    """The law that `kernels` defines, at these values. `Errors` describes the methods."""

    def __init__(self, family: Family, values: dict[str, Floats]) -> None:
        self._family = family
        self._shape = [value for key, value in values.items() if key != "skew"]
        self._xi = xi = values.get("skew", np.ones(()))
        log_mass, first, second = (self._family.log_moment(k, *self._shape) for k in range(3))
        self._size = np.exp(first - log_mass)  # E|x|
        self._m = self._size * (xi - 1 / xi)
        self._s = np.sqrt(np.exp(second - log_mass) * (xi**2 - 1 + xi**-2) - self._m**2)
        self._log_constant = np.log(self._s / (xi + 1 / xi)) - log_mass
        self._below = 1 / (1 + xi**2)  # P(y < 0)

    def _side_and_distance(self, z: Any) -> tuple[Any, Floats]:
        y = self._m + self._s * z
        return y < 0, np.where(y < 0, -y * self._xi, y / self._xi)

    def logpdf(self, z: Any) -> Floats:
        distance = self._side_and_distance(z)[1]
        return self._log_constant + self._family.log_kernel(distance, *self._shape)

    def cdf(self, z: Any) -> Floats:
        left, distance = self._side_and_distance(z)
        tail = self._family.tail(distance, 0, *self._shape)
        return np.where(left, self._below * tail, 1 - (1 - self._below) * tail)

    def quantile(self, p: Floats) -> Floats:
        left = p < self._below
        share = np.where(left, p / self._below, (1 - p) / (1 - self._below))
        distance = self._family.tail_inverse(np.minimum(share, 1), *self._shape)
        return (np.where(left, -distance / self._xi, distance * self._xi) - self._m) / self._s

    def partial_mean(self, z: Any) -> Floats:
        left, distance = self._side_and_distance(z)
        moment = self._size * self._family.tail(distance, 1, *self._shape)
        shift = self._m * self._family.tail(distance, 0, *self._shape) if self._m.any() else 0
        below = self._below * (-moment / self._xi - shift)
        above = (1 - self._below) * (moment * self._xi - shift)
        return np.where(left, below, -above) / self._s

    def sample(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        y = self._family.magnitudes(rng, size, *self._shape)
        y *= np.where(rng.random(size) < self._below, -1 / self._xi, self._xi)
        return (y - self._m) / self._s
