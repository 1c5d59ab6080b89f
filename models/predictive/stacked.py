"""The laws of one return on a run of days, on which an operation is one call for all the days."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats
from .base import Law, Scaled
from .location_scale import LocationScale
from .newton import newton_quantiles
from .pooled import Pooled


def stack_up(first: Law, other: Law) -> bool:
    """Whether two days' laws are smooth, and differ only in their locations and scales."""
    if type(first) is LocationScale and type(other) is LocationScale:
        return first.errors is other.errors
    if type(first) is Scaled and type(other) is Scaled:
        alike = first.factor == other.factor and first.shift == other.shift
        return alike and stack_up(first.law, other.law)
    if type(first) is Pooled and type(other) is Pooled:
        alike = np.array_equal(first.owner, other.owner)
        return alike and all(map(stack_up, first.parts, other.parts))
    return False


def _stacked(laws: Sequence[Law]) -> Law:
    """One law whose locations and scales run over the days and then the draws."""
    first = laws[0]
    if isinstance(first, Scaled):
        return replace(first, law=_stacked([cast(Scaled, each).law for each in laws]))
    if isinstance(first, Pooled):
        by_part = zip(*(cast(Pooled, each).parts for each in laws), strict=True)
        return Pooled([_stacked(days) for days in by_part], first.owner)
    days = cast(Sequence[LocationScale], laws)
    location = np.array([day.location for day in days])
    return LocationScale(location, np.array([day.scale for day in days]), days[0].errors)


@dataclass(frozen=True, eq=False)
class Stack:
    """Laws that `stack_up`, or a single one of any kind. Its figures are by day and draw."""

    laws: Sequence[Law]

    @cached_property
    def smooth(self) -> bool:
        """Whether the laws are known to have no atom."""
        return stack_up(self.laws[0], self.laws[-1])

    @cached_property
    def law(self) -> Law:
        """One law for all the days, which takes a column of their values."""
        return _stacked(self.laws) if self.smooth else self.laws[0]

    def cdf(self, x: Floats) -> Floats:
        """P(r ≤ x), for each day's x."""
        return self.law.cdf(x[:, None])

    def quantile(self, p: float) -> Floats:
        """The inverse of `cdf`."""
        return np.atleast_2d(self.law.quantile(p))

    def predictive_quantile(self, p: float) -> Floats:
        """The quantile of each day's mixture over the draws."""
        found = newton_quantiles(self.law, p) if self.smooth else np.array([np.nan])
        for day in np.flatnonzero(np.isnan(found)).tolist():
            found[day] = self.laws[day].predictive_quantile(p)
        return found
