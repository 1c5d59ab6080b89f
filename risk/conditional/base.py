"""The interface of the CoVaR family: the system's quantile, given the state of a group.

CoVaR, Multi-CoVaR and the Shapley value need nothing else of a law, so a new kind of law
gets them all by registering with `system_quantiles`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Literal, TypeAlias

import numpy as np

from ...data.errors import InputError
from ...models.arrays import Floats
from ...models.predictive.base import Law
from ...models.predictive.pooled import PooledJoint

Distress: TypeAlias = Literal["at", "below"]
State: TypeAlias = Literal["distress", "normal"]
Groups: TypeAlias = Sequence[tuple[int, ...]]


@dataclass(frozen=True)
class Condition:
    """The event on which each member of a group is conditioned.

    ========  ======================  =============================
    distress  state="distress"        state="normal"
    ========  ======================  =============================
    "at"      at its VaR              at its median
    "below"   at or below its VaR     within `width` sd of its mean
    ========  ======================  =============================

    `alpha` is the tail probability of the members' VaR and of the system's quantile.
    """

    alpha: float
    distress: Distress
    state: State
    width: float = 1.0

    def limits(self, member: Law) -> tuple[Floats, Floats]:
        """The lowest and the highest return that a member may have, by draw."""
        if self.distress == "at":
            point = member.quantile(self.alpha if self.state == "distress" else 0.5)
            return point, point
        if self.state == "distress":
            return np.full(member.size, -np.inf), member.quantile(self.alpha)
        mean, deviation = member.mean(), self.width * np.sqrt(member.variance())
        return mean - deviation, mean + deviation


@singledispatch
def system_quantiles(law: Any, system: int, groups: Groups, condition: Condition) -> Floats:
    """The system's alpha-quantile by draw and group. Series are given by position."""
    raise InputError(f"CoVaR is not defined for a {type(law).__name__}. Fit a DCC or a Copula.")


@system_quantiles.register
def _(law: PooledJoint, system: int, groups: Groups, condition: Condition) -> Floats:
    return law.gather(lambda part: system_quantiles(part, system, groups, condition))


@singledispatch
def group_distress(law: Any) -> Distress:
    """What distress means for a group under this law."""
    return "below"
