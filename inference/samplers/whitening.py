"""Coordinates in which a posterior is close to standard normal, so that samplers take few steps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models._numba.compiled import Routine, call, floats_at, integers_at, summing_kernel
from ...models.arrays import Floats, Integers, Vector
from .density import Density
from .ridge import Ridge
from .warp import Warp


@dataclass(frozen=True, eq=False)
class Whitening:
    """PyMC's unconstrained variables as ``centre + x @ factor``, with x roughly standard normal.

    `factor` may have fewer rows than there are variables; the later ones are then only shifted.
    A `warp` is applied after that, and a `ridge` last.
    """

    centre: Floats
    factor: Floats
    warp: Warp | None = None
    ridge: Ridge | None = None

    def __post_init__(self) -> None:
        for name in ("centre", "factor"):
            object.__setattr__(self, name, np.array(getattr(self, name), order="C"))

    def to_free(self, x: Floats) -> Floats:
        """Map the last axis from whitened to unconstrained coordinates."""
        size = len(self.factor)
        y = self.centre + np.concatenate([x[..., :size] @ self.factor, x[..., size:]], axis=-1)
        y = self.warp.forward(y) if self.warp else y
        return self.ridge.forward(y) if self.ridge else y

    def _before_warp(self, free: Floats) -> Floats:
        y = self.ridge.inverse(free) if self.ridge else free
        return self.warp.inverse(y) if self.warp else y

    def from_free(self, free: Floats) -> Floats:
        """Map rows from unconstrained to whitened coordinates."""
        x = self._before_warp(free) - self.centre
        size = len(self.factor)
        x[:, :size] = np.linalg.solve(self.factor.T, x[:, :size].T).T
        return x

    def log_jacobian(self, free: Floats) -> Floats | float:
        """What `whitened_density` adds to the model's own log density at these points."""
        return np.log(self.warp.slope(self._before_warp(free))).sum(axis=-1) if self.warp else 0.0

    @cached_property
    def _warp_rows(self) -> Floats:
        return np.array(self.warp, dtype=float, order="C")

    def addresses(self, density: Density) -> Integers:
        """What `whitened_density` takes. It is valid for as long as both objects are kept."""
        own = self.centre.ctypes.data, self.factor.ctypes.data, len(self.factor)
        warp = self._warp_rows.ctypes.data if self.warp else 0
        ridge = [0, 0, 0]
        if self.ridge:
            weights, powers = self.ridge
            ridge = [weights.ctypes.data, powers.ctypes.data, len(weights)]
        model = density.address, density.arrays.ctypes.data, len(density.arrays)
        return np.array([*model, *own, warp, *ridge])


@Routine
@summing_kernel
def whitened_density(x: Vector, addresses: Integers, gradient: Vector) -> float:
    """Give the log density at a whitened point, and fill its gradient."""
    density, arrays, length, centre, factor_at, size, warp_at = addresses[:7]
    weights = integers_at(addresses[7], addresses[9])
    powers = floats_at(addresses[8], (len(weights), len(x)))
    free = floats_at(centre, len(x)).copy()
    bar = np.zeros(len(x))
    factor = floats_at(factor_at, (size, size))
    for i in range(size):
        for j in range(size):
            free[j] += x[i] * factor[i, j]
    for i in range(max(size, 0), len(x)):
        free[i] += x[i]
    warp = floats_at(warp_at, (3, len(x)))
    jacobian = 1.0
    bends = np.empty(len(x) if warp_at else 0)
    for i in range(len(bends)):  # as `Warp` does; `gradient` holds the slopes meanwhile
        distance = free[i] - warp[0, i]
        width = warp[1, i]
        skew = warp[2, i]
        radius = math.sqrt(distance**2 + width**2)
        free[i] += skew * (radius - width)
        gradient[i] = 1 + skew * distance / radius
        bends[i] = skew * width**2 / radius**3
        jacobian *= gradient[i]
    for k in range(len(weights)):  # as `Ridge` does
        log_room = -math.log1p(math.exp(free[weights[k]]))
        for j in range(len(x)):
            free[j] += log_room * powers[k, j]
    value = call(density, (free, integers_at(arrays, length), bar)) + math.log(jacobian)
    for k in range(len(weights)):
        total = 0.0
        for j in range(len(x)):
            total += powers[k, j] * bar[j]
        bar[weights[k]] -= total / (1 + math.exp(-free[weights[k]]))
    for i in range(len(bends)):
        bar[i] = bar[i] * gradient[i] + bends[i] / gradient[i]
    for i in range(len(x)):
        gradient[i] = bar[i]
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += factor[i, j] * bar[j]
        gradient[i] = total
    return value
