"""Each return against the law that the model gave it the day before."""

import zlib
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...models.base import Model
from ...models.observations import Observations
from ...models.predictive.base import JointLaw, Law
from ...models.predictive.quantile import Quantiles, refuse


class Residuals(NamedTuple):
    """Standardised residuals by day and series, and transforms by draw too. NaN at a gap."""

    standardised: Floats
    transforms: Floats


def residuals_of(
    model: Model, laws: Iterator[Law | JointLaw], sample: Observations, seed: int
) -> Residuals:
    """Standardise by the predictive mean and sd, and take each draw's P(r ≤ the return)."""
    # The laws are of one period, which the return that ends a halt is scaled to.
    returns = sample.traded.to_numpy(float) / sample.stretch[:-1]
    first = next(laws)
    standardised = np.full(returns.shape, np.nan)
    transforms = np.full((first.size, *returns.shape), np.nan)
    keys = [zlib.crc32(name.encode()) for name in sample.names]  # the same in any company
    places = [np.random.default_rng([seed, key]).random(sample.days) for key in keys]
    for day, law in zip(range(sample.days), chain([first], laws), strict=False):
        if isinstance(law, Quantiles):
            refuse("residuals")
        for i in np.flatnonzero(~np.isnan(returns[day])).tolist():
            own = law if isinstance(law, Law) else law.marginal(i)
            x = returns[day, i]
            means = own.mean()
            variances = own.variance()
            # As in `Fit.volatility`: one draw of a mixture can outweigh all the others.
            variance = np.median(variances) if model.hidden else variances.mean()
            standardised[day, i] = (x - means.mean()) / np.sqrt(variance + means.var())
            if x:
                transforms[:, day, i] = own.cdf(x)
            else:  # a zero stands for any smaller move, and may be an atom
                below = own.cdf(-sample.zero_width[i])
                above = own.cdf(sample.zero_width[i])
                transforms[:, day, i] = below + places[i][day] * (above - below)
    return Residuals(standardised, transforms)


def residual_table(
    model: Model, laws: Iterator[Law | JointLaw], sample: Observations, seed: int
) -> pd.DataFrame:
    """The columns "residual" and "pit", under a joint model each with a column for each series."""
    standardised, transforms = residuals_of(model, laws, sample, seed)
    columns = pd.MultiIndex.from_product([["residual", "pit"], sample.names])
    values = np.hstack([standardised, transforms.mean(axis=0)])
    table = pd.DataFrame(values, sample.returns.index, columns)
    return table if model.joint else table.droplevel(1, axis=1)
