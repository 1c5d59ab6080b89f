"""The atom at zero, which any model gets for a series with many scattered zeros.

Each day traded is a zero with the probability `zero_probability`, whose prior is uniform. The
model sees those days as gaps, so the posterior factors into its own and a beta law.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from ..data.errors import InputError
from .arrays import Draws, Floats
from .observations import Observations
from .predictive.base import JointLaw, Law
from .predictive.zeros import JointWithZeros, WithZeros

NAME, DIM = "zero_probability", "thin_series"


def _thin(sample: Observations) -> list[str]:
    return sample.trading.thin_names if sample.trading else []


def add_to_pymc(sample: Observations, prefix: str = "") -> None:
    """Add the probability, and the count of zeros, to the PyMC model in context."""
    if sample.trading is None or not _thin(sample):
        return
    (zeros, days), dims = sample.trading.counts(), None
    if len(sample.names) > 1:
        pm.modelcontext(None).add_coord(dims := prefix + DIM, _thin(sample))
    else:
        zeros, days = zeros[0], days[0]
    share = pm.Beta(prefix + NAME, 1, 1, dims=dims)
    pm.Binomial(prefix + "zeros", days, share, observed=zeros, dims=dims)


def posterior(sample: Observations, size: int, seed: int, value: Any = None) -> dict[str, Any]:
    """The probability's dims and draws, by its name. One draw is `value`, or the share seen."""
    if sample.trading is None or not _thin(sample):
        if value is not None:
            raise InputError(f"{NAME} is given, but the returns have too few zeros for an atom.")
        return {}
    zeros, days = sample.trading.counts()
    if size == 1:
        draws = (zeros / days if value is None else read(value, _thin(sample)))[None]
    else:
        rng = np.random.default_rng([seed, len(NAME)])
        draws = rng.beta(1 + zeros, 1 + days - zeros, (size, len(zeros)))
    return {NAME: ((DIM,), draws) if len(sample.names) > 1 else ((), draws[:, 0])}


def split(params: Any) -> tuple[Any, Any]:
    """A user's parameter values without the probability, and that, or None."""
    if not (isinstance(params, Mapping | pd.Series) and NAME in params):
        return params, None
    return {name: value for name, value in params.items() if name != NAME}, params[NAME]


def read(value: Any, names: list[str]) -> Floats:
    """Check a user's probabilities: one for all these series, or one for each."""
    try:
        named = isinstance(value, Mapping | pd.Series)
        found = np.array([value[name] for name in names] if named else value, dtype=float)
        if np.all((found >= 0) & (found < 1)):
            return np.broadcast_to(found, len(names)).copy()
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{NAME} must be at least 0 and below 1 for each of {names}, not {value!r}.")


def shares(draws: Draws, sample: Observations) -> Floats:
    """The probability of a zero by draw and series, which is 0 where there is no atom."""
    found = np.zeros((len(next(iter(draws.values()))), len(sample.names)))
    if thin := _thin(sample):
        values = draws[NAME] if NAME in draws else posterior(sample, 1, 0)[NAME][1]
        found[:, np.isin(sample.names, thin)] = values.reshape(len(values), -1)
    return found


def laws(
    moving: Iterator[Law | JointLaw], draws: Draws, sample: Observations
) -> Iterator[Law | JointLaw]:
    """Add the atoms to the laws that a model predicts."""
    chances = shares(draws, sample)
    for law in moving:
        if not chances.any():
            yield law
        elif isinstance(law, Law):
            yield WithZeros(law, chances[:, 0])
        else:
            yield JointWithZeros(law, chances)


def simulator(moving: Callable[..., Floats], chances: Floats) -> Callable[..., Floats]:
    """Add the atoms to a model's paths. As at a gap, the state moves on unseen beneath a zero."""

    def simulate(draw: int, paths: int, horizon: int, rng: np.random.Generator) -> Floats:
        returns = moving(draw, paths, horizon, rng)
        return np.where(rng.random(returns.shape) < chances[draw], 0.0, returns)

    return simulate if chances.any() else moving


def pointwise(terms: Floats, draws: Draws, sample: Observations) -> Floats:
    """Turn a model's log densities, by draw and day, into those of the returns as given."""
    if sample.trading is None or not sample.trading.matters:
        return terms
    chances, moved = shares(draws, sample), ~np.isnan(sample.values)
    zeros = np.log(np.maximum(chances, 1e-300)) @ sample.trading.atoms.T
    jacobian = (moved * np.log(sample.trading.stretch[:-1])).sum(axis=1)
    return terms + zeros + np.log1p(-chances) @ moved.T - jacobian
