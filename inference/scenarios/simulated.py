"""Conditioning simulated paths: keep those that meet the scenario.

No path has exactly a given value. Those near it are kept, and moved onto it along their
regression, as for CoVaR (Beaumont, Zhang and Balding's adjustment).
"""

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.predictive.simulated import SimulatedJoint
from .base import Conditioning, Given, condition
from .box import Box

_WIDEST_WINDOW = 0.1  # the share of the paths, on each side of a value, that count as at it


def window(returns: Floats, value: float) -> tuple[float, float]:
    """The returns that count as at a value: on each side, half as many as lie beyond it."""
    if value == 0 and not returns.all():  # an atom
        return 0.0, 0.0
    level = float(np.mean(returns <= value))
    half = min(level / 2, (1 - level) / 2, _WIDEST_WINDOW)
    low, high = np.quantile(returns, [level - half, level + half]) if half else (value, value)
    return float(low), float(high)


def moved_onto(paths: Floats, offsets: Floats) -> Floats:
    """Paths less their regression on the offsets from the given values, both by path."""
    if not offsets.size or len(paths) < 5 * offsets.shape[1]:
        return paths
    slopes = np.linalg.lstsq(offsets - offsets.mean(axis=0), paths - paths.mean(axis=0))[0]
    return paths - offsets @ slopes


@condition.register
def _(law: SimulatedJoint, box: Box, rng: np.random.Generator) -> Conditioning:
    pinned, values, limits = box.pinned, box.lower[box.pinned], box.select(box.free)
    windows = [window(law.returns[:, :, i], box.lower[i]) for i in pinned]
    low, high = np.reshape(windows, (-1, 2)).T

    def kept(draw: int) -> Floats:
        given = law.returns[draw][:, pinned]
        near = ((low <= given) & (given <= high) & ((given != 0) | (values == 0))).all(axis=1)
        paths = moved_onto(law.returns[draw][near][:, box.free], given[near] - values)
        ranged = np.searchsorted(box.free, box.ranged)
        inside = (limits.lower[ranged] <= paths[:, ranged]) & (
            paths[:, ranged] <= limits.upper[ranged]
        )
        return paths[inside.all(axis=1)]

    each = [kept(draw) for draw in range(law.size)]
    counts = np.array([len(paths) for paths in each])

    def given(draws: Integers, _: int) -> Given:
        most = counts[draws].max()  # a draw with fewer paths repeats some, evenly
        returns = np.stack([each[d][np.arange(most) * counts[d] // most] for d in draws])
        return Given(SimulatedJoint(returns), float(np.median(counts[draws])))

    volume = np.where(high > low, high - low, 1).prod()
    with np.errstate(divide="ignore"):
        return Conditioning(np.log(counts / (law.returns.shape[1] * volume)), given)
