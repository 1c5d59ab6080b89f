"""The former home of `completed`."""

from ..models.base import Model
from ..models.observations import Observations
from . import derived
from .posterior import Posterior
from .result import Fit


def completed(model: Model, sample: Observations, posterior: Posterior, seed: int) -> Fit:
    """Make a `Fit` of a sampler's draws."""
    return Fit(model, sample, derived.completed(model, sample, posterior, seed), seed)
