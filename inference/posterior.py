"""What a sampler is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..models.arrays import Floats
from ..models.layout import Layout
from ..models.parameters import Draws
from .diagnostics import Diagnostics, convergence_table, diagnose
from .progress import Progress


@dataclass(frozen=True)
class Settings:
    """The user's sampling options. Where `draws` or `tune` is None, the sampler chooses."""

    seed: int
    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    target_accept: float | None = None
    progress: Progress = field(default_factory=Progress)


def dataset(
    arrays: Mapping[str, tuple[tuple[str, ...], Any]], coords: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Label arrays that run over chain, draw and then their own dims."""
    data = xr.Dataset({name: (("chain", "draw", *d), a) for name, (d, a) in arrays.items()})
    labels = {dim: np.arange(data.sizes[dim]) for dim in ("chain", "draw") if dim in data.dims}
    return data.assign_coords(labels | {k: v for k, v in (coords or {}).items() if k in data.dims})


def named(layout: Layout, theta: Floats) -> xr.Dataset:
    """Label thetas that run over chain and draw."""
    values = layout.unpack(theta)
    arrays = {name: (variable.dims, values[name]) for name, variable in layout.variables.items()}
    return dataset(arrays, layout.coords)


@dataclass(eq=False)
class Posterior:
    """Draws, and what is known of their quality.

    Attributes
    ----------
    draws
        Everything that the model needs of a draw. Its `attrs` record how it was sampled.
    stats
        The sampler's statistics, by ArviZ's names.
    judged
        The variables on which convergence is judged; none where the parameters were given.
    problems, notes
        What the sampler has to say beyond R-hat, ESS and divergences.
    """

    draws: xr.Dataset
    stats: xr.Dataset = field(default_factory=xr.Dataset)
    judged: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def chains(self) -> int:
        """The number of chains."""
        return self.draws.sizes["chain"]

    @property
    def flat(self) -> Draws:
        """The draws as models take them: chain after chain along one axis."""
        return {
            str(name): array.to_numpy().reshape(-1, *array.shape[2:])
            for name, array in self.draws.items()
        }

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """R-hat and effective sample sizes for each entry of the judged variables."""
        return convergence_table(self.draws[list(self.judged)])

    def diagnostics(self) -> Diagnostics:
        """Judge the draws."""
        divergences = int(self.stats["diverging"].sum()) if "diverging" in self.stats else 0
        return diagnose(self.convergence, divergences, self.problems, self.notes)
