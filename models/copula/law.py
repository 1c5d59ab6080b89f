"""Several returns, each with a law of its own, joined by a copula."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import cycle

import numpy as np
from scipy.special import ndtri

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..predictive.base import (
    Condition,
    Conditioning,
    Given,
    JointLaw,
    Law,
    PairMeasure,
    Paths,
    SimulatedJoint,
    Transform,
    equally_likely,
    simulated_draws,
    thinned,
)
from ..predictive.boxes import Box, Groups
from ..predictive.paths import even_uniforms
from ..predictive.ranks import fall_chance, rank_rule
from ..work import counted
from .base import SHARED_NORMALS, Dependence
from .monotone import map_points
from .scores import mapped, score, tabulate

# Draws take the blocks of one Sobol' sequence in turn: each block is even by itself, and they are
# more so together. Where there are few draws, each takes several.
BLOCKS = 32
PATHS = 8192
_FARTHEST = 7.0  # the score beyond which the copulas' tables cannot follow a scenario


@lru_cache(maxsize=2)
def quasi_normals(dimension: int) -> Paths:
    """Quasi-random standard normals by block, row and path."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension + SHARED_NORMALS, bits=30, rng=np.random.default_rng(0))
    blocks = (sequence.random(PATHS).T + 2.0**-31 for _ in range(BLOCKS))
    return np.array([ndtri(block).astype(np.float32) for block in blocks])


