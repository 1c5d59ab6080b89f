"""NUTS for Markov switching: sample without the order of the regimes, and sort each draw.

Under priors that treat the regimes alike, this is the posterior of the ordered model. The order
is a wall, though, which a regime with few days cannot pass on its way from calm to wild.
"""

import numpy as np
import xarray as xr

from ....models.arrays import Floats
from ....models.markov.model import MarkovSwitching
from ....models.observations import Observations
from ...posterior import Posterior, Settings, named
from ..geometry import find_modes, maximise, scattered
from .sampler import sample_density, unit_free


def sample(model: MarkovSwitching, sample: Observations, settings: Settings) -> Posterior:
    """Draw from the posterior, with a chain at each mode that matters."""
    unordered, rng = model.unordered(), np.random.default_rng(settings.seed)
    layout = unordered.layout(sample)
    inner, density = unit_free(unordered, sample, layout)

    def in_order(free: Floats) -> Floats:
        draws = layout.unpack(layout.constrain(free.reshape(-1, layout.free_size)))
        return layout.pack(model.sorted(draws, sample)).reshape(*free.shape[:-1], -1)

    def finish(free: Floats, stats: xr.Dataset) -> Posterior:
        return Posterior(named(layout, in_order(free)), stats, tuple(layout.variables))

    def peak(theta: Floats) -> Floats:
        """Sorted, so that one mode under two sets of labels is not taken for two."""
        draw = inner.unpack(inner.constrain(maximise(density, inner.unconstrain(theta))[1][None]))
        seen = sample if inner is layout else sample.standardised()
        return inner.unconstrain(inner.pack(model.sorted(draw, seen))[0])

    modes = find_modes(density, [peak(theta) for theta in model.starts(inner, rng)])
    starts = [scattered(density, modes[k % len(modes)], rng) for k in range(settings.chains)]
    defaults, whitening = model.sampler_defaults(sample), modes[0].whitening
    return sample_density(density, whitening, np.array(starts), defaults, settings, rng, finish)
