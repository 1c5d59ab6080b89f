"""The atom at zero, which any model gets for a series with many scattered zeros.

Each day traded is a zero with the probability `zero_probability`, whose prior is uniform. The
model sees those days as gaps, so the posterior factors into its own and a beta law. How the zeros
of several series coincide is in `standstills`.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from ..data.errors import DataWarning, InputError
from .arrays import Draws, Floats
from .observations import Observations
from .predictive.base import JointLaw, Law
from .predictive.zeros import JointWithZeros, WithZeros
from .standstills import Standstills
from .trading import Trading

NAME = "zero_probability"
DIM = "thin_series"


def _thin(sample: Observations) -> list[str]:
    return sample.trading.thin_names if sample.trading else []


def add_to_pymc(sample: Observations, prefix: str = "") -> None:
    """Add the probability, and the count of zeros, to the PyMC model in context."""
    if sample.trading is None or not _thin(sample):
        return
    zeros, days = sample.trading.counts()
    dims = None
    if len(sample.names) > 1:
        pm.modelcontext(None).add_coord(dims := prefix + DIM, _thin(sample))
    else:
        zeros = zeros[0]
        days = days[0]
    share = pm.Beta(prefix + NAME, 1, 1, dims=dims)
    pm.Binomial(prefix + "zeros", days, share, observed=zeros, dims=dims)


def posterior(sample: Observations, size: int, seed: int, value: Any = None) -> dict[str, Any]:
    """The probability's dims and draws, by its name. One draw is `value`, or the share seen."""
    if value is not None and sample.trading and sample.trading.rounded_names:
        value = _without_rounded(value, sample.trading)
    if sample.trading is None or not _thin(sample):
        if value is not None:
            raise InputError(f"{NAME} is given, but the returns have too few zeros for an atom.")
        return {}
    zeros, days = sample.trading.counts()
    rng = np.random.default_rng([seed, len(NAME)])
    if size == 1:
        draws = (zeros / days if value is None else read(value, _thin(sample)))[None]
    elif sample.trading.standstills.dependent:
        draws = _joint_draws(sample.trading, size, rng)
    else:
        draws = rng.beta(1 + zeros, 1 + days - zeros, (size, len(zeros)))
    return {NAME: ((DIM,), draws) if len(sample.names) > 1 else ((), draws[:, 0])}


def _without_rounded(value: object, trading: Trading) -> dict[str, float] | None:
    """A user's probabilities without any that are given for series whose zeros are rounding."""
    thin = trading.thin_names
    rounded = trading.rounded_names
    names = [name for name in trading.given if name in thin + rounded]
    if isinstance(value, Mapping | pd.Series):
        names = [name for name in names if name in thin or name in value]
    elif thin and np.size(np.asarray(value, object)) in (1, len(thin)):
        names = thin
    given = dict(zip(names, read(value, names), strict=True))
    if ignored := [name for name in rounded if name in given]:
        message = f"{NAME} is ignored for {ignored}, whose zeros are rounding and need no atom."
        warnings.warn(message, DataWarning, stacklevel=6)
    return {name: given[name] for name in thin} or None


def _joint_draws(trading: Trading, size: int, rng: np.random.Generator) -> Floats:
    """Draw the probabilities by the Bayesian bootstrap, which weighs a day alike for all series.

    Each has its exact beta posterior, and those of series that stand still together move together.
    """
    thin = list(trading.thin)
    days = np.hstack([trading.atoms[:, thin], trading.moved[:, thin]])[: trading.fitted]
    prior = np.repeat(np.eye(2), sum(thin), axis=1)  # a day of zeros, and a day of moves
    patterns, counts = np.unique(np.vstack([days, prior]), axis=0, return_counts=True)
    still, moved = np.hsplit(rng.gamma(counts, size=(size, len(counts))) @ patterns, 2)
    return still / (still + moved)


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


def standstills(draws: Draws, sample: Observations) -> Standstills:
    """The law of the zeros under each draw. A series without an atom never stands still."""
    found = np.zeros((len(next(iter(draws.values()))), len(sample.names)))
    if sample.trading is None or not (thin := _thin(sample)):
        return Standstills.independent(found)
    values = draws[NAME] if NAME in draws else posterior(sample, 1, 0)[NAME][1]
    found[:, np.isin(sample.names, thin)] = values.reshape(len(values), -1)
    return sample.trading.standstills.at_shares(found)


def laws(
    moving: Iterator[Law | JointLaw], draws: Draws, sample: Observations
) -> Iterator[Law | JointLaw]:
    """Add the atoms to the laws that a model predicts."""
    zeros = standstills(draws, sample)
    chances = zeros.shares
    for law in moving:
        if not chances.any():
            yield law
        elif isinstance(law, Law):
            yield WithZeros(law, chances[:, 0])
        else:
            yield JointWithZeros(law, zeros)


def simulator(moving: Callable[..., Floats], zeros: Standstills) -> Callable[..., Floats]:
    """Add the atoms to a model's paths. As at a gap, the state moves on unseen beneath a zero."""

    def simulate(draw: int, paths: int, horizon: int, rng: np.random.Generator) -> Floats:
        returns = moving(draw, paths, horizon, rng)
        return zeros.take([draw]).impose(returns[None], rng)[0]

    return simulate if zeros.shares.any() else moving


def pointwise(terms: Floats, draws: Draws, sample: Observations) -> Floats:
    """Turn a model's log densities, by draw and day, into those of the returns as given."""
    trading = sample.trading
    if trading is None or not trading.matters:
        return terms
    days = np.hstack([trading.atoms, trading.moved])
    patterns, pattern_of_day = np.unique(days, axis=0, return_inverse=True)
    zeros = standstills(draws, sample).log_probability(*np.hsplit(patterns, 2))
    jacobian = (trading.moved * np.log(trading.stretch[:-1])).sum(axis=1)
    return terms + zeros[:, pattern_of_day.ravel()] - jacobian
