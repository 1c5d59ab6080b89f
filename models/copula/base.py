"""What every copula family provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..arrays import Floats, Integers
from ..predictive.base import Condition
from ..predictive.boxes import Box, Groups

# From a draw and uniforms, the free series' scores by series and path, and the paths' log weights.
ScoreSampler: TypeAlias = Callable[[int, Floats], tuple[Floats, Floats]]

# How many standard normal numbers a simulated day takes, beyond one for each series.
SHARED_NORMALS = 2


class Dependence(ABC):
    """A copula of `dimension` series under each of `size` draws. It works in normal scores."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of draws."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of series."""

    @abstractmethod
    def take(self, draws: Integers) -> "Dependence":
        """The copula under some of the draws."""

    @abstractmethod
    def select(self, series: list[int]) -> "Dependence":
        """The copula of some of the series, in this order."""

    @abstractmethod
    def logpdf(self, scores: Floats) -> Floats:
        """The log density by draw, at scores by series and draw."""

    @abstractmethod
    def scores(self, draw: int, normals: Floats, weights: Floats) -> Floats:
        """Turn independent standard normals into scores under one draw, by series and path.

        `normals` has `SHARED_NORMALS` rows and then one for each series. The law of the result
        does not depend on `weights`. They only arrange for that weighted sum of the scores to
        hang on the first three rows, which is where quasi-random points are most even.
        """

    @abstractmethod
    def kendall_tau(self) -> Floats:
        """Kendall's tau of the first two series, by draw."""

    @abstractmethod
    def equivalent_correlation(self) -> Floats:
        """The correlation matrices of the Gaussian copulas with the same Kendall's tau, by draw."""

    @abstractmethod
    def tail_dependence(self, *, upper: bool) -> Floats:
        """The coefficient of tail dependence of the first two series, by draw."""

    @abstractmethod
    def system_ranks(
        self, system: int, groups: Groups, ends: Floats, condition: Condition
    ) -> Floats:
        """The system's quantile as a rank, by group and draw, given each group's state.

        `ends` holds the members' lowest and highest ranks, by end, draw and series.
        """

    @abstractmethod
    def fall_chances(self, system: int, members: list[int], rank: Floats, ranks: Floats) -> Floats:
        """P(the system's rank ≤ `rank` | a member's is at `ranks`), by member, node and draw."""

    @abstractmethod
    def given(
        self, box: Box, ends: Floats, rng: np.random.Generator
    ) -> tuple[Floats, ScoreSampler]:
        """The log probability of a box's ranges given its values, by draw, and a sampler within it.

        `ends` holds the box's limits as scores, by end, draw and series.
        """


def reflection(direction: Floats) -> Floats:
    """An orthogonal matrix whose first column lies along a direction."""
    mirror = direction / np.linalg.norm(direction)
    mirror[0] += 1.0 if mirror[0] >= 0 else -1.0
    return np.eye(len(mirror)) - np.outer(mirror, mirror) / abs(mirror[0])
