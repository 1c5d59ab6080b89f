"""One law that stands for several days, whose draws are those of each day in turn.

An operation on it is one call where it would be one a day. An integral over a box also needs fewer
points under each draw when there are many draws, since their errors average out.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.optimize.elementwise import find_root

from ..arrays import Floats, Integers
from .base import JointLaw, Law
from .joint_mixture import JointMixture
from .normal_mixture import NormalMixture
from .pooled import PooledJoint
from .zeros import JointWithZeros


def of_days(laws: Sequence[JointLaw]) -> JointLaw | None:
    """Join the laws that one fit gives for several days. None if their kind cannot be joined."""
    first = laws[0]
    if any(type(law) is not type(first) for law in laws):
        return None
    if type(first) is NormalMixture:
        normals = cast(Sequence[NormalMixture], laws)
        mixings = [law.mixing for law in normals]
        mixing = type(first.mixing)(*_joined(mixings, "order", "chi", "psi"))
        origin, drift, dispersion = _joined(normals, "origin", "drift", "dispersion")
        return NormalMixture(origin, drift, dispersion, mixing)
    if type(first) is PooledJoint:
        parts = _each_of_days([law.parts for law in cast(Sequence[PooledJoint], laws)])
        return PooledJoint(parts, np.tile(first.owner, len(laws))) if parts else None
    if type(first) is JointMixture:
        parts = _each_of_days([law.components for law in cast(Sequence[JointMixture], laws)])
        return JointMixture(_joined(laws, "weights")[0], parts) if parts else None
    if type(first) is JointWithZeros:
        moving = of_days([law.without_zeros() for law in laws])
        draws = np.tile(np.arange(first.size), len(laws))
        return JointWithZeros(moving, first.standstills.take(draws)) if moving else None
    return first.followed_by(laws[1:])


def _joined(days: Sequence[object], *names: str) -> list[Floats]:
    return [np.concatenate([getattr(day, name) for day in days]) for name in names]


def _each_of_days(parts_by_day: Sequence[Sequence[JointLaw]]) -> list[JointLaw]:
    """Join each part over the days. The list is empty if any cannot be joined."""
    parts = [of_days(laws) for laws in zip(*parts_by_day, strict=True)]
    return [] if None in parts else cast(list[JointLaw], parts)


def daily_means(values: Floats, days: int) -> Floats:
    """The mean over each day's draws, which lie along the first axis."""
    return values.reshape(days, -1, *values.shape[1:]).mean(axis=1)


def daily_quantiles(law: Law, days: int, p: float) -> Floats:
    """The predictive quantile of each day."""
    if days == 1:
        return np.array([law.predictive_quantile(p)])
    each = law.quantile(p).reshape(days, -1)
    centre = each.mean(axis=1)

    def excess(x: Floats, unsolved: Integers) -> Floats:
        points = centre.copy()
        points[unsolved] = x
        return daily_means(law.cdf(np.repeat(points, each.shape[1])), days)[unsolved] - p

    ends = each.min(axis=1), each.max(axis=1)
    found = find_root(excess, ends, args=(np.arange(days),), tolerances={"xrtol": 1e-8})
    return np.where(found.success, found.x, centre)  # there is no bracket where the draws agree
