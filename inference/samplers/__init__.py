"""Samplers. Each has a function ``run(model, sample, settings)``, which gives a `Posterior`."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

from ...models.base import Model
from ...models.observations import Observations
from ..draws.derived import add_derived
from ..draws.posterior import Posterior, Settings

# The module of each sampler that a model can name. It is imported when it is first needed.
_MODULES = {
    "nuts": "nuts.sampler",
    "markov": "nuts.markov",
    "sv": "sv.sampler",
    "quantile": "quantile",
    "point": "point",
    "two_stage": "two_stage.sampler",
}


def run_sampler(
    name: str, model: Model, sample: Observations, settings: Settings, **options: Any
) -> Posterior:
    """Run the sampler of this name."""
    derive = partial(add_derived, model, sample, fixed=options.get("fixed"))
    run = import_module(f"{__name__}.{_MODULES[name]}").run
    return run(model, sample, replace(settings, derive=derive), **options)
