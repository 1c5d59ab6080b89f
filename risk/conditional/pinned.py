"""The systemic measures under a scenario, among the series to which it gives no value."""

from ...models.arrays import Floats
from ...models.predictive.pinned import Pinned
from .base import Condition, Groups, system_quantiles
from .tail_means import Transform, tail_means


@system_quantiles.register
def _(law: Pinned, system: int, groups: Groups, condition: Condition) -> Floats:
    within = [tuple(law.within_rest(group)) for group in groups]
    return system_quantiles(law.rest, law.within_rest(system), within, condition)


@tail_means.register
def _(
    law: Pinned, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    series = law.within_rest(system), law.within_rest(members)
    return tail_means(law.rest, *series, cutoff, transform)
