"""Lagged means: ``m[t] = mu + A (r[t-1] - mu)``, where A is the parameter `lagged`.

A row of A belongs to its series' margin, for which the previous returns of all series are
regressors. So margins can be sampled one by one, and forecast under each draw, as ever.

A margin on its own does not know the others' `mu`. Its regressors are therefore measured from their
`centre`, the mean of the fitted days, and its own constant is ``mu + A (centre - mu)``. A missing
return, and that before the first day, count as the centre.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ..arrays import Floats
from ..base import Simulator
from ..observations import Observations
from ..parameters import Data, Declare
from .kernels import MeanCoefficients

Value: TypeAlias = TensorVariable | Floats

NAME = "lagged"
DIM = "leader"
# Of the prior, between series of equal spread. Most effects are nil, but that of a later close can
# be 0.5, which heavy tails leave as it is.
_PRIOR_NU = 3
_PRIOR_SCALE = 0.1  # divided by the root of the number of series, so that noise does not pile up


@dataclass(frozen=True, eq=False)
class Follower(Observations):
    """One series, with the previous returns of all: `lags`, up to the day after the sample."""

    lags: Floats = field(kw_only=True)

    @classmethod
    def given_lags(cls, column: Observations, lags: Floats) -> "Follower":
        """Add the lags to one series."""
        own = {each.name: getattr(column, each.name) for each in fields(Observations)}
        return cls(**own, lags=lags)

    @cached_property
    def spread(self) -> Floats:
        """The root mean square of each series' lags, over the fitted days that have one."""
        known = self.lags[: self.fitted + 1]
        squares = (known**2).sum(axis=0) / np.maximum(np.count_nonzero(known, axis=0), 1)
        return np.sqrt(np.where(squares > 0, squares, 1))

    def standardised(self) -> "Follower":
        lags = np.round(self.lags / self.spread * 2**26) / 2**26
        return Follower.given_lags(super().standardised(), lags)


def lags_of(sample: Observations, centre: Floats) -> Floats:
    """The returns of the day before less their centre, by day and series."""
    return np.vstack([np.zeros(len(centre)), np.nan_to_num(sample.values - centre)])


def lag_data(sample: Follower) -> Data:
    """The regressors of a margin, with the lags after any of the user's."""
    regressors = sample.lags
    if count := sample.exog.shape[1]:
        days = max(len(sample.regressors), len(sample.lags))
        regressors = np.full((days, count + len(sample.spread)), np.nan)  # where either runs out
        regressors[: len(sample.regressors), :count] = sample.regressors
        regressors[: len(sample.lags), count:] = sample.lags
    return {"regressors": regressors, "lag_spread": sample.spread}


def lag_coefficients(prior: Declare, data: Data) -> Value:
    """Declare a margin's row of A."""
    count = data["lag_spread"].shape[0]
    unit = data["scale"][..., None] / data["lag_spread"]
    sigma = unit * _PRIOR_SCALE / (1.0 * count) ** 0.5
    return prior(NAME, StudentT, _PRIOR_NU, 0, sigma, start=0, dims={DIM: count}, unit=unit / 30)


def without_lags(mean: MeanCoefficients, data: Data) -> MeanCoefficients:
    """A margin's mean as it is simulated alone. `with_lags` adds the rest to the joint paths."""
    return mean._replace(coef=mean.coef[..., : len(data["regressor_sd"])])


def StudentT(nu: float, mu: float, sigma: Value, size: tuple[int, ...] | None) -> Value:
    """PyMC's t law, with its scale as the third argument."""
    return pm.StudentT.dist(nu, mu=mu, sigma=sigma, size=size)


def added_to_constants(mu: Value, effects: Value, centre: Value) -> Value:
    """What rows of A add to their margins' own constants, under any leading axes."""
    return (effects * (centre - mu)[..., None, :]).sum(axis=-1)


def from_constants(constants: Floats, effects: Floats, centre: Floats) -> Floats:
    """Give `mu` from the margins' own constants, by draw and series."""
    slack = np.eye(len(centre)) - effects
    return centre + np.linalg.solve(slack, (constants - centre)[..., None])[..., 0]


def largest_root(effects: Floats) -> Floats:
    """The size of A's largest eigenvalue, by draw. The means are stationary if it is below 1."""
    return np.abs(np.linalg.eigvals(effects)).max(axis=-1)


def with_lags(unlagged: Simulator, effects: Floats, first: Floats, centre: Floats) -> Simulator:
    """Add each day's effect on the next to paths without it. `first` is the first day's lag."""

    def simulate(
        draw: int,
        paths: int,
        horizon: int,
        rng: np.random.Generator,
        uniforms: Floats | None = None,
    ) -> Floats:
        returns = unlagged(draw, paths, horizon, rng)
        lag = first
        for day in range(horizon):
            returns[:, day] += lag @ effects[draw].T
            lag = returns[:, day] - centre
        return returns

    return simulate