@dataclass(frozen=True, eq=False)
class CopulaLaw(JointLaw):
    """The series have the laws `margins`, and their probability transforms have `copula`."""

    margins: tuple[Law, ...]
    copula: Dependence

    has_copula = True

    @property
    def size(self) -> int:
        return self.copula.size

    @property
    def dimension(self) -> int:
        return len(self.margins)

    def take(self, draws: Integers) -> "CopulaLaw":
        return CopulaLaw(tuple(law.take(draws) for law in self.margins), self.copula.take(draws))

    def select(self, series: list[int]) -> "CopulaLaw":
        return CopulaLaw(tuple(self.margins[i] for i in series), self.copula.select(series))

    def marginal(self, series: int) -> Law:
        return self.margins[series]

    def logpdf(self, x: Floats) -> Floats:
        seen = np.flatnonzero(~np.isnan(x)).tolist()
        total = sum((self.margins[i].logpdf(x[i]) for i in seen), np.zeros(self.size))
        if len(seen) < 2:
            return total
        scores = np.array([score(self.margins[i], x[i]) for i in seen])
        return total + self.copula.select(seen).logpdf(scores)

    def log_densities(self, x: Floats) -> Floats:
        ranks = np.array([margin.cdf(x[..., i]).ravel() for i, margin in enumerate(self.margins)])
        copula = self.copula.take(np.tile(np.arange(self.size), len(x)))
        joined = copula.logpdf(ndtri(np.clip(ranks, 1e-100, 1 - 1e-16)))
        own = sum(margin.logpdf(x[..., i]) for i, margin in enumerate(self.margins))
        return joined.reshape(len(x), -1) + own

    @cached_property
    def _quantiles(self) -> list[tuple[Floats, Floats]]:
        return [tabulate(law) for law in self.margins]

    def returns(self, draw: int, normals: Floats, weights: Floats) -> Floats:
        """Returns by series and path, from normals and weights as `Dependence.scores` has them."""
        values = self.copula.scores(draw, normals, weights)
        for (scores, returns), row in zip(self._quantiles, values, strict=True):
            map_points(scores[draw], returns[draw], row)
        return values

    @cached_property
    def _thinned(self) -> "CopulaLaw":
        return self.take(thinned(self.size, simulated_draws(self.dimension)))

    def for_portfolio(self, weights: Floats) -> SimulatedJoint:
        """Quasi-random returns under thinned draws, spread most evenly along this portfolio."""
        law = self._thinned
        blocks = cycle(quasi_normals(self.dimension))
        each = max(BLOCKS >> (law.size - 1).bit_length(), 1)
        exposures = weights * np.sqrt(law.variance())
        returns = np.empty((law.size, self.dimension, each, PATHS), np.float32)
        for draw, k in counted(list(np.ndindex(law.size, each))):
            returns[draw, :, k] = law.returns(draw, next(blocks).astype(float), exposures[draw])
        return SimulatedJoint(returns.reshape(law.size, self.dimension, -1).transpose(0, 2, 1))

    def portfolio(self, weights: Floats) -> Law:
        return self.for_portfolio(weights).portfolio(weights)

    @cached_property
    def _correlation(self) -> Floats:
        kept = self.for_portfolio(np.ones(self.dimension)).correlation()
        return kept[np.arange(self.size) * len(kept) // self.size]

    def correlation(self) -> Floats:
        """Pearson's correlation. It is simulated, so neighbouring draws share one."""
        return self._correlation

    def covariance(self) -> Floats:
        deviation = np.sqrt(self.variance())
        return self.correlation() * deviation[:, :, None] * deviation[:, None, :]

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        shape = (self.dimension + SHARED_NORMALS, count)
        weights = np.ones(self.dimension)
        draws = range(self.size)
        return np.array([self.returns(d, rng.standard_normal(shape), weights).T for d in draws])

    def dependence(self, pair: list[int], measure: PairMeasure) -> Floats:
        copula = self.copula.select(pair)
        if measure == "tau":
            return copula.kendall_tau()
        return copula.tail_dependence(upper=measure == "upper")

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        ends = np.zeros((2, self.size, self.dimension))  # as ranks
        members = sorted(set().union(*groups))
        if condition.distress == "at":
            ends[..., members] = condition.level
        elif condition.state == "distress":
            ends[1][:, members] = condition.alpha
        else:
            returns = condition.ends(self, groups)
            for i in members:
                ends[..., i] = self.margins[i].cdf(returns[..., i])
        ranks = self.copula.system_ranks(system, groups, ends, condition)
        # Groups often share a rank, and a margin's quantile may be slow.
        keys = [row.tobytes() for row in ranks]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return self.margins[system].quantile(ranks[first])[which].T

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        chance = fall_chance(self.margins[system], cutoff)
        ranks, weights = rank_rule(chance)
        chances = self.copula.fall_chances(system, members, chance, ranks)
        means = []
        for member, falls in zip(counted(members), chances, strict=True):
            returns = self.margins[member].quantile(ranks)
            means.append(
                np.average(transform(returns) if transform else returns, 0, weights * falls)
            )
        return np.column_stack(means)

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        """The copula is conditioned in normal scores, which the margins then turn into returns."""
        ends = np.empty((2, self.size, self.dimension))
        for i, margin in enumerate(self.margins):
            for k, end in enumerate((box.lower[i], box.upper[i])):
                ends[k, :, i] = score(margin, end) if np.isfinite(end) else end
        if np.median(np.maximum(ends[0], -ends[1]), axis=0).max() > _FARTHEST:
            raise InputError(
                "The scenario is too far in a series' tail for a copula: its probability is below "
                "1e-12. Check its units, choose a milder one, or use errors with heavier tails."
            )
        log_chance, sampler = self.copula.given(box, ends, rng)

        def under(draws: Integers, count: int) -> Given:
            distinct = np.unique(draws)
            tables = [tabulate(self.margins[i].take(distinct)) for i in box.free]
            points = even_uniforms(rng, 1 + len(tables), count)

            def simulate(draw: int) -> tuple[Floats, Floats]:
                values, log_weights = sampler(draw, next(points))
                row = distinct.searchsorted(draw)
                for i, (scores, returns) in enumerate(tables):
                    values[i] = mapped(scores[row], returns[row], values[i])
                return values, log_weights

            return equally_likely(draws, count, box.select(box.free), simulate)

        return Conditioning(self.logpdf(box.point) + log_chance, under)
