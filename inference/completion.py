"""From a sampler's draws to a `Fit`."""

from typing import Any

from ..models import atom
from ..models.base import Model
from ..models.observations import Observations
from .derived import add_derived, assign
from .posterior import Posterior
from .result import Fit


def completed(
    model: Model, sample: Observations, posterior: Posterior, seed: int, share: Any = None
) -> Fit:
    """Make a `Fit`, with the derived quantities, any atom at zero and the model's remarks."""
    add_derived(model, sample, posterior)
    atoms = atom.posterior(sample, posterior.chains * posterior.draws.sizes["draw"], seed, share)
    if sample.trading:
        assign(posterior, atoms, {atom.DIM: sample.trading.thin_names})
        posterior.notes += tuple(sample.trading.notes())
    if posterior.judged:
        posterior.notes += tuple(model.notes(posterior.flat, sample))
        posterior.problems += tuple(model.problems(posterior.flat, sample))
    return Fit(model, sample, posterior, seed)
