"""Split Hamiltonian Monte Carlo, for a posterior that whitening makes nearly normal.

The motion under the standard normal is a rotation, which is made exactly, so that only the
departure from it limits the step (Shahbaba, Lan, Johnson and Neal, 2014). A quarter turn gives an
almost independent draw. For the 1225 correlations of 50 series it takes three or four gradients.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ...models._numba.compiled import call, kernel, summing_kernel
from ...models._numba.elementary import dot
from ...models.arrays import Floats, Integers
from ...models.definition import SamplerDefaults
from ..draws.posterior import Posterior, Settings, dataset
from .chains import Arrays, draw_until_converged, in_parallel
from .density import Density
from .geometry import rewhiten
from .whitening import Whitening, whitened_density

NAME = "split HMC"
_MOST_STEPS = 100
# The shortest path and the range of its lengths. Long tails take more than a quarter turn to cross.
_PATHS = (1.2, 0.8)
_LONG_PATHS = (1.4, 1.4)
_DIVERGENCE = 1000.0  # in energy, as for NUTS
_STATS = ("diverging", "energy", "lp", "n_steps", "step_size", "acceptance_rate")
_CHUNK_NUMBERS = 200_000  # moves × coordinates between looks at the clock


@summing_kernel
def integrate(
    density: int,
    arguments: Any,
    x: Floats,
    momentum: Floats,
    gradient: Floats,
    steps: int,
    step: float,
    rotating: bool,
) -> float:
    """Move x, its momentum and its gradient along a Hamiltonian path; give the last log density.

    `density` is the address of a routine ``(x, arguments, gradient)``. Unless `rotating`, this is
    the plain leapfrog.
    """
    cosine, sine, pull = (math.cos(step), math.sin(step), 1.0) if rotating else (1.0, step, 0.0)
    value = math.nan
    for _ in range(steps):
        for i in range(len(x)):
            place = x[i]
            speed = momentum[i] + 0.5 * step * (gradient[i] + pull * x[i])
            x[i] = cosine * place + sine * speed
            momentum[i] = cosine * speed - pull * sine * place
        value = call(density, (x, arguments, gradient))
        for i in range(len(x)):
            momentum[i] += 0.5 * step * (gradient[i] + pull * x[i])
        if not math.isfinite(value):
            break
    return value


@kernel
def _moves(
    density: int,
    addresses: Integers,
    start: Floats,
    points: Floats,
    uniforms: Floats,
    tuning: Floats,
    target_accept: float,
) -> Floats:
    """Move once for each row of `points`, which comes in as the momenta; give the statistics.

    `tuning` holds the step size, its limit, and how many moves have tuned it, or -1 to leave it;
    and then the paths' lengths.
    """
    x = start
    gradient = np.empty(len(start))
    stats = np.empty((len(points), len(_STATS)))
    value = call(density, (x, addresses, gradient))
    for move in range(len(points)):
        # The length of the path is random, so that no direction resonates.
        momentum = points[move]
        time = tuning[3] + tuning[4] * uniforms[move, 0]
        steps = math.ceil(min(time / tuning[0], _MOST_STEPS))
        step = min(time / steps, tuning[0])
        energy = dot(momentum, momentum) / 2 - value
        new = x.copy()
        new_gradient = gradient.copy()
        new_value = integrate(density, addresses, new, momentum, new_gradient, steps, step, True)
        error = dot(momentum, momentum) / 2 - new_value - energy
        diverged = not abs(error) < _DIVERGENCE
        chance = 0.0 if diverged else math.exp(-max(error, 0.0))
        if uniforms[move, 1] < chance:
            x = new
            gradient = new_gradient
            value = new_value
            energy = energy + error
        if tuning[2] >= 0:
            tuning[2] += 1
            change = math.exp((chance - target_accept) / tuning[2] ** 0.6)
            tuning[0] = min(tuning[0] * change, tuning[1])
        for i in range(len(x)):
            points[move, i] = x[i]
        for k, number in enumerate((1.0 * diverged, energy, value, 1.0 * steps, step, chance)):
            stats[move, k] = number
    return stats


class HamiltonianChain:
    """A chain at the unconstrained point `free`, with its own step size and random numbers."""

    def __init__(
        self,
        density: Density,
        whitening: Whitening,
        free: Floats,
        rng: np.random.Generator,
        target_accept: float,
        steps: tuple[float, float] = (math.pi / 8, math.pi / 2),
        paths: tuple[float, float] = _PATHS,
    ) -> None:
        self.density = density
        self.whitening = whitening
        self.free = free
        self.rng = rng
        self._target_accept = target_accept
        self._tuning = np.array([*steps, -1.0, *paths])
        self.thin = 1
        work = len(free) + len(whitening.factor) ** 2 // 100
        self.chunk = max(1, min(_CHUNK_NUMBERS // work, 1000))
        self._at: tuple[Any, ...] = (None, None, None)

    def _move(self, count: int) -> tuple[Floats, Floats]:
        whitening, free, x = self._at
        if whitening is not self.whitening or free is not self.free:
            x = self.whitening.from_free(self.free[None])[0]
        points = self.rng.standard_normal((count, len(x)))
        uniforms = self.rng.random((count, 2))
        target = int(whitened_density), self.whitening.addresses(self.density)
        stats = _moves(*target, x, points, uniforms, self._tuning, self._target_accept)
        found = self.whitening.to_free(points)
        self.free = found[-1]
        self._at = self.whitening, self.free, points[-1]
        return found, stats

    def tune(self, count: int) -> Iterator[Floats]:
        """Adapt the step size over so many moves, and yield the points, some at a time."""
        self._tuning[2] = 0.0
        for done in range(0, count, self.chunk):
            yield self._move(min(self.chunk, count - done))[0]
        self._tuning[2] = -1.0

    def draw(self, count: int) -> tuple[Arrays, Arrays]:
        """The next points, as "free", and their statistics."""
        free, rows = self._move(count * self.thin)
        each = dict(zip(_STATS, rows.T.reshape(len(_STATS), count, self.thin), strict=True))
        stats: Arrays = {name: values[:, -1] for name, values in each.items()}
        stats["diverging"] = each["diverging"].any(axis=1)
        stats["n_steps"] = each["n_steps"].sum(axis=1).astype(int)
        free = free[self.thin - 1 :: self.thin]
        return {"free": free}, stats | {"lp": stats["lp"] - self.whitening.log_jacobian(free)}

    def shorten_steps(self) -> None:
        """Take smaller steps from now on."""
        self._tuning[0] /= 2.5


def sample_split(
    density: Density,
    whitening: Whitening,
    starts: Floats,
    defaults: SamplerDefaults,
    settings: Settings,
    rng: np.random.Generator,
    finish: Callable[[Floats, xr.Dataset], Posterior],
    attempts: int,
) -> Posterior:
    """Learn the posterior's shape from a pilot run, and then sample, as `sample_nuts` does."""
    tune = settings.tune or defaults.tune
    accept = settings.target_accept or defaults.target_accept
    pairs = zip(starts, rng.spawn(len(starts)), strict=True)
    paths = _LONG_PATHS if defaults.regular else _PATHS
    chains = [HamiltonianChain(density, whitening, x, own, accept, paths=paths) for x, own in pairs]

    def warm_up(count: int) -> Floats:
        parts: list[list[Floats]] = [[] for _ in chains]

        def work(k: int) -> Iterator[int]:
            for points in chains[k].tune(count):
                parts[k].append(points)
                yield len(points)

        in_parallel(work, "Warming up", count, settings)
        return np.array([np.concatenate(own)[2 * count // 7 :] for own in parts])

    whitening = rewhiten(density, whitening, warm_up(7 * tune // 10), defaults.regular)
    for chain in chains:
        chain.whitening = whitening
    warm_up(3 * tune // 10)

    def finished(draws: Arrays, stats: Arrays) -> Posterior:
        posterior = finish(draws["free"], dataset({name: ((), x) for name, x in stats.items()}))
        posterior.draws.attrs.update(sampler=NAME, target_accept=accept)
        return posterior

    return draw_until_converged(
        chains, settings.draws or defaults.draws, finished, settings, attempts
    )
