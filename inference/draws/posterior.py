"""What a sampler is given, and what it gives back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ...models.arrays import Draws
from ...models.observations import Observations
from ...models.predictive.base import thinned
from ...models.variables import Variables
from ..running.progress import Progress
from .diagnostics import Diagnostics, convergence_table, diagnose

Sampler = Literal["auto", "nuts"]
STATE_DIMS = {"h": ("date",), "weights": ("cluster",), "atoms": ("cluster",), "working": ("term",)}


@dataclass(frozen=True)
class Settings:
    """The user's sampling options. Where `draws` or `tune` is None, the sampler chooses.

    `first_draws` replaces the sampler's choice, though the chains still go on if they fail.
    `quick` lets cheaper samplers be tried before NUTS, where a fit is one of many, and they start
    with `quick_draws` if that is given. `derive` adds the derived quantities to a posterior, so
    that the chains go on until those pass too.
    `sampler` is "nuts" where the user asks for NUTS on the PyMC model in place of every
    accelerator, whatever `quick` says.
    """

    seed: int
    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    target_accept: float | None = None
    progress: Progress = field(default_factory=Progress)
    first_draws: int | None = None
    quick: bool = False
    derive: Callable[["Posterior"], None] = lambda _: None
    sampler: Sampler = "auto"
    quick_draws: int | None = None

    @property
    def accelerated(self) -> bool:
        """Whether a sampler that is faster than NUTS may be used."""
        return self.sampler == "auto"

    @property
    def by_default(self) -> bool:
        """Whether the user has left the sampler's length and steps alone: those mean NUTS's."""
        return self.draws is self.tune is self.target_accept is None


def dataset(
    arrays: Mapping[str, tuple[tuple[str, ...], Any]], coords: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Label arrays that run over chain, draw and then their own dims."""
    data = {name: (("chain", "draw", *dims), x) for name, (dims, x) in arrays.items()}
    sizes = {k: n for dims, x in data.values() for k, n in zip(dims, np.shape(x), strict=True)}
    labels = {dim: np.arange(sizes[dim]) for dim in ("chain", "draw") if dim in sizes}
    return xr.Dataset(data, labels | {k: v for k, v in (coords or {}).items() if k in sizes})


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
    log_likelihood
        That of each fitted day, if it was asked for.
    """

    draws: xr.Dataset
    stats: xr.Dataset = field(default_factory=xr.Dataset)
    judged: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    log_likelihood: xr.Dataset = field(default_factory=xr.Dataset)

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

    def thinned(self, most: int | None) -> Draws:
        """At most so many of the flat draws, spread evenly over the chains."""
        total = self.chains * self.draws.sizes["draw"]
        if most is None or most >= total:
            return self.flat
        kept = thinned(total, most - most % self.chains or most)
        return {name: values[kept] for name, values in self.flat.items()}

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """R-hat and effective sample sizes for each entry of the judged variables."""
        return convergence_table(self.draws[list(self.judged)])

    def judge_also(self, names: Iterable[str]) -> None:
        """Count more of the variables in the verdict."""
        if new := [name for name in names if name not in self.judged]:
            if "convergence" in vars(self):  # keep the rows that have been computed
                self.convergence = pd.concat([self.convergence, convergence_table(self.draws[new])])
            self.judged += tuple(new)

    def diagnostics(self) -> Diagnostics:
        """Judge the draws."""
        divergences = (
            int(self.stats["diverging"].to_numpy().sum()) if "diverging" in self.stats else 0
        )
        sampler = str(self.draws.attrs.get("sampler", ""))
        return diagnose(self.convergence, divergences, self.problems, self.notes, sampler)


def named(variables: Variables, draws: Draws, stats: xr.Dataset) -> Posterior:
    """Label the parameters' draws, which run over chain and draw."""
    arrays = {name: (dims, draws[name]) for name, dims in variables.dims.items()}
    return Posterior(dataset(arrays, variables.coords), stats, tuple(arrays))


def labelled(variables: Variables, draws: Draws, chains: int, sample: Observations) -> xr.Dataset:
    """Label draws that lie chain after chain, those of latent states among them."""
    arrays = {}
    dates = sample.returns.index.rename("date")
    for name, x in draws.items():
        own = STATE_DIMS.get(name, ())
        dims = variables.dims.get(name, ("series",) * (x.ndim - 1 - len(own)) + own)
        arrays[name] = dims, x.reshape(chains, -1, *x.shape[1:])
    return dataset(arrays, {"date": dates, **variables.labels, **variables.coords})
