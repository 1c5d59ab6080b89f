"""The joint law of equally likely past days, on some of which a series has no return."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.errors import InputError, listing
from ..arrays import Floats, Integers
from .base import Condition, Conditioning, Groups, JointLaw, Simulated, SimulatedJoint, Transform
from .boxes import Box
from .paths import count_tail, moved_onto, window

_FEWEST_DAYS = 20
_FEWEST_IN_MEAN = 5


class PastDays(Simulated):
    """One series' equally likely past returns. They stay such when scaled, to be scored by rank."""

    def times(self, factor: float) -> "PastDays":
        return PastDays(factor * self.returns, self.rows)


@dataclass(frozen=True, eq=False)
class Historical(JointLaw):
    """Returns by past day and series, with NaN at gaps, under one draw.

    Each figure uses every day on which its own series have returns, so that a firm that listed
    late does not shorten the history of the others.
    """

    returns: Floats
    names: list[str]

    searches_for_mode = False

    @property
    def size(self) -> int:
        return 1

    @property
    def dimension(self) -> int:
        return len(self.names)

    def _days_of(self, series: list[int]) -> Floats:
        """The returns of some series, on the days when all of those have one."""
        returns = self.returns[:, series]
        returns = returns[~np.isnan(returns).any(axis=1)]
        if len(returns) < _FEWEST_DAYS:
            raise InputError(
                f"{self._listed(series)} have returns together on {len(returns)} of the fitted "
                f"days, and a historical simulation needs {_FEWEST_DAYS}. Leave out a series that "
                "listed late or ended early."
            )
        return returns

    def _listed(self, series: list[int]) -> str:
        return listing((self.names[i] for i in series), 6)

    @cached_property
    def _simulated(self) -> SimulatedJoint:
        return SimulatedJoint(self._days_of(list(range(self.dimension)))[None])

    def take(self, draws: Integers) -> JointLaw:
        return self if len(draws) == 1 else self._simulated.take(draws)

    def select(self, series: list[int]) -> "Historical":
        return Historical(self.returns[:, series], [self.names[i] for i in series])

    def portfolio(self, weights: Floats) -> PastDays:
        held = np.flatnonzero(weights)
        return PastDays((self._days_of(held.tolist()) @ weights[held])[None])

    def logpdf(self, x: Floats) -> Floats:
        return self._simulated.logpdf(x)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self._simulated.sample(rng, count)

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        return self._simulated.given(box, rng)

    def likeliest(self, weights: Floats, target: float) -> Floats:
        return self._simulated.likeliest(weights, target)

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        held = np.flatnonzero(weights)
        law = SimulatedJoint(self._days_of(held.tolist())[None])
        tails = np.zeros((3, *quantiles.shape, self.dimension))
        tails[..., held] = law.portfolio_tails(weights[held], quantiles)
        tails[2] = tails[2][..., held[:1]]  # the tail's probability is the same for all
        return tails

    def _system_given(self, system: int, group: list[int], condition: Condition) -> Floats:
        """The system's returns on the days when the group is in a state, if they are enough."""
        returns = self._days_of([system, *group])
        members = returns[:, 1:]
        low, high = condition.ends(self, [tuple(group)])[:, 0, group]
        point = low
        if condition.distress == "at":
            low, high = window(members, point[0])
        met = ((low <= members) & (members <= high)).all(axis=1)
        needed = int(np.ceil(1 / condition.alpha)) - 1  # for the lowest to be such a quantile
        if met.sum() < needed:
            raise InputError(
                f"Only {met.sum()} of the {len(met)} fitted days have {self._listed(group)} in "
                f"that state, and a historical {condition.alpha:g} quantile needs {needed}. Use "
                "more returns or a larger alpha, or leave that out."
            )
        if condition.distress == "at":
            return moved_onto(returns[met, 0], members[met] - point)
        return returns[met, 0]

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        """A new return falls below the k-th lowest of n with probability k / (n + 1)."""
        quantiles = []
        for group in groups:
            returns = self._system_given(system, list(group), condition)
            count_tail(condition.alpha * len(returns))
            quantiles.append(np.quantile(returns, condition.alpha, method="weibull"))
        return np.array([quantiles])

    def obstacles(self, pairs: list[tuple[int, int]], alpha: float) -> dict[tuple[int, int], str]:
        reasons = {}
        for source, target in pairs:
            try:
                self._system_given(target, [source], Condition(alpha, "below", "distress"))
            except InputError as error:
                reasons[source, target] = str(error)
        return reasons

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        fallen = self.returns[self.returns[:, system] <= cutoff[0]][:, members]
        seen = ~np.isnan(fallen)
        counts = seen.sum(axis=0)
        if counts.min() < _FEWEST_IN_MEAN:
            raise InputError(
                f"Only {counts.min()} of the fitted days have {self.names[system]} that low and a "
                f"return of {self.names[members[counts.argmin()]]}, and a historical mean needs "
                f"{_FEWEST_IN_MEAN}. Use more returns or a milder threshold, or leave that out."
            )
        count_tail(counts.min())
        return np.mean(transform(fallen) if transform else fallen, axis=0, where=seen)[None]
