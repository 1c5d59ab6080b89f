"""NUTS on the log density of a PyMC model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ....models.arrays import Draws, Floats
from ....models.definition import Definition, SamplerDefaults
from ....models.observations import Observations
from ...draws.posterior import Posterior, Settings, dataset, named
from ..chains import Arrays, appended
from ..convergence import Remedy, remedy_for, until_converged, went_on
from ..density import Density
from ..geometry import Mode, find_modes, rewhiten, scattered, straightened
from ..hamiltonian import sample_split
from ..whitening import Whitening
from .chains import Phase, run_chains

NAME = "NUTS (nutpie)"
TOOK_OVER = "A faster sampler failed its diagnostics, so NUTS began anew, without its draws."
_PILOT_SHARE = 0.3  # of the warm-up, for tuning the pilot and again for its draws
_CAREFUL_ACCEPT = (0.95, 0.99)  # for each further attempt, after divergences
# Split HMC in place of NUTS. The posterior of a volatility model is skewed, so its steps are short.
_QUICK_TUNE = 200
_QUICK_ACCEPT = 0.9
_QUICK_ATTEMPTS = 2


def run(model: Definition, sample: Observations, settings: Settings, **changes: Any) -> Posterior:
    """Draw from the posterior. `changes` are as for `Density`."""
    rng = np.random.default_rng(settings.seed)
    density, _, constrain = unit_free(model, sample, **changes)
    changed = model.starts(density.variables, rng)
    starts = [density.unconstrain(values) if values else density.centre for values in changed]
    return sample_modes(density, find_modes(density, starts), constrain, settings, rng)


def unit_free(
    model: Definition, sample: Observations, **changes: Any
) -> tuple[Density, Observations, Callable[[Floats], Draws]]:
    """The density to sample, its sample, and the map from its points to the user's parameters.

    Under the default priors, that of the standardised returns is the same but for the origin and
    the unit of each coordinate. Its chains take the very same steps in any units, where rounding
    would otherwise set them apart by their Monte Carlo error.
    """
    own = Density(model, sample, **changes)
    standard = sample.standardised()
    if any(p.chosen for p in own.variables.parameters):  # a user's prior is in the user's units
        return own, sample, own.constrain
    other = Density(model, standard, **changes)
    # Nothing obliges a model's default priors to scale with the returns, so compare the two.
    slopes = [[d(d.centre + k * d.unit)[1] * d.unit for d in (own, other)] for k in (0.1, -0.3)]
    if not all(np.allclose(a, b, rtol=1e-4, atol=1e-3) for a, b in slopes):
        return own, sample, own.constrain
    ratio = own.unit / other.unit
    return other, standard, lambda x: own.constrain(own.centre + ratio * (x - other.centre))


def sample_modes(
    density: Density,
    modes: list[Mode],
    constrain: Callable[[Floats], Draws],
    settings: Settings,
    rng: np.random.Generator,
) -> Posterior:
    """Start chains at each mode that matters: if they cannot cross, R-hat will say so.

    Where split HMC is tried first, NUTS runs only if that fails its diagnostics.
    """
    modes = [straightened(density, mode) for mode in modes]
    starts = [scattered(density, modes[k % len(modes)], rng) for k in range(settings.chains)]

    def finish(free: Floats, stats: xr.Dataset) -> Posterior:
        return named(density.variables, constrain(free), stats)

    defaults = density.definition.sampler_defaults()
    whitening = modes[0].whitening
    shared = settings, rng, finish
    split = defaults.split or _quick_defaults(defaults, len(modes), settings)
    if split and settings.accelerated:
        attempts = 1 if defaults.split else _QUICK_ATTEMPTS
        found = sample_split(density, whitening, np.array(starts), split, *shared, attempts)
        if not defaults.split:
            found.notes = ()  # that so short a run went on is no news
        if settings.draws or found.diagnostics().ok:
            return found
    posterior = sample_nuts(density, whitening, np.array(starts), defaults, *shared)
    if defaults.split and settings.accelerated:
        posterior.notes = (TOOK_OVER, *posterior.notes)
    return posterior


def _quick_defaults(
    defaults: SamplerDefaults, modes: int, settings: Settings
) -> SamplerDefaults | None:
    """Those for split HMC, where a fit is one of many and its posterior has a simple shape."""
    if not (settings.quick and defaults.regular and modes == 1):
        return None
    draws = 2 * settings.first_draws if settings.first_draws else defaults.draws
    return SamplerDefaults(settings.quick_draws or draws, _QUICK_TUNE, _QUICK_ACCEPT, regular=True)


def sample_nuts(
    density: Density,
    whitening: Whitening,
    starts: Floats,
    defaults: SamplerDefaults,
    settings: Settings,
    rng: np.random.Generator,
    finish: Callable[[Floats, xr.Dataset], Posterior],
) -> Posterior:
    """Run a pilot to learn the posterior's shape, and then the chains.

    `finish` names the draws, which come by chain, draw and unconstrained coordinate.
    """
    tune = settings.tune or defaults.tune
    free = starts[:, None]
    stats: Arrays = {}
    careful = iter(_CAREFUL_ACCEPT)
    accept = settings.target_accept or defaults.target_accept
    pilot = int(_PILOT_SHARE * tune)
    if pilot >= 20:
        phase = Phase("Warming up", pilot, pilot, accept)
        free = run_chains(density, whitening, starts, phase, settings, rng)[0]
        tune -= 2 * pilot
    draws = settings.draws or settings.first_draws or defaults.draws
    phase = Phase("Sampling", tune, draws, accept)

    def draw(keep: bool) -> Posterior:
        nonlocal free, stats, whitening
        if free.shape[1] > 1:
            whitening = rewhiten(density, whitening, free, defaults.regular)
        new, new_stats = run_chains(density, whitening, free[:, -1], phase, settings, rng)
        # The coordinates and the steps differ between runs, but the posterior is the same.
        free = np.hstack([free, new]) if keep else new
        stats = appended(stats, new_stats) if keep else new_stats
        posterior = finish(free, dataset({name: ((), value) for name, value in stats.items()}))
        posterior.draws.attrs.update(sampler=NAME, target_accept=phase.target_accept)
        return posterior

    def further(remedy: Remedy) -> Posterior:
        nonlocal phase
        surer = next(careful, _CAREFUL_ACCEPT[-1])
        accept = max(phase.target_accept, surer) if remedy.diverged else phase.target_accept
        tune = phase.tune if remedy.keep else 2 * phase.tune
        phase = Phase(remedy.stage, tune, remedy.new_draws(free.shape[1]), accept)
        return draw(remedy.keep)

    found = until_converged(draw(keep=False), further, settings, len(_CAREFUL_ACCEPT), adapts=True)
    # The longest run may be the first to diverge, and then smaller steps have not been tried.
    untried = not settings.draws and phase.target_accept < _CAREFUL_ACCEPT[-1]
    if untried and found.diagnostics().divergences:
        remedy = replace(remedy_for(found, adapts=True), longer=False)
        found = further(remedy)
        settings.derive(found)
        found.notes = (went_on(found, [remedy]),)
    return found
