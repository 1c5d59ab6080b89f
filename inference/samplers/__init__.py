"""Samplers. Each has a function ``run(model, sample, settings)``, which gives a `Posterior`."""

from importlib import import_module
from typing import Any

# The module of each sampler that a model can name. It is imported when it is first needed.
_MODULES = {
    "nuts": "nuts.sampler",
    "markov": "nuts.markov",
    "sv": "sv.sampler",
    "quantile": "quantile",
    "two_stage": "two_stage.sampler",
}


def run_sampler(name: str, *arguments: Any, **options: Any) -> Any:
    """Run the sampler of this name."""
    return import_module(f"{__name__}.{_MODULES[name]}").run(*arguments, **options)
