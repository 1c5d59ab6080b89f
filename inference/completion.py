"""From a sampler's draws to a `Fit`."""

from typing import Any

from ..models import atom
from ..models.base import Model
from ..models.observations import Observations
from .posterior import Posterior, dataset
from .result import Fit


def completed(
    model: Model, sample: Observations, posterior: Posterior, seed: int, share: Any = None
) -> Fit:
    """Make a `Fit`, with the derived quantities, any atom at zero and the model's remarks."""
    shape, size = (posterior.chains, -1), posterior.chains * posterior.draws.sizes["draw"]
    added = model.derived(posterior.flat, sample) | atom.posterior(sample, size, seed, share)
    derived = {
        name: (dims, values.reshape(*shape, *values.shape[1:]))
        for name, (dims, values) in added.items()
    }
    coords = {"series": sample.names, "other_series": sample.names}
    if sample.trading:
        coords[atom.DIM] = sample.trading.thin_names
        posterior.notes += tuple(sample.trading.notes())
    posterior.draws = posterior.draws.assign(dataset(derived, coords))
    if posterior.judged:
        posterior.notes += tuple(model.notes(posterior.flat, sample))
        posterior.problems += tuple(model.problems(posterior.flat, sample))
    return Fit(model, sample, posterior, seed)
