"""The law of each series beside one of them, the system, where that of two others is unknown."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..work import counted
from .base import Condition, JointLaw, Law, SimulatedJoint, Transform
from .boxes import Groups

_MOST_KEPT = 0.25  # the share of a pair's paths, which bounds the memory


def refuse(purpose: str) -> NoReturn:
    """Say that something needs more than the pairs."""
    raise InputError(
        f"{purpose} needs the joint law of several firms, and a Pairwise fit joins each firm to "
        "the system alone. Fit a DCC or a Copula to the series concerned. For the system and one "
        "firm, use fit.pair(name)."
    )


@dataclass(frozen=True, eq=False)
class PathsOnDemand:
    """A pair's paths, simulated whenever they are needed, as those of all pairs would not fit.

    `simulate` gives the same paths each time, of which this law has some `draws` and `paths`.
    """

    simulate: Callable[[], SimulatedJoint]
    draws: Integers
    paths: slice = field(default_factory=lambda: slice(None))
    _kept: dict[str, Any] = field(default_factory=dict)  # shared with every thinned copy

    def take(self, draws: Integers) -> "PathsOnDemand":
        """The law under some of the draws."""
        return replace(self, draws=self.draws[draws])

    def without_zeros(self) -> "PathsOnDemand":
        """Itself, since its zeros are among its paths."""
        return self

    def simulated(self) -> SimulatedJoint:
        """The paths."""
        return SimulatedJoint(self.simulate().returns[self.draws, self.paths])

    def below(self, level: float) -> SimulatedJoint:
        """The paths, of which those where the system ends above a level may be left infinite.

        The others are few, and are kept: LRMES and SRISK then share one simulation.
        """
        if "falls" in self._kept and level <= self._kept["falls"][0]:
            _, shape, rows, fallen = self._kept["falls"]
            returns = np.full(shape, np.inf, fallen.dtype)
            returns.reshape(-1, 2)[rows] = fallen
        else:
            returns = self.simulate().returns
            rows = np.flatnonzero(returns[..., 0] <= np.float64(level)).astype(np.int32)
            if len(rows) <= _MOST_KEPT * returns[..., 0].size:
                self._kept["falls"] = level, returns.shape, rows, returns.reshape(-1, 2)[rows]
        return SimulatedJoint(returns[self.draws, self.paths])


@dataclass(frozen=True, eq=False)
class PairwiseLaw(JointLaw):
    """The system's law, and its joint law with each other series.

    Attributes
    ----------
    system, alone
        The position of the system, and its law under its own tails.
    pairs
        By the position of each other series, the law of the system and then that series. Under
        one draw, the system has the same parameters in all of them.
    """

    system: int
    alone: Law
    pairs: Mapping[int, JointLaw | PathsOnDemand]

    @property
    def size(self) -> int:
        return self.alone.size

    @property
    def dimension(self) -> int:
        return len(self.pairs) + 1

    def take(self, draws: Integers) -> "PairwiseLaw":
        pairs = {member: law.take(draws) for member, law in self.pairs.items()}
        return PairwiseLaw(self.system, self.alone.take(draws), pairs)

    def pair(self, member: int) -> JointLaw:
        """The law of the system and then this series."""
        law = self.pairs[member]
        return law.simulated() if isinstance(law, PathsOnDemand) else law

    def halves(self) -> list["PairwiseLaw"]:
        """The law under each half of its paths; nothing if it is not simulated."""
        lazy = {k: law for k, law in self.pairs.items() if isinstance(law, PathsOnDemand)}
        if not lazy:
            return []
        return [
            replace(self, pairs={k: replace(law, paths=half) for k, law in lazy.items()})
            for half in (slice(0, None, 2), slice(1, None, 2))
        ]

    def without_zeros(self) -> "PairwiseLaw":
        pairs = {member: law.without_zeros() for member, law in self.pairs.items()}
        return self if pairs == self.pairs else replace(self, pairs=pairs)

    def member_among(self, series: Iterable[int], purpose: str) -> int:
        """The one of these series that is not the system."""
        members = set(series) - {self.system}
        return members.pop() if len(members) == 1 else refuse(purpose)

    def select(self, series: list[int]) -> JointLaw:
        member = self.member_among(series, "This selection of series")
        return self.pair(member).select([int(each == member) for each in series])

    def marginal(self, series: int) -> Law:
        return self.alone if series == self.system else self.pair(series).marginal(1)

    def portfolio(self, weights: Floats) -> Law:
        held = np.flatnonzero(weights).tolist()
        if held == [self.system]:
            return self.alone.times(weights[self.system])
        member = self.member_among(held, "A portfolio of several firms")
        return self.pair(member).portfolio(weights[[self.system, member]])

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        # Under exposure CoVaR, the series whose quantile is sought is the institution.
        target = int(system != self.system)
        members = [self.member_among([system, *group], "This CoVaR") for group in groups]
        pairs = map(self.pair, counted(members))
        return np.hstack(
            [law.system_quantiles(target, [(1 - target,)], condition) for law in pairs]
        )

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        columns = []
        for member in counted(members):
            pair = self.pairs[self.member_among([system, member], "This MES")]
            law = pair.below(float(cutoff.max())) if isinstance(pair, PathsOnDemand) else pair
            columns.append(law.tail_means(0, [1], cutoff, transform))
        return np.hstack(columns)

    def shortfalls(
        self, system: int, members: list[int], alpha: float, transform: Transform | None = None
    ) -> Floats:
        """Each pair has tails of its own, and so a VaR of its own for the system."""
        pairs = map(self.pair, counted(members))
        return np.hstack([pair.shortfalls(0, [1], alpha, transform) for pair in pairs])

    def logpdf(self, x: Floats) -> Floats:
        refuse("The joint density")

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        refuse("A figure of all the series together")
