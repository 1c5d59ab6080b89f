"""Quantities that are computed from the parameters, such as persistence."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..models.base import Derived, Model
from ..models.observations import Observations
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
