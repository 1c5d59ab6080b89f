"""Each return against the law that the model gave it the day before."""

import zlib
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...models.base import Model
from ...models.ensemble import Ensemble
from ...models.factor.model import FactorModel
from ...models.observations import Observations
from ...models.predictive.base import JointLaw, Law
from ...models.predictive.days import of_days
from ...models.predictive.quantile import Quantiles, refuse
from ...models.work import Work

_DRAWS = 200
# Each transform of a factor model inverts a characteristic function, and so it keeps fewer draws.
_FACTOR_TRANSFORMS = 1_000_000  # draws × days × series
_FEWEST_DRAWS = 4
_ROWS_AT_ONCE = 600  # draws × days


class Residuals(NamedTuple):
    """Standardised residuals by day and series, and transforms by draw too. NaN at a gap."""

    standardised: Floats
    transforms: Floats


def default_draws(model: Model, sample: Observations) -> int:
    """Under how many draws to transform every return.

    A check's p-value is the mean of those under each draw. Each of them is about uniform if the
    model is right, so a few draws serve. That fails for a model with a hidden state: its transforms
    are uniform only once they are averaged over many states, and a few would raise false alarms.
    """
    members = model.members.values() if isinstance(model, Ensemble) else [model]
    if model.hidden or not any(isinstance(member, FactorModel) for member in members):
        return _DRAWS
    fewest = _FEWEST_DRAWS * len(members)
    return min(max(_FACTOR_TRANSFORMS // sample.values.size, fewest), _DRAWS)


def residuals_of(
    model: Model, laws: Iterator[Law | JointLaw], sample: Observations, seed: int
) -> Residuals:
    """Standardise by the predictive mean and sd, and take each draw's P(r ≤ the return)."""
    # The laws are of one period, which the return that ends a halt is scaled to.
    returns = sample.traded.to_numpy(float) / sample.stretch[:-1]
    keys = [zlib.crc32(name.encode()) for name in sample.names]  # the same in any company
    places = np.transpose([np.random.default_rng([seed, key]).random(sample.days) for key in keys])
    with Work("Setting each return against its forecast", sample.days) as work:
        first = next(laws)
        if isinstance(first, Quantiles):
            refuse("residuals")
        standardised = np.full(returns.shape, np.nan)
        transforms = np.full((first.size, *returns.shape), np.nan)
        for days, law in _runs(islice(chain([first], laws), sample.days), first.size):
            for i in np.flatnonzero(~np.isnan(returns[days]).all(axis=0)).tolist():
                own = law if isinstance(law, Law) else law.marginal(i)
                x = returns[days, i]
                standardised[days, i] = _standardised(own, x, bool(model.hidden))
                transforms[:, days, i] = _transforms(own, x, sample.zero_width[i], places[days, i])
            work.update(days.stop)
    return Residuals(standardised, transforms)


def _runs(laws: Iterator[Law | JointLaw], draws: int) -> Iterator[tuple[slice, Law | JointLaw]]:
    """Runs of days, each with one law whose draws are those of each day in turn."""
    first = 0
    while block := list(islice(laws, max(1, _ROWS_AT_ONCE // draws))):
        joined = None if isinstance(block[0], Law) else of_days(cast(list[JointLaw], block))
        if joined is None:
            yield from ((slice(day, day + 1), law) for day, law in enumerate(block, first))
        else:
            yield slice(first, first + len(block)), joined
        first += len(block)


def _standardised(law: Law, x: Floats, hidden: bool) -> Floats:
    """Each day's return less its predictive mean, over its predictive standard deviation."""
    means = law.mean().reshape(len(x), -1)
    variances = law.variance().reshape(len(x), -1)
    # As in `Fit.volatility`: one draw of a mixture can outweigh all the others.
    variance = np.median(variances, axis=1) if hidden else variances.mean(axis=1)
    return (x - means.mean(axis=1)) / np.sqrt(variance + means.var(axis=1))


def _transforms(law: Law, x: Floats, zero_width: float, places: Floats) -> Floats:
    """P(r ≤ the day's return), by draw and day."""

    def cdf(points: Floats) -> Floats:
        return law.cdf(np.repeat(np.nan_to_num(points), law.size // len(x))).reshape(len(x), -1).T

    found = cdf(np.where(x == 0, zero_width, x))
    if not x.all():  # a zero stands for any smaller move, and may be an atom
        below = cdf(np.where(x == 0, -zero_width, x))
        found = below + places * (found - below)
    return np.where(np.isnan(x), np.nan, found)


def residual_table(
    model: Model, laws: Iterator[Law | JointLaw], sample: Observations, seed: int
) -> pd.DataFrame:
    """The columns "residual" and "pit", under a joint model each with a column for each series."""
    standardised, transforms = residuals_of(model, laws, sample, seed)
    columns = pd.MultiIndex.from_product([["residual", "pit"], sample.names])
    values = np.hstack([standardised, transforms.mean(axis=0)])
    table = pd.DataFrame(values, sample.returns.index, columns)
    return table if model.joint else table.droplevel(1, axis=1)
