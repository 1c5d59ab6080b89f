"""Coordinates in which a posterior is close to standard normal, so that samplers take few steps."""

from dataclasses import dataclass

import numpy as np

from ...models._numba.compiled import Routine, call, floats_at, integers_at, summing_kernel
from ...models.arrays import Floats, Integers, Vector
from .density import Density


@dataclass(frozen=True, eq=False)
class Whitening:
    """PyMC's unconstrained variables as ``centre + x @ factor``, with x roughly standard normal.

    `factor` may have fewer rows than there are variables; the later ones are then only shifted.
    """

    centre: Floats
    factor: Floats

    def __post_init__(self) -> None:
        for name in ("centre", "factor"):
            object.__setattr__(self, name, np.array(getattr(self, name), order="C"))

    def to_free(self, x: Floats) -> Floats:
        """Map the last axis from whitened to unconstrained coordinates."""
        size = len(self.factor)
        return self.centre + np.concatenate([x[..., :size] @ self.factor, x[..., size:]], axis=-1)

    def from_free(self, free: Floats) -> Floats:
        """Map rows from unconstrained to whitened coordinates."""
        x, size = free - self.centre, len(self.factor)
        x[:, :size] = np.linalg.solve(self.factor.T, x[:, :size].T).T
        return x

    def addresses(self, density: Density) -> Integers:
        """What `whitened_density` takes. It is valid for as long as both objects are kept."""
        own = self.centre.ctypes.data, self.factor.ctypes.data, len(self.factor)
        return np.array([density.address, density.arrays.ctypes.data, len(density.arrays), *own])


@Routine
@summing_kernel
def whitened_density(x: Vector, addresses: Integers, gradient: Vector) -> float:
    """Give the log density at a whitened point, and fill its gradient."""
    density, arrays, length, centre, factor_at, size = addresses[:6]
    free, bar = floats_at(centre, len(x)).copy(), np.zeros(len(x))
    factor = floats_at(factor_at, (size, size))
    for i in range(size):
        for j in range(size):
            free[j] += x[i] * factor[i, j]
    for i in range(max(size, 0), len(x)):
        free[i] += x[i]
    value = call(density, (free, integers_at(arrays, length), bar))
    for i in range(len(x)):
        gradient[i] = bar[i]
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += factor[i, j] * bar[j]
        gradient[i] = total
    return value
