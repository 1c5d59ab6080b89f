"""What every copula family provides."""

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Floats, Integers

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


def reflection(direction: Floats) -> Floats:
    """An orthogonal matrix whose first column lies along a direction."""
    mirror = direction / np.linalg.norm(direction)
    mirror[0] += 1.0 if mirror[0] >= 0 else -1.0
    return np.eye(len(mirror)) - np.outer(mirror, mirror) / abs(mirror[0])
