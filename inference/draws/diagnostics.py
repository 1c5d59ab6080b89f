"""Whether the chains can be trusted, and what to do if not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...models.arrays import Floats
from .mixing import rhat_and_ess

MAX_RHAT = 1.01
MIN_ESS = 400
# How a two-stage fit's note begins. A pairwise fit finds its pairs' notes by it, to count them.
OVERSTATED = "Joining the two stages overstates the ESS"
NO_WIDTH = "A baseline has no posterior, so its intervals have no width."
_ENTRIES_AT_ONCE = 16  # few enough for their draws to stay in the processor's cache


class ConvergenceWarning(UserWarning):
    """The sampler has not converged, so figures from the fit may be wrong."""


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The verdict on a fit.

    Attributes
    ----------
    problems
        Reasons not to trust it, each with what to do.
    notes
        Remarks that do not count against it.
    table
        `r_hat`, `ess_bulk` and `ess_tail` by parameter, and by derived quantity such as
        persistence.
    divergences
        How many of the draws came from a path that diverged.
    sampler
        The name of the sampler that ran.
    """

    problems: list[str]
    notes: list[str]
    table: pd.DataFrame = field(repr=False)
    divergences: int = 0
    sampler: str = ""

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    def __repr__(self) -> str:
        if not self.ok:
            verdict = "NOT CONVERGED."
        elif self.sampler == "point":
            verdict = NO_WIDTH
        elif self.table.empty:
            verdict = "Nothing was sampled: the parameters were given."
        else:
            least = self.table[["ess_bulk", "ess_tail"]].min(axis=None)
            verdict = (
                f"Converged: R-hat at most {self.table['r_hat'].max():.3f}, "
                f"at least {least:.0f} effective draws, no divergences."
            )
        if self.sampler not in ("", "point"):
            verdict += f" Sampler: {self.sampler}."
        lines = [f"Problem: {line}" for line in self.problems]
        return "\n".join([verdict, *lines, *(f"Note: {line}" for line in self.notes)])


def entries(draws: xr.Dataset) -> Iterator[tuple[str, Floats]]:
    """Each number of the posterior with its label, by chain and draw; a correlation only once."""
    for name, array in draws.items():
        dims = array.dims[2:]
        values = array.to_numpy()
        for entry in product(*(enumerate(array[dim].to_numpy()) for dim in dims)):
            index: tuple[Any, ...] = (..., *(k for k, _ in entry))
            labels = ", ".join(str(label) for _, label in entry)
            if "other_series" not in dims or index[-2] < index[-1]:
                yield (f"{name}[{labels}]" if dims else str(name)), values[index]


def convergence_table(draws: xr.Dataset) -> pd.DataFrame:
    """ArviZ's rank-normalised R-hat and effective sample sizes, of each entry that varies."""
    varying = {label: values for label, values in entries(draws) if np.ptp(values) != 0}
    rows = list(varying.values())
    table = np.empty((len(rows), 3))
    for first in range(0, len(rows), _ENTRIES_AT_ONCE):
        batch = slice(first, first + _ENTRIES_AT_ONCE)
        table[batch] = rhat_and_ess(np.array(rows[batch], float))
    return pd.DataFrame(table, list(varying), ["r_hat", "ess_bulk", "ess_tail"])


def diagnose(
    table: pd.DataFrame,
    divergences: int,
    problems: Sequence[str],
    notes: Sequence[str],
    sampler: str = "",
) -> Diagnostics:
    """Put the failures among these figures into words."""
    found = list(problems)
    rhat, bulk, tail = (table[name].to_numpy(float) for name in ("r_hat", "ess_bulk", "ess_tail"))
    ess = np.nan_to_num(np.fmin(bulk, tail))
    if (rhat > MAX_RHAT).any():
        worst = np.nanargmax(rhat)
        cure = "Raise draws and tune."
        if rhat[worst] > 1.1:
            cure += " If it stays, the chains are in different modes: simplify the model."
        label = table.index[worst]
        found.append(f"R-hat is {rhat[worst]:.3f} for {label}, above {MAX_RHAT}. {cure}")
    if (ess < MIN_ESS).any():
        found.append(
            f"The effective sample size (ESS) is {ess.min():.0f} for {table.index[ess.argmin()]}, "
            f"under {MIN_ESS}. Raise draws."
        )
    if divergences:
        found.append(
            f"There were {divergences} divergences. Raise target_accept towards 1, or use "
            "heavier-tailed errors or tighter priors."
        )
    return Diagnostics(found, list(notes), table, divergences, sampler)
