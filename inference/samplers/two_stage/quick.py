"""Short runs of cheaper samplers, for the hundreds of small posteriors of a pairwise fit.

A margin gets split HMC, and the dependence of a pair an independence sampler. Chains that fail
their diagnostics go on, and if they still fail NUTS takes over.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ....models.arrays import Floats
from ....models.base import Model
from ....models.definition import SamplerDefaults
from ....models.observations import Observations
from ...posterior import Posterior, Settings, named
from ..density import Density
from ..geometry import find_modes, scattered
from ..hamiltonian import sample_split
from ..independence import sample_independent
from ..nuts.sampler import sample_modes, unit_free
from ..whitening import Whitening

# A margin's posterior is skewed, so its steps are short.
_TUNE, _ACCEPT, _ATTEMPTS = 80, 0.92, 2
# How many times `first_draws` a first run is: more draws cost less than judging the chains again.
_MARGIN_LENGTH, _DEPENDENCE_LENGTH = 2, 1.5


def _draws(settings: Settings, length: float) -> int:
    return settings.draws or int(length * (settings.first_draws or SamplerDefaults.draws))


def try_dependence(
    density: Density,
    whitening: Whitening,
    settings: Settings,
    rng: np.random.Generator,
    finish: Callable[[Floats, xr.Dataset], Posterior],
) -> Posterior:
    """Sample a dependence of a few parameters. The result may not have converged."""
    draws = _draws(settings, _DEPENDENCE_LENGTH)
    found = sample_independent(density, whitening, draws, settings, rng, finish, _ATTEMPTS)
    found.notes = ()  # that so short a run went on is no news, and it is thinned afterwards
    return found


def run(model: Model, sample: Observations, settings: Settings, **changes: Any) -> Posterior:
    """Draw from the posterior of a model that names NUTS for its sampler."""
    rng = np.random.default_rng(settings.seed)
    density, _, constrain = unit_free(model, sample, **changes)
    modes = find_modes(
        density, [density.unconstrain(values) for values in model.starts(density.variables, rng)]
    )

    def finish(free: Floats, stats: xr.Dataset) -> Posterior:
        return named(density.variables, constrain(free), stats)

    if len(modes) == 1:
        starts = np.array([scattered(density, modes[0], rng) for _ in range(settings.chains)])
        defaults = SamplerDefaults(_draws(settings, _MARGIN_LENGTH), _TUNE, _ACCEPT)
        shape = modes[0].whitening
        found = sample_split(density, shape, starts, defaults, settings, rng, finish, _ATTEMPTS)
        found.notes = ()
        if settings.draws or found.diagnostics().ok:
            return found
    return sample_modes(density, modes, constrain, settings, rng)
