"""The interface between models and risk measures: a law of returns under each posterior draw.

A law states how to sample it, and its density. Every other operation has a default here, by
simulation, and a law that knows a faster way overrides that one operation. The defaults are those
of the empirical laws `Simulated` and `SimulatedJoint`, which is why these are here too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import logsumexp

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..standstills import Standstills
from ..work import counted
from .boxes import Box
from .boxes import Groups as Groups
from .importance import Proposal
from .modes import along, highest_peak
from .paths import TooFewPaths, count_tail, effective, moved_onto, require_paths, resample, window

Values: TypeAlias = Floats | float
Paths: TypeAlias = NDArray[Any]  # simulated returns, in single or double precision
Distress: TypeAlias = Literal["at", "below"]
State: TypeAlias = Literal["distress", "normal"]
Transform: TypeAlias = Callable[[Floats], Floats]
PairMeasure: TypeAlias = Literal["tau", "lower", "upper"]

TAIL_LEVEL = 0.01  # at which simulated tail dependence is read, in place of the limit
MILDER = "choose a milder threshold or a longer horizon"
NO_FACTORS = (
    "This forecast has no factors. They need a FactorModel, and a forecast of one period without a "
    "scenario. Of an ensemble, take one of fit.members."
)
# A figure is refused if a draw has fewer paths: beyond a quantile, in a mean, or near a loss.
_FEWEST_BEYOND = 5
_FEWEST_IN_MEAN = 10
_FEWEST_NEAR = 20

_MOST_PATHS = 2**19  # of a default's simulation, under one draw
_MOST_NUMBERS = 2**25  # and over all its draws and series
_NUMBERS_AT_ONCE = 4_000_000
_PILOT_DRAWS = 16
_PILOT_PATHS = 16_384
_EVIDENCE_POINTS = 2048
_IMPORTANCE_POINTS = 16_384
_PEAK_DRAWS = 4  # under which every starting point is tried


def thinned(total: int, wanted: int) -> Integers:
    """Pick at most `wanted` of `total` draws, evenly, so that each chain keeps its share."""
    count = min(total, wanted)
    return np.arange(count) * total // count


def stand_ins(total: int, kept: int) -> Integers:
    """For each of `total` draws, which of the `thinned` ones stands for it."""
    return np.searchsorted(thinned(total, kept), np.arange(total), "right") - 1


def simulated_draws(series: int) -> int:
    """Under how many posterior draws to simulate so many series."""
    return 200 if series <= 5 else 100


class Drawn(ABC):
    """What the laws of one return and of several share."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of posterior draws."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulate returns by draw and repetition, and by series if there are several."""

    def in_regime(self, regime: int) -> tuple["Drawn", Floats]:
        """The law in a regime, and that regime's probability by draw."""
        raise InputError(
            "This forecast has no regimes. They need a MarkovSwitching or a SwitchingDCC, and a "
            "forecast of one period. Of an ensemble, take one of fit.members."
        )

    def _sample_of(
        self, draws: Integers, rng: np.random.Generator, count: int, *series: int
    ) -> Floats:
        """Simulate under all the draws, a few paths at a time, and keep some of the draws.

        The sample may be a user's, so it is checked. `series` is the length of any third axis.
        """
        step = max(1, _NUMBERS_AT_ONCE // (16 * self.size))
        chunks = []
        for each in counted(np.diff([*range(0, count, step), count]).tolist()):
            returns = self.sample(rng, each)
            shape = (self.size, each, *series)
            if np.shape(returns) != shape or not np.isfinite(returns).all():
                raise InputError(
                    f"{type(self).__name__}.sample must give finite returns of shape {shape}, with "
                    f"the draws first. It gave an array of shape {np.shape(returns)}."
                )
            chunks.append(returns[draws])
        return np.concatenate(chunks, axis=1)


class Law(Drawn):
    """The law of one return, under each of `size` posterior draws.

    A subclass gives `size`, `logpdf`, and `sample` or `quantile`. What it leaves out is simulated
    under at most 200 draws, each of which stands for its neighbours. Arguments are numbers, or
    arrays whose last axis is that of the draws, or has length 1.

    Examples
    --------
    >>> class Logistic(pr.Law):
    ...     size = 1
    ...
    ...     def sample(self, rng, count):
    ...         return rng.logistic(size=(1, count))
    ...
    ...     def logpdf(self, x):
    ...         return -x - 2 * np.logaddexp(0, -x) + np.zeros(1)
    >>> round(pr.value_at_risk(pr.Forecast(Logistic(), ["bank"]), 0.1).value, 1)
    -2.2
    """

    @abstractmethod
    def logpdf(self, x: Values) -> Floats:
        """The log density."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulate returns by draw and repetition."""
        if type(self).quantile is Law.quantile:
            raise TypeError(f"{type(self).__name__} must define sample or quantile.")
        return self.quantile(rng.random((count, self.size))).T

    @cached_property
    def _simulated(self) -> "Simulated":
        kept = thinned(self.size, simulated_draws(1))
        count = min(_MOST_PATHS, _MOST_NUMBERS // (4 * len(kept)))
        returns = self._sample_of(kept, np.random.default_rng(0), count)
        return Simulated(returns, stand_ins(self.size, len(kept)))

    def take(self, draws: Integers) -> "Law":
        """The law under some of the draws."""
        return self._simulated.take(draws)

    def cdf(self, x: Values) -> Floats:
        """P(r ≤ x)."""
        return self._simulated.cdf(x)

    def quantile(self, p: Values) -> Floats:
        """The inverse of `cdf`."""
        return self._simulated.quantile(p)

    def partial_mean(self, x: Values) -> Floats:
        """E[r; r ≤ x]."""
        return self._simulated.partial_mean(x)

    def mean(self) -> Floats:
        """The mean."""
        return self._simulated.mean()

    def variance(self) -> Floats:
        """The variance."""
        return self._simulated.variance()

    def predictive_quantile(self, p: float) -> float:
        """A quantile of the mixture over the draws, which is not the mean of their quantiles."""

        def excess(x: float) -> float:
            return self.cdf(x).mean() - p

        each = self.quantile(p)
        lowest = float(each.min())
        highest = float(each.max())
        # Rounding, or the steps of a simulated law, may put the root just beyond either end.
        if lowest == highest or excess(lowest) >= 0:
            return lowest
        if excess(highest) <= 0:
            return highest
        return brentq(excess, lowest, highest, xtol=1e-10 * max(abs(lowest), abs(highest)))

    def times(self, factor: float) -> "Law":
        """The law of the return multiplied by a nonzero factor."""
        return self if factor == 1 else Scaled(self, factor)

    def log_score(self, x: float, zero_width: float) -> Floats:
        """The log density. An exact zero is censored, and scores log P(|r| < zero_width)."""
        if x != 0:
            return self.logpdf(x)
        return np.log(np.maximum(self.cdf(zero_width) - self.cdf(-zero_width), 1e-300))


def mean_below(law: Law, alpha: float, quantile: Values, mass: Floats | None = None) -> Floats:
    """The mean of the lower alpha tail, given its quantile. It allows for an atom there.

    `mass` is the cdf at the quantile, for a caller that has it already.
    """
    partial_mean = law.partial_mean(quantile)  # first, so that a refusal names the ES
    mass = law.cdf(quantile) if mass is None else mass
    return (partial_mean + quantile * (alpha - mass)) / alpha


@dataclass(frozen=True, eq=False)
class Scaled(Law):
    """The law of ``factor * return + shift``. The factor is negative for a short position."""

    law: Law
    factor: float
    shift: float = 0.0

    @property
    def size(self) -> int:
        return self.law.size

    def _turned(self, probability: Values) -> Floats:
        return probability if self.factor > 0 else 1 - probability  # type: ignore[return-value]

    def _inner(self, x: Values) -> Values:
        return (x - self.shift) / self.factor

    def take(self, draws: Integers) -> "Scaled":
        return Scaled(self.law.take(draws), self.factor, self.shift)

    def logpdf(self, x: Values) -> Floats:
        return self.law.logpdf(self._inner(x)) - np.log(abs(self.factor))

    def cdf(self, x: Values) -> Floats:
        return self._turned(self.law.cdf(self._inner(x)))

    def quantile(self, p: Values) -> Floats:
        return self.factor * self.law.quantile(self._turned(p)) + self.shift

    def predictive_quantile(self, p: float) -> float:
        return self.factor * self.law.predictive_quantile(float(self._turned(p))) + self.shift

    def partial_mean(self, x: Values) -> Floats:
        below = self.law.partial_mean(self._inner(x))
        moment = self.factor * (below if self.factor > 0 else self.law.mean() - below)
        return moment + self.shift * self.cdf(x) if self.shift else moment

    def mean(self) -> Floats:
        return self.factor * self.law.mean() + self.shift

    def variance(self) -> Floats:
        return self.factor**2 * self.law.variance()

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.factor * self.law.sample(rng, count) + self.shift

    def in_regime(self, regime: int) -> tuple[Drawn, Floats]:
        law, chance = self.law.in_regime(regime)
        return replace(self, law=cast(Law, law)), chance


class Simulated(Law):
    """Equally likely returns, by row and path. Draw d has the row ``rows[d]``, by default d."""

    def __init__(self, returns: Floats, rows: Integers | None = None) -> None:
        self.returns = np.sort(returns, axis=1)
        self.rows = np.arange(len(returns)) if rows is None else rows

    @property
    def size(self) -> int:
        return len(self.rows)

    def take(self, draws: Integers) -> "Simulated":
        kept, rows = np.unique(self.rows[draws], return_inverse=True)
        return Simulated(self.returns[kept], rows)

    def _each(self, function: Callable[[Floats, Floats], Floats], x: Values) -> Floats:
        x = np.broadcast_to(x, (*np.shape(x)[:-1], self.size))
        each = [function(self.returns[row], x[..., d]) for d, row in enumerate(self.rows)]
        return np.stack(each, axis=-1)

    def logpdf(self, x: Values) -> Floats:
        """A kernel density estimate, whose logistic kernel keeps it finite far in the tails."""

        def estimate(row: Floats, x: Floats) -> Floats:
            spread = row[3 * len(row) // 4] - row[len(row) // 4] or row.std()  # under many zeros
            width = 0.37 * spread * len(row) ** -0.2
            distance = np.abs(x[..., None] - row) / width
            kernels = -distance - 2 * np.log1p(np.exp(-distance))
            return logsumexp(kernels, axis=-1) - np.log(width * len(row))

        return self._each(estimate, x)

    def cdf(self, x: Values) -> Floats:
        return self._each(lambda row, x: np.searchsorted(row, x, "right") / len(row), x)

    def quantile(self, p: Values) -> Floats:
        paths = self.returns.shape[1]
        count_tail(paths * np.minimum(p, 1 - p).min())
        levels = (np.arange(paths) + 0.5) / paths
        return self._each(lambda row, p: np.interp(p, levels, row), p)

    def predictive_quantile(self, p: float) -> float:
        if np.ptp(np.bincount(self.rows)) > 1:  # the rows are not equally likely
            return super().predictive_quantile(p)
        return float(np.quantile(self.returns, p, method="hazen"))

    def partial_mean(self, x: Values) -> Floats:
        def summed(row: Floats, x: Floats) -> Floats:
            below = np.searchsorted(row, x, "right")
            return np.append(0.0, np.cumsum(row[: below.max()]))[below] / len(row)

        return self._each(summed, x)

    def mean(self) -> Floats:
        return self.returns.mean(axis=1)[self.rows]

    def variance(self) -> Floats:
        return self.returns.var(axis=1)[self.rows]


@dataclass(frozen=True)
class Condition:
    """The event on which CoVaR conditions each member of a group.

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

    @property
    def level(self) -> float:
        """The probability of the members' quantile: that of their VaR, or of their median."""
        return self.alpha if self.state == "distress" else 0.5

    def ends(self, law: "JointLaw", groups: Groups) -> Floats:
        """The members' lowest and highest returns, by end, draw and series; 0 for other series."""
        ends = np.zeros((2, law.size, law.dimension))
        for i in set().union(*groups):
            member = law.marginal(i)
            if self.distress == "at":
                ends[..., i] = member.quantile(self.level)
            elif self.state == "distress":
                ends[0, :, i] = -np.inf
                ends[1, :, i] = member.quantile(self.alpha)
            else:
                reach = self.width * np.sqrt(member.variance())
                ends[..., i] = member.mean() + np.array([-reach, reach])
        return ends


class Given(NamedTuple):
    """The law of the series without a given value, and the effective paths of a typical draw."""

    law: "JointLaw"
    paths: float = np.inf


class Conditioning(NamedTuple):
    """What a scenario does to a law.

    Attributes
    ----------
    log_evidence
        By draw: the log density of the values, plus the log probability of the ranges given those.
    under
        Makes the conditional law under some draws, with so many paths each if it simulates.
    """

    log_evidence: Floats
    under: Callable[[Integers, int], Given]


def equally_likely(
    draws: Integers, count: int, box: Box, simulate: Callable[[int], tuple[Floats, Floats]]
) -> Given:
    """Resample each draw's returns, by series and path, by their log weights.

    `box` is that of the series simulated. Rounding must not take them out of it.
    """
    returns = np.empty((len(draws), count, len(box.lower)), np.float32)
    worth = []
    for row, draw in zip(returns, draws.tolist(), strict=True):
        paths, log_weights = simulate(draw)
        # In their own order, Sobol' points would fall into step with the resampling and bias it.
        order = np.argsort(log_weights)
        chosen = np.sort(order[resample(log_weights[order], count)])
        row[:] = np.clip(paths.T[chosen], box.lower, box.upper)
        worth.append(effective(log_weights))
    return Given(SimulatedJoint(returns), float(np.median(worth)))


@contextmanager
def own_simulation(cure: str) -> Iterator[None]:
    """Reword a refusal for too few paths, where a law chose their number and the user cannot."""
    try:
        yield
    except TooFewPaths:
        raise InputError(
            f"Under this law the measure is simulated, and its condition is too rare for the "
            f"paths of a draw. Choose {cure}, or fit a DCC or a t copula."
        ) from None


class JointLaw(Drawn):
    """The law of `dimension` returns of one period, under each of `size` posterior draws.

    A subclass gives `size`, `dimension`, `sample` and `logpdf`. What it leaves out is simulated
    under at most 200 draws, each of which stands for its neighbours; scenarios and rare events use
    importance sampling. It should give `take` if it has many draws or overrides other operations,
    since the default knows only its `sample` and `logpdf`. Series are given by position.

    Notes
    -----
    A subclass may override these operations. Each one's docstring gives its arguments and shapes.

    - `marginal` and `portfolio` serve the VaR and the ES, and `portfolio_tails` the component ES.
    - `mean`, `variance`, `covariance` and `mean_covariance` serve moments and checks of units.
    - `system_quantiles` serves every CoVaR, the network and Shapley values. By default a state
      "at" the VaR has only the paths near it, and is refused if they are too few.
    - `tail_means` serves the MES, the LRMES, SRISK and the SES.
    - `dependence` serves Kendall's tau and tail dependence.
    - `given` serves scenarios, and `likeliest` reverse stress.
    - `log_densities` serves those two and all importance sampling. By default it is a loop over
      `logpdf`, so overriding it gains the most speed.
    - `followed_by` lets a systemic backtest take many days in one call.
    - `take` and `select` serve thinning and subsets.

    The default simulation runs once, with a fixed seed, and holds at most 2²⁵ numbers. No default
    needs `logpdf` to integrate out a series that is NaN, but `Forecast.pdf` of some series does.

    Examples
    --------
    >>> class OneFactor(pr.JointLaw):
    ...     size = 1
    ...     dimension = 2
    ...
    ...     def sample(self, rng, count):
    ...         return rng.normal(size=(1, count, 2)).cumsum(axis=2)
    ...
    ...     def logpdf(self, x):
    ...         return np.full(1, -(x[0] ** 2 + (x[1] - x[0]) ** 2) / 2 - np.log(2 * np.pi))
    >>> pr.mes(pr.Forecast(OneFactor(), ["market", "bank"]), "market").value.round(1).to_dict()
    {'bank': -2.1}
    """

    factor_names: tuple[str, ...] = ()  # of a law that can split a tail by `factor_tails`

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of series."""

    @abstractmethod
    def logpdf(self, x: Floats) -> Floats:
        """The log density at one vector of returns, by draw.

        A NaN series is integrated out, if the law can do that. No default depends on it.
        """

    @property
    def closed_form(self) -> bool:
        """Whether `given` needs no simulation for a box of values alone."""
        return False

    @property
    def exact_sums(self) -> bool:
        """Whether `portfolio` and `portfolio_tails` need no simulation."""
        return self.closed_form

    @property
    def has_copula(self) -> bool:
        """Whether `dependence` is exact."""
        return False

    @property
    def searches_for_mode(self) -> bool:
        """Whether `likeliest` searches, so that it should be given fewer draws."""
        return True

    @property
    def likeliest_is_mean(self) -> bool:
        """Whether `likeliest` gives the mean returns at the target, in place of the mode."""
        return self.own_paths > 0

    @property
    def own_paths(self) -> int:
        """How many paths each draw has, if the law is nothing but those; otherwise 0."""
        return 0

    @property
    def group_distress(self) -> Distress:
        """What distress means for a group under this law."""
        return "below"

    @property
    def composites(self) -> list[int]:
        """The series that are made of the others, and so are no institutions."""
        return []

    def take(self, draws: Integers) -> "JointLaw":
        """The law under some of the draws."""
        return _Part(self, draws, list(range(self.dimension)))

    def select(self, series: list[int]) -> "JointLaw":
        """The law of some of the series, in this order."""
        return _Part(self, np.arange(self.size), series)

    def followed_by(self, others: Sequence["JointLaw"]) -> "JointLaw | None":
        """One law with these draws and then those of other days, or None if there is none."""
        return None

    def thin(self, draws: int) -> "JointLaw":
        """The law under at most so many draws."""
        return self if self.size <= draws else self.take(thinned(self.size, draws))

    @cached_property
    def _simulated(self) -> "SimulatedJoint":
        law = self.thin(simulated_draws(self.dimension))
        count = min(_MOST_PATHS, _MOST_NUMBERS // (law.size * law.dimension))
        rng = np.random.default_rng(0)
        returns = law._sample_of(np.arange(law.size), rng, count, law.dimension)
        return SimulatedJoint(returns.astype(np.float32))

    @property
    def _kept(self) -> Integers:
        return thinned(self.size, simulated_draws(self.dimension))

    @property
    def _stand_ins(self) -> Integers:
        return stand_ins(self.size, simulated_draws(self.dimension))

    def portfolio(self, weights: Floats) -> Law:
        """The law of a weighted sum, under the draws of `for_portfolio`."""
        return Simulated(self._simulated.sums(weights), self._stand_ins)

    def marginal(self, series: int) -> Law:
        """The law of one series."""
        return self.portfolio(np.eye(self.dimension)[series])

    def mean(self) -> Floats:
        """The means by draw and series."""
        return np.column_stack([self.marginal(i).mean() for i in range(self.dimension)])

    def variance(self) -> Floats:
        """The variances by draw and series."""
        return np.column_stack([self.marginal(i).variance() for i in range(self.dimension)])

    def covariance(self) -> Floats:
        """The covariance matrices, by draw."""
        return self._simulated.covariance()[self._stand_ins]

    def mean_covariance(self) -> Floats:
        """The mean of the covariance matrices over the draws."""
        return self.covariance().mean(axis=0)

    def correlation(self) -> Floats:
        """The correlation matrices, by draw."""
        covariance = self.covariance()
        deviation = np.sqrt(np.einsum("dii->di", covariance))
        return covariance / deviation[:, :, None] / deviation[:, None, :]

    def dependence(self, pair: list[int], measure: PairMeasure) -> Floats:
        """Two series' Kendall's "tau", or their "lower" or "upper" tail dependence, by draw."""
        return self._simulated.dependence(pair, measure)[self._stand_ins]

    def shock_law(self) -> "JointLaw":
        """The law of the shocks, where a copula joins those and not the returns."""
        raise InputError(
            "of='shocks' is for one period of a dynamic Archimedean copula alone. In any other "
            "model the copula is that of the returns: leave it out."
        )

    def for_portfolio(self, weights: Floats) -> "JointLaw":
        """The law behind a portfolio's figures. One that simulates for it may keep fewer draws."""
        return self

    def as_paths(self, rng: np.random.Generator, count: int) -> Paths:
        """As `sample`, except that a law of paths gives its own, in their order."""
        return self.sample(rng, count)

    def standing_still(
        self, standstills: Standstills, rng: np.random.Generator, count: int
    ) -> "JointLaw":
        """The law of so many paths, on which returns are 0 where `standstills` says so."""
        return SimulatedJoint(standstills.impose(self.as_paths(rng, count), rng))

    def halves(self) -> Sequence["JointLaw"]:
        """The law under each half of the paths that the user asked for, to measure their noise."""
        return []

    def without_zeros(self) -> "JointLaw":
        """The law given that no price stands still."""
        return self

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        """Describe a portfolio's tail up to some quantiles, whose last axis is that of the draws.

        The three arrays have the series on a further axis. They are E[r; the tail],
        E[r | the portfolio is at the quantile], and the tail's probability.
        """
        tails = self._simulated.portfolio_tails(weights, quantiles[..., self._kept])
        return tails[..., self._stand_ins, :]

    def factor_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        """As `portfolio_tails`, of each factor's part in the portfolio and then of the rest."""
        raise InputError(NO_FACTORS)

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        """The system's alpha-quantile by draw and group, given that the group is in a state.

        Under "at", each group has one member.
        """
        ends = condition.ends(self._simulated, groups)

        def of_group(group: tuple[int, ...]) -> Floats:
            with own_simulation("a larger alpha or a smaller group"):
                if condition.distress == "at":
                    return self._simulated.quantiles_given(system, [group], ends, condition)[:, 0]
                with suppress(TooFewPaths):
                    return self._simulated.quantiles_given(system, [group], ends, condition)[:, 0]
                within = self._within(list(group), ends[..., group], condition.alpha)
                return within.marginal(system).quantile(condition.alpha)

        return np.column_stack([of_group(group) for group in counted(groups)])[self._stand_ins]

    def obstacles(self, pairs: list[tuple[int, int]], alpha: float) -> dict[tuple[int, int], str]:
        """Those (source, target) pairs that have no CoVaR, each with the reason."""
        return {}

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        """E[transform(member's return) | system ≤ cutoff], by draw and member."""
        cutoff = cutoff[self._kept]
        with suppress(TooFewPaths):
            return self._simulated.tail_means(system, members, cutoff, transform)[self._stand_ins]
        ends = np.stack([np.full(len(cutoff), -np.inf), cutoff])[..., None]
        with own_simulation("a milder threshold"):
            within = self._within([system], ends, 1 / 2)
            return within.tail_means(system, members, cutoff, transform)[self._stand_ins]

    def shortfalls(
        self, system: int, members: list[int], alpha: float, transform: Transform | None = None
    ) -> Floats:
        """As `tail_means`, where the cutoff is the system's VaR."""
        return self.tail_means(system, members, self.marginal(system).quantile(alpha), transform)

    def log_densities(self, x: Floats) -> Floats:
        """The log density by point and draw, at returns by point, draw (or one row) and series."""
        if x.shape[1] == 1:
            return np.array([self.logpdf(point) for point in x[:, 0]]).reshape(len(x), self.size)
        draws = np.arange(self.size)[:, None]
        return np.hstack([self.take(draw).log_densities(x[:, draw]) for draw in draws])

    def _log_densities_in_chunks(self, x: Floats) -> Floats:
        step = max(1, _NUMBERS_AT_ONCE // (self.size * self.dimension**2))
        firsts = counted(range(0, len(x), step))
        chunks = [self.log_densities(x[first : first + step]) for first in firsts]
        values = np.concatenate(chunks)
        return np.where(np.isnan(values), -np.inf, values)

    def _proposal(self, box: Box, rng: np.random.Generator) -> Proposal:
        law = self.thin(_PILOT_DRAWS)
        sample = np.concatenate(law.sample(rng, _PILOT_PATHS // law.size))
        return Proposal.adapted(box, sample, law._log_densities_in_chunks, rng)

    def _within(self, series: list[int], ends: Floats, share: float) -> "JointLaw":
        """By importance sampling, the kept draws' paths with some series between their ends.

        The figure will rest on this `share` of the paths.
        """
        law = self.take(self._kept)
        rng = np.random.default_rng(0)
        box = Box(np.full(law.dimension, -np.inf), np.full(law.dimension, np.inf))
        box.lower[series] = ends[0].min(axis=0)
        box.upper[series] = ends[1].max(axis=0)
        proposal = law._proposal(box, rng)
        count = _IMPORTANCE_POINTS
        returns, log_weights = proposal.weighted(law._log_densities_in_chunks, rng, count)
        for row, lower, upper in zip(log_weights, *ends, strict=True):
            limited = returns[series].T
            row[((limited < lower) | (limited > upper)).any(axis=1)] = -np.inf
        in_tail = share * min(map(effective, log_weights))
        require_paths(in_tail, _FEWEST_BEYOND, count, "meet the condition", MILDER)
        count_tail(in_tail)
        draws = np.arange(law.size)
        return equally_likely(draws, count, box, lambda d: (returns, log_weights[d])).law

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        """Condition on a scenario, which gives some series a value or a range."""
        proposal = self._proposal(box, rng)

        def under(draws: Integers, count: int) -> Given:
            distinct, rows = np.unique(draws, return_inverse=True)
            # One draw is given many paths, which would each cost a call of its density here.
            points = max(min(count, _IMPORTANCE_POINTS), count // 2 if len(draws) > 1 else 0)
            density = self.take(distinct)._log_densities_in_chunks
            returns, log_weights = proposal.weighted(density, rng, points)
            limits = box.select(box.free)
            return equally_likely(rows, count, limits, lambda row: (returns, log_weights[row]))

        _, log_weights = proposal.weighted(self._log_densities_in_chunks, rng, _EVIDENCE_POINTS)
        return Conditioning(logsumexp(log_weights, axis=1) - np.log(_EVIDENCE_POINTS), under)

    def mode_starts(self, weights: Floats, target: float) -> list[Floats]:
        """Where `likeliest` starts, as one series crashing may be likelier than all falling."""
        mean = self.mean()
        directions = [self.covariance() @ weights, *np.eye(self.dimension)[weights != 0]]
        return [along(mean, direction, weights, target) for direction in directions]

    def likeliest(self, weights: Floats, target: float) -> Floats:
        """The likeliest returns whose weighted sum is the target, by draw and series."""
        starts = np.array(self.mode_starts(weights, target))
        if self.dimension == 1:
            return starts[0]

        def density(draws: Integers, x: Floats) -> Floats:
            return self.take(draws)._log_densities_in_chunks(x)

        pilot = thinned(self.size, _PEAK_DRAWS)
        return highest_peak(density, starts, self.covariance(), weights, pilot)


@dataclass(frozen=True, eq=False)
class _Part(JointLaw):
    """Some draws and series of a law that has no `take` or `select` of its own."""

    law: JointLaw
    draws: Integers
    series: list[int]

    @property
    def size(self) -> int:
        return len(self.draws)

    @property
    def dimension(self) -> int:
        return len(self.series)

    def take(self, draws: Integers) -> "_Part":
        return _Part(self.law, self.draws[draws], self.series)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.law._sample_of(self.draws, rng, count, self.law.dimension)[..., self.series]

    def logpdf(self, x: Floats) -> Floats:
        full = np.full(self.law.dimension, np.nan)
        full[self.series] = x
        return np.atleast_1d(self.law.logpdf(full))[self.draws]


@dataclass(frozen=True, eq=False)
class SimulatedJoint(JointLaw):
    """Equally likely returns, by draw, path and series, perhaps in single precision."""

    returns: Paths

    searches_for_mode = False

    @property
    def size(self) -> int:
        return len(self.returns)

    @property
    def dimension(self) -> int:
        return self.returns.shape[2]

    @property
    def own_paths(self) -> int:
        return self.returns.shape[1]

    def take(self, draws: Integers) -> "SimulatedJoint":
        return SimulatedJoint(self.returns[draws])

    def select(self, series: list[int]) -> "SimulatedJoint":
        return SimulatedJoint(self.returns[:, :, series])

    def halves(self) -> Sequence[JointLaw]:
        return [SimulatedJoint(half) for half in np.array_split(self.returns, 2, axis=1)]

    def marginal(self, series: int) -> Simulated:
        return Simulated(self.returns[:, :, series].astype(float))

    def sums(self, weights: Floats) -> Floats:
        """A portfolio's returns, by draw and path."""
        return np.stack([paths @ weights for paths in self.returns])

    def portfolio(self, weights: Floats) -> Simulated:
        return Simulated(self.sums(weights))

    def logpdf(self, x: Floats) -> Floats:
        raise InputError(
            "A simulated joint forecast has no density. Ask for that of one series or of a "
            "portfolio, with forecast.series(name) or forecast.portfolio(weights)."
        )

    def mean(self) -> Floats:
        return self.returns.mean(axis=1, dtype=float)

    @cached_property
    def _covariance(self) -> Floats:
        return np.stack([np.atleast_2d(np.cov(paths.T, ddof=0)) for paths in self.returns])

    def covariance(self) -> Floats:
        return self._covariance

    def variance(self) -> Floats:
        return np.einsum("dii->di", self._covariance)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        paths = rng.integers(self.own_paths, size=(self.size, count))
        return self.returns[np.arange(self.size)[:, None], paths].astype(float)

    def as_paths(self, rng: np.random.Generator, count: int) -> Paths:
        if count > self.own_paths:
            return self.sample(rng, count)
        return self.returns[:, :count]

    def dependence(self, pair: list[int], measure: PairMeasure) -> Floats:
        """Tail dependence is read at `TAIL_LEVEL`, since paths cannot give its limit."""
        from scipy.stats import kendalltau

        returns = self.returns[:, :, pair]
        if measure == "tau":
            return np.array([kendalltau(*paths.T).statistic for paths in returns])
        count_tail(TAIL_LEVEL * self.own_paths)
        turned = returns if measure == "lower" else -returns
        beyond = turned <= np.quantile(turned, TAIL_LEVEL, axis=1, keepdims=True)
        return beyond.all(axis=2).sum(axis=1) / beyond[..., 0].sum(axis=1)

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        """The mean at the quantile comes from each series' regression on the portfolio."""
        sums, edges, shares = out = np.empty((3, *quantiles.shape, self.dimension))
        for d, paths in enumerate(counted(self.returns)):
            returns = paths @ weights
            centre = paths.mean(axis=0, dtype=float)
            deviations = returns - returns.mean()
            slopes = deviations @ paths / (deviations @ deviations)
            for k, quantile in enumerate(quantiles[:, d]):
                tail = returns <= quantile
                sums[k, d] = paths[tail].sum(axis=0, dtype=float) / len(paths)
                shares[k, d] = tail.mean()
                edges[k, d] = centre + slopes * (quantile - returns.mean())
        return out

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        return self.quantiles_given(system, groups, condition.ends(self, groups), condition)

    def quantiles_given(
        self, system: int, groups: Groups, ends: Floats, condition: Condition
    ) -> Floats:
        """As `system_quantiles`, where the members' limits are known: by end, draw and series."""
        out = np.empty((self.size, len(groups)))
        members = set().union(*groups)
        largest_first = sorted(range(len(groups)), key=lambda g: -len(groups[g]))  # to refuse early
        needed = np.ceil(_FEWEST_BEYOND / condition.alpha)
        cure = "raise alpha. A forecast of one period has no such limit"
        for d in counted(range(self.size)):
            paths = np.ascontiguousarray(self.returns[d].T, float)
            inside = {}
            for i in members:
                low, high = ends[:, d, i]
                if condition.distress == "at":
                    low, high = window(paths[i], low)
                inside[i] = (low <= paths[i]) & (paths[i] <= high)
            for g in largest_first:
                group = groups[g]
                met = np.all([inside[i] for i in group], axis=0)
                returns = paths[system, met]
                if condition.distress == "at":
                    returns = moved_onto(returns, paths[group[0], met, None] - ends[0, d, group])
                who = "the institution" if len(group) == 1 else "the whole group"
                require_paths(len(returns), needed, len(met), f"have {who} in that state", cure)
                count_tail(condition.alpha * len(returns))
                out[d, g] = np.quantile(returns, condition.alpha, method="hazen")
        return out

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        out = np.empty((self.size, len(members)))
        for d, paths in enumerate(counted(self.returns)):
            fallen = paths[paths[:, system] <= cutoff[d]][:, members].astype(float)
            found = len(fallen)
            require_paths(found, _FEWEST_IN_MEAN, len(paths), "have the system that low", MILDER)
            count_tail(found)
            out[d] = (transform(fallen) if transform else fallen).mean(axis=0)
        return out

    def likeliest(self, weights: Floats, target: float) -> Floats:
        """Paths have no density, so take their mean. Under an elliptical law that is the mode."""
        sums = self.sums(weights)
        low, high = window(sums, target)
        near = (low <= sums) & (sums <= high)
        found = near.sum(axis=1).min()
        cure = "choose a smaller loss"
        require_paths(found, _FEWEST_NEAR, self.own_paths, "have about that loss", cure)
        count_tail(found)
        means = [
            moved_onto(paths[kept].astype(float), own[kept, None] - target).mean(axis=0)
            for paths, own, kept in zip(self.returns, sums, near, strict=True)
        ]
        return np.array(means)

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        """Keep the paths within the ranges and near the values, and move them onto the values."""
        values = box.lower[box.pinned]
        limits = box.select(box.free)
        low, high = np.zeros((2, len(values)))
        for k, series in enumerate(box.pinned):
            returns = self.returns[:, :, series]
            if values[k] != 0 or returns.all():  # an atom at zero needs no window
                low[k], high[k] = window(returns, values[k])

        def kept(paths: Floats) -> Floats:
            given = paths[:, box.pinned]
            near = ((low <= given) & (given <= high) & ((given != 0) | (values == 0))).all(axis=1)
            paths = moved_onto(paths[near][:, box.free], given[near] - values)
            for i in limits.ranged:
                paths = paths[(limits.lower[i] <= paths[:, i]) & (paths[:, i] <= limits.upper[i])]
            return paths

        each = [kept(paths) for paths in self.returns]
        counts = np.array([len(paths) for paths in each])

        def under(draws: Integers, count: int) -> Given:
            most = counts[draws].max()  # a draw with fewer paths repeats some, evenly
            returns = np.stack([each[d][np.arange(most) * counts[d] // most] for d in draws])
            return Given(SimulatedJoint(returns), float(np.median(counts[draws])))

        volume = np.where(high > low, high - low, 1).prod()
        with np.errstate(divide="ignore"):
            return Conditioning(np.log(counts / (self.own_paths * volume)), under)
