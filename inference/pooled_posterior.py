"""The posterior of an ensemble: those of its members, each with a share of the draws."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ..models.arrays import Draws, Floats
from ..models.ensemble import pooled_draws
from ..models.predictive.pooled import allot, most_draws
from .diagnostics import Diagnostics
from .posterior import Posterior, dataset

_FEWEST_DRAWS = 1000  # where fewer cannot express the weights, some are repeated


class PooledPosterior(Posterior):
    """One chain, in which the members' draws follow one another. `draws` says whose each is."""

    def __init__(self, parts: Mapping[str, Posterior], weights: Floats) -> None:
        self.parts, self.weights = dict(parts), weights
        self._sizes = [part.chains * part.draws.sizes["draw"] for part in parts.values()]
        total = most_draws(weights, self._sizes)
        if not np.allclose(total * weights, np.round(total * weights)):
            total = max(total, _FEWEST_DRAWS)
        draws = dataset({"member": ((), allot(weights, self._sizes, total)[0][None])})
        draws.attrs["stages"] = max(int(p.draws.attrs.get("stages", 1)) for p in parts.values())
        super().__init__(draws)

    @property
    def flat(self) -> Draws:
        return self.thinned(None)

    def thinned(self, most: int | None) -> Draws:
        total = self.draws.sizes["draw"]
        owner, picks = allot(self.weights, self._sizes, min(total, most or total))
        members = [
            {name: values[own] for name, values in part.flat.items()}
            for part, own in zip(self.parts.values(), picks, strict=True)
        ]
        return pooled_draws(owner, members)

    @cached_property
    def convergence(self) -> pd.DataFrame:
        return pd.concat({name: part.convergence for name, part in self.parts.items()})

    def diagnostics(self) -> Diagnostics:
        """Each member is judged on its own, since they have no parameter in common."""
        each = {name: part.diagnostics() for name, part in self.parts.items()}
        return Diagnostics(
            [f"{name}: {line}" for name, own in each.items() for line in own.problems],
            [f"{name}: {line}" for name, own in each.items() for line in own.notes],
            self.convergence,
            sum(own.divergences for own in each.values()),
            "; ".join(dict.fromkeys(own.sampler for own in each.values() if own.sampler)),
        )
