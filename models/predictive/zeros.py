"""Laws with an atom at zero, for series that often do not move."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..standstills import Standstills
from .base import (
    Conditioning,
    Given,
    JointLaw,
    Law,
    Values,
    simulated_draws,
    thinned,
)
from .boxes import Box
from .joint_mixture import mixed

_PATHS = 2**18  # of a portfolio, over all the draws
_FEWEST_PATHS = 8192  # and under each
_NUMBERS_AT_ONCE = 4_000_000
_MOST_STRADDLING = 3  # series with an atom whose range holds zero: each doubles the work


@dataclass(frozen=True, eq=False)
class WithZeros(Law):
    """Under draw d the return is 0 with probability ``share[d]``, or else follows `moving`."""

    moving: Law
    share: Floats

    @property
    def size(self) -> int:
        return self.moving.size

    def take(self, draws: Integers) -> "WithZeros":
        return WithZeros(self.moving.take(draws), self.share[draws])

    def in_regime(self, regime: int) -> tuple[Law, Floats]:
        moving, chance = self.moving.in_regime(regime)
        return WithZeros(cast(Law, moving), self.share), chance

    def times(self, factor: float) -> "WithZeros":
        return WithZeros(self.moving.times(factor), self.share)

    def logpdf(self, x: Values) -> Floats:
        """The log density of the continuous part. `log_score` counts the atom too."""
        return np.log1p(-self.share) + self.moving.logpdf(x)

    def cdf(self, x: Values) -> Floats:
        return (1 - self.share) * self.moving.cdf(x) + self.share * (np.asarray(x) >= 0)

    def quantile(self, p: Values) -> Floats:
        rest = 1 - self.share
        losses = rest * self.moving.cdf(0.0)
        at_zero = (losses <= p) & (p <= losses + self.share)
        level = np.where(at_zero, 0.5, np.where(p < losses, p / rest, 1 - (1 - p) / rest))
        return np.where(at_zero, 0.0, self.moving.quantile(level))

    def predictive_quantile(self, p: float) -> float:
        up_to_zero = self.cdf(0.0).mean()
        if up_to_zero - self.share.mean() <= p <= up_to_zero:
            return 0.0
        return super().predictive_quantile(p)

    def partial_mean(self, x: Values) -> Floats:
        return (1 - self.share) * self.moving.partial_mean(x)

    def mean(self) -> Floats:
        return (1 - self.share) * self.moving.mean()

    def variance(self) -> Floats:
        return (1 - self.share) * (self.moving.variance() + self.share * self.moving.mean() ** 2)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        returns = self.moving.sample(rng, count)
        return np.where(rng.random(returns.shape) < self.share[:, None], 0.0, returns)


@dataclass(frozen=True, eq=False)
class JointWithZeros(JointLaw):
    """Each return of `moving` is 0 instead, on the days on which `standstills` says so."""

    moving: JointLaw
    standstills: Standstills

    @cached_property
    def shares(self) -> Floats:
        """The probability of a zero, by draw and series."""
        return self.standstills.shares

    @property
    def size(self) -> int:
        return self.moving.size

    @property
    def dimension(self) -> int:
        return self.moving.dimension

    @property
    def closed_form(self) -> bool:
        return self.moving.closed_form

    def without_zeros(self) -> JointLaw:
        return self.moving

    def in_regime(self, regime: int) -> tuple[JointLaw, Floats]:
        moving, chance = self.moving.in_regime(regime)
        return JointWithZeros(cast(JointLaw, moving), self.standstills), chance

    def take(self, draws: Integers) -> "JointWithZeros":
        return JointWithZeros(self.moving.take(draws), self.standstills.take(draws))

    def select(self, series: list[int]) -> "JointWithZeros":
        return JointWithZeros(self.moving.select(series), self.standstills.select(series))

    def marginal(self, series: int) -> Law:
        law = self.moving.marginal(series)
        share = self.shares[:, series]
        return WithZeros(law, share) if share.any() else law

    def for_portfolio(self, weights: Floats) -> JointLaw:
        """Paths under thinned draws, the same in every call, if a series held has an atom."""
        if not self.shares[:, weights != 0].any():
            return self.moving.for_portfolio(weights)
        law = self.take(thinned(self.size, simulated_draws(self.dimension)))
        rng = np.random.default_rng(0)
        count = max(_FEWEST_PATHS, _PATHS >> (law.size - 1).bit_length())
        return law.moving.for_portfolio(weights).standing_still(law.standstills, rng, count)

    def portfolio(self, weights: Floats) -> Law:
        return self.for_portfolio(weights).portfolio(weights)

    def logpdf(self, x: Floats) -> Floats:
        """A zero of a series with an atom counts by its probability."""
        still = (x == 0) & self.shares.any(axis=0)
        pattern = self.standstills.log_probability(still, ~still & ~np.isnan(x))
        return pattern + self.moving.logpdf(np.where(still, np.nan, x))

    def covariance(self) -> Floats:
        means = self.moving.mean()
        squares = self.moving.covariance() + means[:, :, None] * means[:, None, :]
        means = means * (1 - self.shares)
        return squares * self.standstills.both_move() - means[:, :, None] * means[:, None, :]

    def mean_covariance(self) -> Floats:
        step = max(1, _NUMBERS_AT_ONCE // self.dimension**2)
        chunks = np.split(np.arange(self.size), range(step, self.size, step))
        sums = (self.take(draws).covariance().sum(axis=0) for draws in chunks)
        return reduce(np.add, sums) / self.size

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.standstills.impose(self.moving.sample(rng, count), rng)

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        """A value of zero is the atom. A range that holds zero mixes it with a small move."""
        holds_atom = self.shares.any(axis=0) & (box.lower <= 0) & (box.upper >= 0)
        straddling = box.ranged[holds_atom[box.ranged]]
        if len(straddling) > _MOST_STRADDLING:
            raise InputError(
                f"At most {_MOST_STRADDLING} series that often do not move may be given a range "
                "that holds zero."
            )
        cases = []
        for choice in product((False, True), repeat=len(straddling)):
            still = holds_atom & (box.lower == box.upper)
            still[straddling] = choice
            cases.append(self._given_zeros(box, still, rng))
        if len(cases) == 1:
            return cases[0]
        return mixed(np.zeros(1), cases, rng, exact=False)

    def _given_zeros(
        self, box: Box, still: NDArray[np.bool_], rng: np.random.Generator
    ) -> Conditioning:
        """The case in which, of the series in the scenario, just those marked `still` are zero."""
        moved = (np.isfinite(box.lower) | np.isfinite(box.upper)) & ~still
        standstills = self.standstills.given(still, moved).select(box.free)
        # A zero says nothing of how far the other series move.
        lifted = Box(np.where(still, -np.inf, box.lower), np.where(still, np.inf, box.upper))
        kept = np.flatnonzero(~still | (box.lower != box.upper))
        moving = self.moving if len(kept) == self.dimension else self.moving.select(kept.tolist())
        inner = moving.given(lifted.select(kept), rng)

        def under(draws: Integers, count: int) -> Given:
            rest, paths = inner.under(draws, count)
            own = standstills.take(draws)
            if rest.own_paths:
                rest = rest.standing_still(own, rng, rest.own_paths)
            elif own.shares.any():
                rest = JointWithZeros(rest, own)
            return Given(rest, paths)

        log_prior = self.standstills.log_probability(still, moved)
        return Conditioning(log_prior + inner.log_evidence, under)
