"""The joint law of a factor model: a few factors, a common shock, and a residual for each series.

A weighted sum of the returns is computed from its characteristic function (`sums`). Whatever
conditions on some series is an integral over the factors and the shock alone (`hidden`, `covar`).
So time and memory grow in proportion to the series.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..predictive.base import (
    Condition,
    Conditioning,
    Given,
    Groups,
    JointLaw,
    Law,
    PairMeasure,
    SimulatedJoint,
    Transform,
    simulated_draws,
    stand_ins,
)
from ..predictive.boxes import Box
from ..predictive.location_scale import LocationScale
from ..predictive.paths import count_tail, effective
from ..predictive.ranks import fall_chance
from ..standstills import Standstills
from .covar import quantiles_given
from .hidden import conditioned, log_densities
from .scenario import ScenarioPaths, with_residuals
from .sums import WeightedSum
from .tables import MOST_TABLES
from .terms import Terms

_RAREST = 1e-6  # a tail of less probability is beyond the precision of `WeightedSum`
_EVIDENCE_POINTS = 1024
_TAIL_POINTS = 2048
_PAIR_PATHS = 16_384
_POINTS_IN_ALL = 2**18  # which a law of few draws shares among them


class FactorLaw(Terms, JointLaw):
    """The law of the returns that `Terms` describes."""

    searches_for_mode = False
    likeliest_is_mean = True
    exact_sums = True

    def followed_by(self, others: Sequence[JointLaw]) -> "FactorLaw | None":
        laws = [self, *(law for law in others if isinstance(law, FactorLaw))]
        errors = self.errors.followed_by([law.errors for law in laws[1:]])
        if errors is None or len(laws) <= len(others):
            return None
        names = "location", "loadings", "factor_scale", "residual_scale", "shock"
        arrays = {name: np.concatenate([getattr(law, name) for law in laws]) for name in names}
        return FactorLaw(**arrays, errors=errors, factor_names=self.factor_names)

    def mean(self) -> Floats:
        return self.location

    def variance(self) -> Floats:
        common = np.einsum("dik,dik,dk->di", self.loadings, self.loadings, self.factor_scale**2)
        return common + self.residual_scale**2

    def covariance(self) -> Floats:
        own = self.residual_scale[..., None] ** 2 * np.eye(self.dimension)
        return self.exposures @ self.exposures.mT + own

    def mean_covariance(self) -> Floats:
        common = np.tensordot(self.exposures, self.exposures, ([0, 2], [0, 2])) / self.size
        return common + np.diag(np.mean(self.residual_scale**2, axis=0))

    def _factor_errors(self, rng: np.random.Generator, count: int) -> Floats:
        errors = np.empty((self.factors, count, self.size))
        for k, own in enumerate(errors):
            own[:] = self.errors[k].sample(rng, own.shape)
        return errors.T

    def sample_factors(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Simulate returns, and the factors behind them less their means, on a third axis."""
        factors = self._factor_errors(rng, count) * self.factor_scale[:, None]
        returns = factors @ self.loadings.mT + self.location[:, None]
        roots = self.roots(rng.standard_normal((self.size, count)))
        returns += roots[..., None] * self.residuals(rng, count)
        return returns, factors

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.sample_factors(rng, count)[0]

    def standing_still(
        self, standstills: Standstills, rng: np.random.Generator, count: int
    ) -> JointLaw:
        factors = self._factor_errors(rng, count).astype(np.float32, "C")
        roots = self.roots(rng.standard_normal((self.size, count))).astype(np.float32)
        paths = with_residuals(self, factors, roots, rng)
        return paths.standing_still(standstills, rng, count).simplest()

    def logpdf(self, x: Floats) -> Floats:
        """The log density at one vector of returns, or at a row of them for each draw."""
        return log_densities(self, np.broadcast_to(x, self.location.shape))

    def log_densities(self, x: Floats) -> Floats:
        repeated = self.take(np.tile(np.arange(self.size), len(x)))
        points = np.broadcast_to(x, (len(x), *self.location.shape))
        return repeated.logpdf(points.reshape(-1, self.dimension)).reshape(len(x), self.size)

    def _sum(self, weights: Floats) -> Law:
        """The law of a weighted sum under all the draws, in closed form if it is one factor."""
        law = WeightedSum(self, weights)
        (present,) = np.nonzero(law.sizes.any(axis=0))
        if len(present) == 1 and present[0] < self.factors and law.sizes[:, present].min() > 0:
            return LocationScale(law.mean(), law.sizes[:, present[0]], self.errors[present[0]])
        return law

    def marginal(self, series: int) -> Law:
        return self._sum(1.0 * (np.arange(self.dimension) == series))

    @cached_property
    def _thinned(self) -> JointLaw:
        most = MOST_TABLES // (self.dimension + self.factors)
        return self.thin(max(most - most % 4, simulated_draws(self.dimension)))

    def for_portfolio(self, weights: Floats) -> "FactorLaw":
        """The law under as many draws as have tables that fit in memory: 250 for 500 series."""
        assert isinstance(self._thinned, FactorLaw)
        return self._thinned

    def portfolio(self, weights: Floats) -> Law:
        return self.for_portfolio(weights)._sum(weights)

    def _tails(self, weights: Floats, quantiles: Floats) -> tuple[Floats, Floats, Floats]:
        """The factors' errors and the residuals in a portfolio's tail, and the tail's probability.

        Each of the first two holds the partial means over the tail, and then the means at its edge.
        """
        whole = self._sum(weights)
        parts = WeightedSum(self, weights)
        chance = whole.cdf(quantiles)
        means = np.stack(parts.error_means(quantiles))
        # The parts are interpolated apart from the whole. They share its last digits by variance.
        centre = whole.mean()
        totals = np.stack([whole.partial_mean(quantiles) - centre * chance, quantiles - centre])
        missing = totals - (means * parts.sizes).sum(axis=-1)
        means += (missing / whole.variance())[..., None] * parts.sizes
        residuals = np.zeros((*means.shape[:-1], self.dimension))
        residuals[..., weights != 0] = means[..., self.factors :]
        return means[..., : self.factors], residuals * self.residual_scale, chance[..., None]

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        factors, residuals, chance = self._tails(weights, quantiles)
        sums, edges = (self.exposures @ factors[..., None])[..., 0] + residuals
        arrays = sums + chance * self.location, edges + self.location, chance
        return np.stack(np.broadcast_arrays(*arrays))

    def factor_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        factors, residuals, chance = self._tails(weights, quantiles)
        rest = residuals @ weights
        rest[0] += chance[..., 0] * (self.location @ weights)
        rest[1] += self.location @ weights
        parts = np.concatenate([factors * (weights @ self.exposures), rest[..., None]], axis=-1)
        return np.stack(np.broadcast_arrays(*parts, chance))

    def likeliest(self, weights: Floats, target: float) -> Floats:
        """The mean returns at the target.

        The density peaks where every residual is all but zero and the shock is tiny, which with
        many series is like no day that happens. Under an elliptical law the two are the same.
        """
        law = self._sum(weights)
        if law.cdf(target).mean() < _RAREST / 10:
            raise InputError("That loss is too far in the tail to compute. Check its units.")
        return self.portfolio_tails(weights, np.full(self.size, target))[1]

    def dependence(self, pair: list[int], measure: PairMeasure) -> Floats:
        law = self.select(pair).thin(simulated_draws(self.dimension))
        count = max(_PAIR_PATHS, _POINTS_IN_ALL // law.size)
        paths = SimulatedJoint(law.sample(np.random.default_rng(0), count))
        return paths.dependence([0, 1], measure)[stand_ins(self.size, law.size)]

    def _at(self, series: Integers, values: Floats) -> "FactorLaw | None":
        """The law given the values of series that fix as many factors, or None if they do not."""
        exposures = self.exposures[:, series]
        fixed = exposures.any(axis=(0, 1))
        if not self.exact[series].all() or fixed.sum() != len(series):
            return None
        offsets = values - self.location[:, series]
        errors = np.linalg.solve(exposures[..., fixed], offsets[..., None])
        location = self.location + (self.exposures[..., fixed] @ errors)[..., 0]
        return replace(self, location=location, factor_scale=self.factor_scale * ~fixed)

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        ends = condition.ends(self, groups)
        out = np.empty((self.size, len(groups)))
        simulated = []
        for g, group in enumerate(groups):
            members = np.array(group)
            law = self._at(members, ends[0][:, members]) if condition.distress == "at" else None
            if law is None:
                simulated.append(g)
            else:
                out[:, g] = law.marginal(system).quantile(condition.alpha)
        if simulated:
            rest = [groups[g] for g in simulated]
            out[:, simulated] = quantiles_given(self, system, rest, ends, condition)
        return out

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        marginal = self.marginal(system)
        if isinstance(marginal, LocationScale):
            fall_chance(marginal, cutoff)
        if transform is None and marginal.cdf(cutoff).min() > _RAREST:
            unit = 1.0 * (np.arange(self.dimension) == system)
            sums, _, chance = self.portfolio_tails(unit, cutoff)
            return (sums / chance)[:, members]
        law = self.take(self._kept)
        return law._simulated_means(system, members, cutoff[self._kept], transform)[self._stand_ins]

    def _simulated_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None
    ) -> Floats:
        """The members' tail means by importance sampling. Centred residuals cut the noise."""
        rng = np.random.default_rng(0)
        count = max(_TAIL_POINTS, _POINTS_IN_ALL // 8 >> (self.size - 1).bit_length())
        ends = np.stack([np.full(self.size, -np.inf), cutoff])[..., None]
        firms = self.select(members)
        out = np.empty((self.size, len(members)))
        for rows, points in conditioned(self.select([system]), ends, rng, count):
            if not np.isfinite(points.log_evidence()).all():
                raise InputError("That fall is too far in the tail to compute. Check its units.")
            for d, factors, roots, log_weights in zip(rows, *points, strict=True):
                count_tail(effective(log_weights))
                weights = softmax(log_weights)
                returns = firms.location[d] + factors.T @ firms.exposures[d].T
                if transform:
                    own = firms.take(np.array([d])).residuals(rng, count)[0]
                    own -= (weights * roots) @ own / (weights @ roots)
                    returns = transform(returns + roots[:, None] * own)
                out[d] = weights @ returns
        return out

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        free = box.free.tolist()
        if not len(box.ranged) and (exact := self._at(box.pinned, box.lower[box.pinned])):
            rest = exact.select(free)
            return Conditioning(self.logpdf(box.point), lambda draws, _: Given(rest.take(draws)))

        limited = np.union1d(box.pinned, box.ranged)
        known = self.select(limited.tolist())
        ends = np.stack([box.lower[limited], box.upper[limited]])[:, None].repeat(self.size, axis=1)
        count = max(_EVIDENCE_POINTS, _POINTS_IN_ALL // 8 >> (self.size - 1).bit_length())
        chunks = conditioned(known, ends, rng, count)
        log_evidence = np.concatenate([points.log_evidence() for _, points in chunks])

        def under(draws: Integers, count: int) -> Given:
            law = self.select(free).take(draws)
            paths = ScenarioPaths(law, box.select(box.free), count)
            for rows, points in conditioned(known.take(draws), ends[:, draws], rng, count):
                paths.fill(rows, points, rng)
            return paths.result(rng)

        return Conditioning(log_evidence, under)
