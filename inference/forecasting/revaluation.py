"""The paths on which a book is revalued, and the law of its profit.

Paths come a few draws at a time, from a seed, so that they can be had again and are never all in
memory. A forecast that has paths of its own gives those.

Most of a book is linear, and many laws know a weighted sum exactly. Each path is then moved, along
the regression of the returns on that sum, until the sum's k-th lowest value is its k-th quantile.
This is stratification after the fact. Only the curvature of the book is left to simulation, so a
thousand paths serve where a hundred thousand would be needed.

A log return with heavy tails has no finite mean simple return, so a short position has no finite
ES: one absurd path would decide it. Gains therefore count up to a cap.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...data.errors import InputError
from ...data.validation import Units, check_count
from ...data.valuation import Valuation
from ...models.arrays import Floats, Integers
from ...models.parallel import in_threads, stop_if_cancelled
from ...models.predictive.base import (
    JointLaw,
    Law,
    Simulated,
    SimulatedJoint,
    mean_below,
    simulated_draws,
    thinned,
)
from ...models.predictive.historical import Historical
from ...models.predictive.pairwise import PairwiseLaw
from ...models.predictive.zeros import JointWithZeros
from ...models.work import Work, counted
from ..figures.estimate import written
from . import doubts
from .simulation import MOST_NUMBERS, default_size

_USUAL_NUMBERS = 100_000_000  # draws × paths × series, unless the user asks for more
_USUAL_OF_ONE_DRAW = 10_000_000
_MOST_OF_ONE_DRAW = 50_000_000
_FEWEST_PATHS = 1000
_BLOCK_NUMBERS = 4_000_000
_BLOCKS_AT_ONCE = 4
_MOST_WORTH = 25  # plain paths for one that is matched, so that the far tail is still doubted
_PILOT_DRAWS = 8
_PILOT_PATHS = 8000  # over all those draws
_NODES = 41  # quantiles that are computed; the others are interpolated
_CAP_DEVIATIONS = 10  # which no normal law reaches
_NO_CAP = 1e15  # stands for none, so that nothing overflows
_CAP_LEVEL = 0.01  # of the ES by which the cap is judged
_CAP_MATTERS = 0.01
_DOMINANT = 0.2  # the share of that ES which a hundredth of its tail may add
_FEWEST_IN_TAIL = 20


@dataclass(frozen=True)
class Terms:
    """The arguments of `Forecast.revalue` beside the book."""

    units: Units | None = None
    log: bool = True
    cap: float | None = None
    draws: int | None = None
    paths: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.cap is not None and not (isinstance(self.cap, Real) and self.cap > 0):
            raise InputError(f"cap is a gain above zero, as 1 for +100%, not {self.cap!r}.")
        if self.draws is not None:
            check_count("draws", self.draws, 1)
        if self.paths is not None:
            check_count("paths", self.paths, 100)
        check_count("seed", self.seed, 0)


class Spread(NamedTuple):
    """The centre of each series, and a standard deviation that wild paths do not sway."""

    centre: Floats
    deviation: Floats

    @classmethod
    def of(cls, law: Law | JointLaw) -> "Spread":
        """Read it off a few paths."""
        few = law.take(thinned(law.size, _PILOT_DRAWS))
        count = min(_own_paths(few) or _PILOT_PATHS, _PILOT_PATHS // few.size)
        returns = _simulate(few, count, np.random.default_rng(0))
        low, centre, high = np.quantile(np.concatenate(returns), [0.025, 0.5, 0.975], axis=0)
        return cls(centre, (high - low) / (2 * ndtri(0.975)))

    def usual_cap(self, whole: float) -> Floats:
        """The largest log return of each series that counts by default. `whole` is 100%."""
        return np.maximum(whole * np.log(2), self.centre + _CAP_DEVIATIONS * self.deviation)


class Block(NamedTuple):
    """Some draws, their returns by draw, path and series, and any linear part that was matched."""

    draws: Integers
    returns: Floats
    linear: Floats | None


class _Outcome(NamedTuple):
    profit: Simulated
    notes: list[str]
    linear_share: float  # of the profit's variance, which the matching has freed of noise


def law_for(law: Law | JointLaw, series: list[int]) -> tuple[Law | JointLaw, list[int]]:
    """The law to simulate for a book of some series, and the series that it has.

    As a rule that is the whole law, so that any two books meet the same paths.
    """
    if isinstance(law, Law):
        return law, [0]
    if not isinstance(law, Historical | PairwiseLaw):
        return law, list(range(law.dimension))
    if len(series) == 1:
        return law.marginal(series[0]), series
    part = law.select(series)
    if isinstance(part, Historical):  # each day on which all those series have a return, once
        part.portfolio(np.ones(len(series)))  # which refuses too few such days
        part = SimulatedJoint(part.returns[None, ~np.isnan(part.returns).any(axis=1)])
    return part, series


@dataclass(frozen=True, eq=False)
class Revaluation:
    """A book's valuation under `paths` scenarios from each draw of a law."""

    law: Law | JointLaw
    valuation: Valuation
    spread: Spread
    paths: int
    terms: Terms

    @classmethod
    def of(cls, law: Law | JointLaw, valuation: Valuation, terms: Terms) -> "Revaluation":
        """Choose the draws and the number of paths. Neither depends on the book."""
        series = len(valuation.names)
        own = _own_paths(law)
        draws = terms.draws or (law.size if own else simulated_draws(series))
        if isinstance(law, JointLaw) and terms.draws and _has_exact_sums(law):
            draws = min(draws, _moving(law).for_portfolio(np.ones(series)).size)
        if draws < law.size:
            law = law.take(thinned(law.size, draws))
        room = min(_USUAL_OF_ONE_DRAW, _USUAL_NUMBERS // law.size) // series
        usual = min(own or default_size(series, law.size)[1], room)
        if _has_exact_sums(law):
            usual //= 2
        paths = terms.paths or max(usual, _FEWEST_PATHS)
        if own:
            paths = min(own, paths) if isinstance(law, JointLaw) else own
        most = min(_MOST_OF_ONE_DRAW // series, MOST_NUMBERS // (2 * law.size))
        if paths > max(most, own, _FEWEST_PATHS):
            raise InputError(f"paths may be {most:,} at most here: more would not fit in memory.")
        return cls(law, valuation, Spread.of(law), paths, terms)

    def part(self, members: Sequence[int], fewest_paths: int) -> "Revaluation":
        """The revaluation of some of the positions alone. One series needs just `fewest_paths`."""
        valuation = self.valuation.part(members)
        series = [self.valuation.names.index(name) for name in valuation.names]
        law = self.law
        paths = self.paths
        if isinstance(law, JointLaw) and len(series) == 1:
            law = law.marginal(series[0])
            paths = _own_paths(law) or fewest_paths
        elif isinstance(law, JointLaw) and len(series) < law.dimension:
            law = law.select(series)
        spread = Spread(self.spread.centre[series], self.spread.deviation[series])
        return replace(self, law=law, valuation=valuation, spread=spread, paths=paths)

    @property
    def efficiency(self) -> float:
        """How many plainly random paths one of these is worth to the book's figures."""
        if isinstance(self.law, Law):
            return 1.0 if isinstance(self.law, Simulated) else _MOST_WORTH
        most = self.law.own_paths / self.paths or _MOST_WORTH
        return 1 / max(1 - self._outcome.linear_share, 1 / most)

    @property
    def effective_paths(self) -> float:
        """The plain paths of a draw that would add as much noise; infinite if none is added."""
        if isinstance(self.law, Law) or self.law.own_paths == self.paths:
            return np.inf
        return self.paths / max(1 - self._outcome.linear_share, 1e-12)

    @cached_property
    def exposures(self) -> Floats:
        """By series and position, the slope of the profit per unit over a standard deviation."""
        centre, deviation = self.spread
        steps = np.diag(deviation)
        rise = self.valuation.per_unit(centre + steps) - self.valuation.per_unit(centre - steps)
        return rise / np.where(deviation > 0, 2 * deviation, 1)[:, None]

    @cached_property
    def direction(self) -> Floats | None:
        """The weights of the book's linear part, if the law knows it better than our paths do."""
        if isinstance(self.law, Law):
            return None
        if not _has_exact_sums(self.law) and self.law.own_paths <= self.paths:
            return None
        weights = self.exposures @ self.valuation.sizes
        return weights / np.abs(weights).sum() if weights.any() else None

    def _bounds(self, cap: float | None) -> tuple[Floats, Floats]:
        """The lowest and the highest return that counts under a cap, by series."""
        valuation = self.valuation
        if valuation.units is None or not valuation.log:
            cap = np.inf
        if cap is None:
            highest = self.spread.usual_cap(valuation.whole)
            lowest = -self.spread._replace(centre=-self.spread.centre).usual_cap(valuation.whole)
        else:
            highest = np.full(len(valuation.names), valuation.whole * np.log1p(cap))
            lowest = -highest
        lowest[~valuation.inverted] = -np.inf
        highest[valuation.changes] = np.inf
        return lowest, highest

    def scenarios(self) -> Iterator[Block]:
        """The paths of a few draws at a time. No gain is capped."""
        step = max(1, _BLOCK_NUMBERS // (self.paths * len(self.valuation.names)))
        groups = np.split(np.arange(self.law.size), range(step, self.law.size, step))
        # The first block also fills the caches that the others share.
        yield self._block(groups[0])
        for first in counted(range(1, len(groups), _BLOCKS_AT_ONCE)):
            stop_if_cancelled()
            yield from in_threads(self._block, groups[first : first + _BLOCKS_AT_ONCE])

    def _block(self, draws: Integers) -> Block:
        """The paths of these draws. They have a seed of their own, so any thread may make them."""
        law = self.law if len(draws) == self.law.size else self.law.take(draws)
        rng = np.random.default_rng([self.terms.seed, int(draws[0])])
        returns = _simulate(law if isinstance(law, Law) else _moving(law), self.paths, rng)
        linear = None
        if self.direction is not None:
            for paths, targets in zip(returns, self._targets[draws], strict=True):
                _match(paths, self.direction, targets)
            linear = returns @ self.direction
        if isinstance(law, JointWithZeros):
            returns = law.standstills.impose(returns, rng)
        return Block(draws, returns, linear)

    @cached_property
    def _targets(self) -> Floats:
        assert isinstance(self.law, JointLaw)
        assert self.direction is not None
        return _strata(_moving(self.law).portfolio(self.direction), self.paths)

    def per_unit(self, returns: Floats) -> Floats:
        """The profit by path and position for a size of 1, with the gains capped."""
        return self.valuation.per_unit(np.clip(returns, *self._own_bounds))

    @cached_property
    def _own_bounds(self) -> tuple[Floats, Floats]:
        return self._bounds(min(self.terms.cap, _NO_CAP) if self.terms.cap else None)

    def profit(self) -> Simulated:
        """The law of the book's profit."""
        return self._outcome.profit

    def notes(self) -> list[str]:
        """What the user must know of wild gains, if they bear on the book's losses."""
        return self._outcome.notes

    @cached_property
    def _outcome(self) -> _Outcome:
        with Work("Revaluing the book"):
            return self._revalued()

    def _revalued(self) -> _Outcome:
        # The cap is judged against none, and the lack of one against the usual cap.
        rival = self._bounds(None if self.terms.cap == np.inf else _NO_CAP)
        lowest = np.maximum(rival[0], self._own_bounds[0])
        highest = np.minimum(rival[1], self._own_bounds[1])
        sizes = self.valuation.sizes
        profits = []
        others = []
        shares: list[float] = []
        for _, block, linear in self.scenarios():
            returns = block.reshape(-1, block.shape[-1])
            profits.append(self.per_unit(returns) @ sizes)
            others.append(profits[-1].copy())
            if linear is not None:
                shares += map(_explained, profits[-1].reshape(linear.shape), linear)
            wild = ((returns < lowest) | (returns > highest)).any(axis=1)
            if wild.any():
                others[-1][wild] = self.valuation.per_unit(np.clip(returns[wild], *rival)) @ sizes
        every = np.concatenate(profits)
        notes = _cap_notes(every, np.concatenate(others), self.terms.cap) or _dominance_notes(every)
        law = Simulated(every.reshape(self.law.size, self.paths))
        return _Outcome(law, notes, float(np.median(shares)) if shares else 0.0)


def _explained(profits: Floats, linear: Floats) -> float:
    """The share of the profit's variance that the linear part accounts for."""
    return float(np.corrcoef(profits, linear)[0, 1] ** 2) if np.ptp(profits) else 1.0


def _cap_notes(profits: Floats, others: Floats, cap: float | None) -> list[str]:
    """Compare the ES with and without a cap."""
    wild = np.count_nonzero(profits != others)
    if not wild:
        return []
    count = int(np.ceil(_CAP_LEVEL * len(profits)))
    own, other = (np.partition(x, count - 1)[:count].mean() for x in (profits, others))
    if abs(other - own) <= _CAP_MATTERS * abs(own):
        return []
    limit = f"+100% and {_CAP_DEVIATIONS} standard deviations"
    if cap is not None and cap < np.inf:
        limit = f"{cap:+.0%}"
    found = f"On {wild:,} of {len(profits):,} paths a series held gains more than {limit}"
    if cap != np.inf:
        return [
            f"{found}, and counts only up to that. The 1% ES is {written(own)}, and would be "
            f"{written(other)} with those gains in full. See the cap of revalue()."
        ]
    note = (
        f"{found}. They make the 1% ES {written(own)}: under the usual cap it is {written(other)}."
    )
    doubts.warn([note], stacklevel=6)
    return [note]


def _dominance_notes(profits: Floats) -> list[str]:
    """Remark on an ES that a few paths decide, as they may where no cap applies."""
    count = int(_CAP_LEVEL * len(profits))
    if count < _FEWEST_IN_TAIL:
        return []
    tail = np.sort(np.partition(profits, count - 1)[:count])
    few = -(-count // 100)
    tamed = np.maximum(tail, tail[few]).mean()
    if tamed - tail.mean() <= _DOMINANT * abs(tail.mean()):
        return []
    return [
        f"The worst {few:,} of {len(profits):,} paths make the 1% ES {written(tail.mean())}. Were "
        f"they no worse than the next, it would be {written(tamed)}."
    ]


def _own_paths(law: Law | JointLaw) -> int:
    if isinstance(law, JointLaw):
        return law.own_paths
    return law.returns.shape[1] if isinstance(law, Simulated) else 0


def _moving(law: JointLaw) -> JointLaw:
    """The law before any prices are made to stand still."""
    return law.moving if isinstance(law, JointWithZeros) else law


def _has_exact_sums(law: Law | JointLaw) -> bool:
    """Whether the law of a weighted sum needs no simulation, but for prices that stand still."""
    if isinstance(law, Law):
        return True
    moving = _moving(law)
    return moving.exact_sums and moving.without_zeros() is moving


def _simulate(law: Law | JointLaw, count: int, rng: np.random.Generator) -> Floats:
    """Returns by draw, path and series, in an array of their own."""
    if isinstance(law, Simulated):
        return law.returns[law.rows, :, None]
    if isinstance(law, Law):
        return _strata(law, count)[..., None]
    returns = np.array(law.as_paths(rng, count), float, order="C")
    if returns.shape != (law.size, count, law.dimension) or not np.isfinite(returns).all():
        raise InputError(
            f"{type(law).__name__}.sample must give finite returns by draw, path and series. It "
            f"gave an array of shape {returns.shape}."
        )
    return returns


def _strata(law: Law, count: int) -> Floats:
    """By draw, rising values that each stand for an equal share of a law.

    They are the shares' medians. The two outermost shares have no end, and take their means.
    """
    from scipy.interpolate import PchipInterpolator

    scores = ndtri((np.arange(count) + 0.5) / count)
    nodes = np.linspace(scores[0], scores[-1], _NODES)
    values = PchipInterpolator(nodes, law.quantile(ndtr(nodes)[:, None]).T, axis=1)(scores)
    for end, sign in ((0, 1), (-1, -1)):
        turned = law.times(sign)
        edge = turned.quantile(1 / count)
        values[:, end] = sign * mean_below(turned, 1 / count, edge)
    return np.ascontiguousarray(values)


def _match(paths: Floats, weights: Floats, targets: Floats) -> None:
    """Move paths, in place, until their weighted sums are the rising targets."""
    sums = paths @ weights
    deviations = sums - sums.mean()
    shifts = np.empty(len(sums))
    order = np.argsort(sums)
    shifts[order] = targets - sums[order]
    paths += np.outer(shifts, deviations @ paths / (deviations @ deviations))
