"""The systemic measures where each institution has a joint law with the system alone."""

import numpy as np

from ...models.arrays import Floats
from ...models.predictive.pairwise import PairwiseLaw, PathsOnDemand
from .base import Condition, Groups, system_quantiles
from .tail_means import Transform, tail_means


@system_quantiles.register
def _(law: PairwiseLaw, system: int, groups: Groups, condition: Condition) -> Floats:
    # Under exposure CoVaR, the series whose quantile is sought is the institution.
    target, columns = int(system != law.system), []
    for group in groups:
        pair = law.pair(law.member_among([system, *group], "This CoVaR"))
        columns.append(system_quantiles(pair, target, [(1 - target,)], condition))
    return np.hstack(columns)


@tail_means.register
def _(
    law: PairwiseLaw, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    columns = []
    for member in members:
        pair = law.pairs[law.member_among([system, member], "This MES")]
        paths = pair.below(float(cutoff.max())) if isinstance(pair, PathsOnDemand) else pair
        columns.append(tail_means(paths, 0, [1], cutoff, transform))
    return np.hstack(columns)
