"""NUTS for a model with regimes: sample without the order of the regimes, and sort each draw.

Under priors that treat the regimes alike, this is the posterior of the ordered model. The order
is a boundary, though, which a regime with few days cannot cross on its way from calm to volatile.
"""

import numpy as np

from ....models.arrays import Draws, Floats
from ....models.markov.chain import RegimeModel
from ....models.observations import Observations
from ...draws.posterior import Posterior, Settings
from ..geometry import find_modes, maximise
from .sampler import sample_modes, unit_free


def run(model: RegimeModel, sample: Observations, settings: Settings) -> Posterior:
    """Draw from the posterior, with a chain at each mode that matters."""
    density, seen, constrain = unit_free(model.unordered(), sample)
    rng = np.random.default_rng(settings.seed)

    def in_order(free: Floats) -> Draws:
        draws = model.sorted(constrain(free.reshape(-1, density.size)), sample)
        return {name: x.reshape(*free.shape[:-1], *x.shape[1:]) for name, x in draws.items()}

    starts = map(density.unconstrain, model.starts(density.variables, rng))
    peaks = np.array([maximise(density, start)[1] for start in starts])
    # Sorted, so that one mode under two sets of labels is not taken for two.
    found = model.sorted(density.constrain(peaks), seen)
    found = density.variables.to_pymc(found)
    ordered = [density.unconstrain({k: x[i] for k, x in found.items()}) for i in range(len(peaks))]
    return sample_modes(density, find_modes(density, ordered), in_order, settings, rng)
