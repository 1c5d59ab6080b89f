"""NUTS on a model's compiled posterior."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ....models.arrays import Floats
from ....models.base import Model, SamplerDefaults
from ....models.layout import Layout
from ....models.observations import Observations
from ....models.parameters import Density
from ...diagnostics import diagnose
from ...posterior import Posterior, Settings, dataset, named
from ..geometry import find_modes, rewhiten, scattered
from .chains import Phase, Whitening, run_chains

_PILOT_SHARE = 0.3  # of the warm-up, for tuning the pilot and again for its draws
_CAREFUL_ACCEPT = (0.95, 0.99)  # for each further attempt, after divergences


def sample(model: Model, sample: Observations, settings: Settings) -> Posterior:
    """Draw from the posterior of a model that has a compiled likelihood."""
    layout, rng = model.layout(sample), np.random.default_rng(settings.seed)
    inner, density = unit_free(model, sample, layout)
    modes = find_modes(density, [inner.unconstrain(theta) for theta in model.starts(inner, rng)])
    # Chains start at each mode that matters: if they cannot cross, R-hat will say so.
    starts = [scattered(density, modes[k % len(modes)], rng) for k in range(settings.chains)]

    def finish(free: Floats, stats: xr.Dataset) -> Posterior:
        return Posterior(named(layout, layout.constrain(free)), stats, tuple(layout.variables))

    defaults, whitening = model.sampler_defaults(sample), modes[0].whitening
    return sample_density(density, whitening, np.array(starts), defaults, settings, rng, finish)


def unit_free(model: Model, sample: Observations, layout: Layout) -> tuple[Layout, Density]:
    """The posterior of the standardised returns, where that is the same in free coordinates.

    It is under the default priors. The chains then take the very same steps in any units, where
    rounding would otherwise set them apart by their Monte Carlo error.
    """
    density, standard = layout.posterior(model.sampling_likelihood(sample)), sample.standardised()
    inner = model.layout(standard)
    other = inner.posterior(model.sampling_likelihood(standard))
    start = inner.unconstrain(inner.start())
    slopes = [(density(point)[1], other(point)[1]) for point in (start + 0.1, start - 0.3)]
    same = all(np.allclose(*pair, rtol=1e-4, atol=1e-3) for pair in slopes)
    return (inner, other) if same else (layout, density)


def sample_density(
    density: Density,
    whitening: Whitening,
    starts: Floats,
    defaults: SamplerDefaults,
    settings: Settings,
    rng: np.random.Generator,
    finish: Callable[[Floats, xr.Dataset], Posterior],
) -> Posterior:
    """Run a pilot to learn the posterior's shape, and then the chains.

    Unless the user has set the number of draws, chains that fail their diagnostics go on from
    where they are, twice at most: for twice as long, and with smaller steps after divergences.
    `finish` names the draws, which come by chain, draw and free coordinate.
    """
    tune = defaults.tune if settings.tune is None else settings.tune
    accept, pilot = settings.target_accept or defaults.target_accept, int(_PILOT_SHARE * tune)
    free = starts[:, None]
    if pilot >= 20:
        phase = Phase("Warming up", pilot, pilot, accept)
        free, tune = (
            run_chains(density, whitening, starts, phase, settings, rng)[0],
            tune - 2 * pilot,
        )

    first = phase = Phase("Sampling", tune, settings.draws or defaults.draws, accept)
    for careful in (*_CAREFUL_ACCEPT, None):
        if free.shape[1] > 1:
            whitening = rewhiten(density, whitening, free)
        free, stats = run_chains(density, whitening, free[:, -1], phase, settings, rng)
        settings.progress.stage("Checking convergence")
        posterior = finish(free, dataset({name: ((), value) for name, value in stats.items()}))
        verdict = posterior.diagnostics()
        if verdict.ok or settings.draws or careful is None:
            break
        mixed = diagnose(posterior.convergence, 0, (), ()).ok
        accept = max(accept, careful) if verdict.divergences else accept
        phase = Phase("Sampling further", 2 * phase.tune, phase.draws * (1 if mixed else 2), accept)
    if phase is not first:
        posterior.notes += (
            f"The first run failed its diagnostics, so the chains went on: these are {phase.draws} "
            f"draws each, at target_accept={accept}.",
        )
    posterior.draws.attrs.update(sampler="nutpie", target_accept=accept)
    return posterior
