"""The system's quantile given a group, from simulated paths."""

import math

import numpy as np

from ...data.errors import InputError
from ...models.arrays import Floats
from ...models.predictive.simulated import SimulatedJoint
from .base import Condition, Groups, system_quantiles

_FEWEST_IN_TAIL = 5  # paths of a draw that meet the condition and lie beyond the quantile
_WIDEST_WINDOW = 0.1  # the share of the paths, on each side of a point, that count as at it


def require_paths(found: int, needed: int, paths: int, condition: str, cure: str) -> None:
    """Refuse a figure that would rest on too few paths of some draw."""
    if found < needed:
        enough = float(f"{2 * paths * needed / max(found, 1):.1g}")
        raise InputError(
            f"Too few simulated paths: under one draw, {found} of {paths:,} have {condition}, and "
            f"{needed} are needed. Forecast with paths={enough:.0f} or more (and fewer draws, to "
            f"save memory), or {cure}."
        )


@system_quantiles.register
def _(law: SimulatedJoint, system: int, groups: Groups, condition: Condition) -> Floats:
    out = np.empty((law.size, len(groups)))
    members = sorted({member for group in groups for member in group})
    largest_first = sorted(range(len(groups)), key=lambda g: -len(groups[g]))  # to refuse early
    for d in range(law.size):
        draw = SimulatedJoint(law.returns[d : d + 1])
        paths = draw.returns[0].T.astype(float)
        limits = {member: condition.limits(draw.marginal(member)) for member in members}
        if condition.distress == "below":
            inside = {
                i: (low <= paths[i]) & (paths[i] <= high) for i, (low, high) in limits.items()
            }
        for g in largest_first:
            if condition.distress == "below":
                met = paths[system, np.all([inside[i] for i in groups[g]], axis=0)]
            else:
                (member,) = groups[g]
                met = _near(paths[system], paths[member], limits[member][0], condition)
            require_paths(
                len(met),
                math.ceil(_FEWEST_IN_TAIL / condition.alpha),
                paths.shape[1],
                f"{'the institution' if len(groups[g]) == 1 else 'the whole group'} in that state",
                "raise alpha. A forecast of one period has no such limit",
            )
            out[d, g] = np.quantile(met, condition.alpha, method="hazen")
    return out


def _near(system: Floats, member: Floats, point: Floats, condition: Condition) -> Floats:
    """The system's returns where the member is near a point, regression-adjusted to that point."""
    level = condition.alpha if condition.state == "distress" else 0.5
    half = min(level / 2, _WIDEST_WINDOW)
    low, high = np.quantile(member, [level - half, level + half])
    near = (low <= member) & (member <= high)
    offset = member[near] - point
    if len(offset) < 2 or not np.ptp(offset):
        return system[near]
    centred = offset - offset.mean()
    return system[near] - offset * (centred @ system[near]) / (centred @ centred)
