"""Complete a sampler's draws with what follows from them, such as persistence."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models import atom
from ...models.base import Derived, Model
from ...models.observations import Observations
from .posterior import Posterior, dataset


def assign(posterior: Posterior, flat: Derived, coords: Mapping[str, Any]) -> None:
    """Add variables whose draws lie chain after chain."""
    arrays = {
        name: (dims, values.reshape(posterior.chains, -1, *values.shape[1:]))
        for name, (dims, values) in flat.items()
    }
    if arrays:
        posterior.draws = posterior.draws.assign(dataset(arrays, coords))


def add_derived(
    model: Model, sample: Observations, posterior: Posterior, fixed: Any = None
) -> None:
    """Add a model's derived quantities. They are reported, so they count in the verdict.

    `fixed` holds the values of any parameters that were not sampled.
    """
    size = posterior.chains * posterior.draws.sizes["draw"]
    held = {name: np.full(size, value) for name, value in (fixed or {}).items()}
    found = model.derived(posterior.flat | held, sample)
    new = {name: each for name, each in found.items() if name not in posterior.judged}
    assign(posterior, new, {"series": sample.names, "other_series": sample.names})
    if posterior.judged:
        posterior.judge_also(name for name, (_, x) in new.items() if np.isfinite(x).all())


def completed(
    model: Model, sample: Observations, posterior: Posterior, seed: int, share: Any = None
) -> Posterior:
    """Add the derived quantities, any atom at zero and the model's remarks to a posterior."""
    add_derived(model, sample, posterior)
    atoms = atom.posterior(sample, posterior.chains * posterior.draws.sizes["draw"], seed, share)
    if sample.trading:
        assign(posterior, atoms, {atom.DIM: sample.trading.thin_names})
        posterior.notes += tuple(sample.trading.notes())
    if posterior.judged:
        posterior.notes += tuple(model.notes(posterior.flat, sample))
        posterior.problems += tuple(model.problems(posterior.flat, sample))
    return posterior
