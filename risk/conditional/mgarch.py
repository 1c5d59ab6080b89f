"""CoVaR and MES under a copula-MGARCH, whose returns have no copula in closed form.

The standardised returns are simulated under a few of the draws. Each of those stands for its
neighbours, which keep their own means and volatilities.
"""

import numpy as np

from ...data.errors import InputError
from ...models.arrays import Floats
from ...models.copula.law import BLOCKS
from ...models.copula.mgarch.law import SHAPES, MgarchLaw
from ...models.copula.mgarch.shocks import Paths
from ...models.predictive.simulated import SimulatedJoint
from . import simulated  # noqa: F401 (it registers a law)
from .base import Condition, Groups, system_quantiles
from .tail_means import Transform, tail_means

_MOST_BLOCKS = 2560  # over all draws and series: 80 MB
_FEWEST_PATHS = 10


def _standardised(law: MgarchLaw) -> Paths:
    each = _MOST_BLOCKS // (min(law.size, SHAPES) * law.scale.shape[1])
    return law.standardised(min(max(each, 1), BLOCKS))


def _too_rare(event: str, z: Paths, cure: str) -> InputError:
    return InputError(
        f"Under a dynamic Archimedean copula this measure is simulated, and {event} is too rare "
        f"for the {z.shape[2]:,} paths of a draw. Choose {cure}, or fit a DCC or a t copula."
    )


@system_quantiles.register
def _(law: MgarchLaw, system: int, groups: Groups, condition: Condition) -> Floats:
    z = _standardised(law)
    try:
        standard = system_quantiles(SimulatedJoint(z.transpose(0, 2, 1)), system, groups, condition)
    except InputError:  # its advice is for a forecast whose paths the user chooses
        raise _too_rare("the condition", z, "a larger alpha or a smaller group") from None
    own = law.series[[system]]
    return law.location[:, own] + law.scale[:, own] * standard[law.shape_of_draw]


@tail_means.register
def _(
    law: MgarchLaw, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    z, location, scale = _standardised(law), law.mean(), np.sqrt(law.variance())
    ends, out = (
        (cutoff - location[:, system]) / scale[:, system],
        np.empty((law.size, len(members))),
    )
    for shape, paths in enumerate(z):
        draws = np.flatnonzero(law.shape_of_draw == shape)
        low = paths[:, paths[system] <= ends[draws].max()]
        for d in draws:
            fallen = low[members][:, low[system] <= ends[d]].T
            if len(fallen) < _FEWEST_PATHS:
                raise _too_rare("so deep a fall", z, "a milder threshold")
            returns = location[d, members] + scale[d, members] * fallen
            out[d] = (transform(returns) if transform else returns).mean(axis=0)
    return out
