"""Split Hamiltonian Monte Carlo, for a nearly normal posterior of many dimensions.

The motion under the normal approximation is a rotation, which is made exactly, so that only the
departure from it limits the step (Shahbaba, Lan, Johnson and Neal, 2014). A quarter turn gives an
almost independent draw. For the 1225 correlations of 50 series it takes three or four gradients.
"""

import math
import threading
from collections.abc import Callable

import numpy as np
import xarray as xr

from ...models.arrays import Floats
from ...models.parameters import Density
from ..parallel import in_threads
from ..posterior import Posterior, Settings, dataset
from .geometry import rewhiten
from .nuts.chains import Phase, Whitening

_DRAWS, _TUNE, _TARGET_ACCEPT = 1000, 100, 0.8
_TURNS = (0.4 * math.pi, 0.6 * math.pi)  # drawn at random, so that no direction resonates
_STEPS = (math.pi / 50, math.pi / 2)
_DIVERGENCE = 1000.0  # in energy, as for NUTS
_NEARLY_MIXED = 1.03  # an R-hat that twice the draws should mend
_STATS = ("diverging", "energy", "lp", "n_steps", "step_size", "acceptance_rate")


class Chain:
    """A chain, at a point in free coordinates, with its own step size and random numbers."""

    def __init__(self, density: Density, free: Floats, rng: np.random.Generator) -> None:
        self.density, self.free, self.rng = density, free, rng
        self.step, self.done = math.pi / 8, 0

    def run(self, whitening: Whitening, phase: Phase, stop: threading.Event) -> Floats:
        """Tune, and then draw. Each row holds the sampler's statistics, and then the point."""

        def departure(x: Floats) -> tuple[float, Floats]:
            value, gradient = self.density(whitening.to_free(x))
            return value + float(x @ x) / 2, whitening.factor @ gradient + x

        x, rows = whitening.from_free(self.free[None])[0], []
        value, force = departure(x)
        for count in range(phase.tune + phase.draws):
            turn, p = self.rng.uniform(*_TURNS), self.rng.standard_normal(len(x))
            steps, energy = math.ceil(turn / self.step), (x @ x + p @ p) / 2 - value
            angle, y, new_value, new_force = turn / steps, x, value, force
            for _ in range(steps):
                p = p + angle / 2 * new_force
                y, p = (
                    y * math.cos(angle) + p * math.sin(angle),
                    p * math.cos(angle) - y * math.sin(angle),
                )
                new_value, new_force = departure(y)
                if stop.is_set() or not np.abs(new_force).max() < 1e50:
                    new_value = -math.inf
                    break
                p = p + angle / 2 * new_force
            error = (y @ y + p @ p) / 2 - new_value - energy
            accept = math.exp(-max(error, 0.0))
            if self.rng.random() < accept:
                x, value, force, energy = y, new_value, new_force, energy + error
            if stop.is_set():
                break
            self.free, self.done = whitening.to_free(x), self.done + 1
            if count < phase.tune:
                change = math.exp(2 * (accept - phase.target_accept) / (count + 3) ** 0.75)
                self.step = min(max(self.step * change, _STEPS[0]), _STEPS[1])
            else:
                stats = (error > _DIVERGENCE, energy, value - x @ x / 2, steps, angle, accept)
                rows.append(np.append(stats, self.free))
        return np.array(rows)


def sample_rotating(
    density: Density,
    whitening: Whitening,
    starts: Floats,
    settings: Settings,
    rng: np.random.Generator,
    finish: Callable[[Floats, xr.Dataset], Posterior],
) -> Posterior:
    """Sample as `nuts.sample_density` does. Chains that narrowly fail go on for as long again."""
    pairs = zip(starts, rng.spawn(len(starts)), strict=True)
    chains, stop = [Chain(density, start, own) for start, own in pairs], threading.Event()
    tune, accept = settings.tune or _TUNE, settings.target_accept or _TARGET_ACCEPT

    def run(phase: Phase, whitening: Whitening) -> Floats:
        before = sum(chain.done for chain in chains)
        settings.progress.stage(phase.name, len(chains) * (phase.tune + phase.draws))
        rows = in_threads(
            lambda chain: chain.run(whitening, phase, stop),
            chains,
            cores=settings.cores,
            stop=stop,
            tick=lambda: settings.progress.update(sum(chain.done for chain in chains) - before),
        )
        return np.array(rows)

    def finished(rows: Floats) -> Posterior:
        settings.progress.stage("Checking convergence")
        stats = dataset({name: ((), rows[..., k].copy()) for k, name in enumerate(_STATS)})
        stats = stats.assign(diverging=stats["diverging"] > 0, n_steps=stats["n_steps"].astype(int))
        posterior = finish(rows[..., len(_STATS) :], stats)
        posterior.draws.attrs.update(sampler="split HMC", target_accept=accept)
        return posterior

    pilot = run(Phase("Warming up", tune // 5, tune // 2, accept), whitening)
    whitening = rewhiten(density, whitening, pilot[..., len(_STATS) :])
    rows = run(Phase("Sampling", 3 * tune // 10, settings.draws or _DRAWS, accept), whitening)
    posterior = finished(rows)
    verdict = posterior.diagnostics()
    hopeless = verdict.divergences or verdict.table["r_hat"].max() > _NEARLY_MIXED
    if verdict.ok or settings.draws or hopeless:
        return posterior
    return finished(np.hstack([rows, run(Phase("Sampling further", 0, _DRAWS, accept), whitening)]))
