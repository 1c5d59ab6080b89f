"""The normal, t, Laplace, NIG and generalised hyperbolic laws of several returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize.elementwise import find_root

from ...data.errors import InputError
from ..arrays import Floats, Integers
from .base import (
    Condition,
    Conditioning,
    Given,
    JointLaw,
    Law,
    PairMeasure,
    Transform,
    equally_likely,
)
from .boxes import Box, Groups, Normals, Within, quantiles_within
from .mixing import Mixing, mixing_of
from .modes import TOO_FAR, along
from .paths import even_uniforms
from .ranks import RAREST, fall_chance, rank_rule


@dataclass(frozen=True, eq=False)
class NormalMixture(JointLaw):
    """``origin + W * drift + sqrt(W) * N(0, dispersion)`` by draw, where W has the law `mixing`.

    Every weighted sum has such a law too, and so have the other series given the values of some.
    The measures read `dispersion` only through `select`, `diagonal` and `times`.
    """

    origin: Floats
    drift: Floats
    dispersion: Floats
    mixing: Mixing

    closed_form = True
    searches_for_mode = False

    @classmethod
    def elliptical(
        cls, mean: Floats, covariance: Floats, name: str = "normal", nu: Floats | float = 0.0
    ) -> "NormalMixture":
        """The "normal", "t" or "laplace" law with this mean and covariance, by draw."""
        return cls(mean, np.zeros(mean.shape), covariance, mixing_of(name, len(mean), nu))

    @property
    def size(self) -> int:
        return len(self.origin)

    @property
    def dimension(self) -> int:
        return self.origin.shape[1]

    @cached_property
    def skewed(self) -> bool:
        """Whether there is a drift. Without one, the law is elliptical."""
        return bool(self.drift.any())

    @property
    def has_copula(self) -> bool:
        return not self.skewed

    @property
    def diagonal(self) -> Floats:
        """The dispersion of each series, by draw."""
        return np.einsum("dii->di", self.dispersion)

    def times(self, weights: Floats) -> Floats:
        """The dispersion matrix times a vector, by draw."""
        return self.dispersion @ weights

    def normals(self) -> Normals:
        """The law as the kernels for boxes take it."""
        return Normals(self.origin, self.drift, self.dispersion, *self.mixing.of_root())

    def take(self, draws: Integers) -> "NormalMixture":
        mixing = self.mixing.take(draws)
        return NormalMixture(self.origin[draws], self.drift[draws], self.dispersion[draws], mixing)

    def select(self, series: list[int]) -> "NormalMixture":
        dispersion = self.dispersion[:, series][:, :, series]
        return NormalMixture(self.origin[:, series], self.drift[:, series], dispersion, self.mixing)

    def marginal(self, series: int) -> Law:
        dispersion = self.diagonal[:, series]
        return self.mixing.margin(self.origin[:, series], self.drift[:, series], dispersion)

    def portfolio(self, weights: Floats) -> Law:
        dispersion = self.times(weights) @ weights
        return self.mixing.margin(self.origin @ weights, self.drift @ weights, dispersion)

    def mean(self) -> Floats:
        return self.origin + self.mixing.mean[:, None] * self.drift

    def variance(self) -> Floats:
        variances = self.mixing.mean[:, None] * self.diagonal
        if self.skewed:
            variances += self.mixing.variance[:, None] * self.drift**2
        return variances

    def covariance(self) -> Floats:
        matrix = self.mixing.mean[:, None, None] * self.dispersion
        if self.skewed:
            matrix += np.einsum("d,di,dj->dij", self.mixing.variance, self.drift, self.drift)
        return matrix

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        normal = rng.standard_normal((self.size, count, self.dimension))
        returns = normal @ np.linalg.cholesky(self.dispersion).mT
        w = self.mixing.sample(rng, count)[..., None]
        returns *= np.sqrt(w)
        if self.skewed:
            returns += w * self.drift[:, None]
        return returns + self.origin[:, None]

    def logpdf(self, x: Floats) -> Floats:
        seen = np.flatnonzero(~np.isnan(x)).tolist()
        return self.select(seen).log_densities(x[None, None, seen])[0]

    def _forms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The Mahalanobis products of x with itself and the drift, and of the drift with itself."""
        vectors = np.concatenate([x - self.origin, self.drift[None]])
        solved = np.linalg.solve(self.dispersion, vectors.transpose(1, 2, 0))
        squares = np.einsum("pdi,dip->pd", vectors, solved)
        crosses = np.einsum("di,dip->pd", self.drift, solved)
        return squares[:-1], crosses[:-1], squares[-1]

    def log_densities(self, x: Floats) -> Floats:
        distance, cross, lean = self._forms(x)
        volume = np.linalg.slogdet(self.dispersion)[1] + self.dimension * np.log(2 * np.pi)
        return self.mixing.log_evidence(self.dimension, distance, lean) + cross - volume / 2

    def at(self, box: Box, values: Floats) -> "NormalMixture":
        """The law of a box's free series, given the others' values, which may differ by draw."""
        known = self.select(box.pinned.tolist())
        rest = self.select(box.free.tolist())
        shared = self.dispersion[:, box.pinned][:, :, box.free]
        slopes = np.linalg.solve(known.dispersion, shared)
        distance, _, lean = known._forms(np.atleast_2d(values)[None])
        return NormalMixture(
            rest.origin + np.einsum("dk,dki->di", values - known.origin, slopes),
            rest.drift - np.einsum("dk,dki->di", known.drift, slopes),
            rest.dispersion - shared.mT @ slopes,
            self.mixing.given(known.dimension, distance[0], lean),
        )

    def beside(self, series: int, others: list[int], returns: Floats) -> Law:
        """The law of a series given the return of one other, for each row of `returns` at once.

        `returns` is by row and draw. `others` names a series for each row, or one for all.
        """
        own = self.diagonal[:, others].T
        slope = self.times(np.eye(self.dimension)[series])[:, others].T / own
        offset = returns - self.origin[:, others].T
        drift = self.drift[:, others].T
        return self.mixing.given(1, offset**2 / own, drift**2 / own).margin(
            self.origin[:, series] + slope * offset,
            self.drift[:, series] - slope * drift,
            self.diagonal[:, series] - slope**2 * own,
        )

    def log_chance(self, ends: Floats, rng: np.random.Generator) -> Floats:
        """The log probability of lying between ends, which are by end, draw and series."""
        lower, upper = ends
        limited = np.isfinite(ends).any(axis=(0, 1))
        if not limited.any():
            return np.zeros(self.size)
        if limited.sum() == 1:
            # A range above zero is mirrored, since probabilities near 1 have few digits.
            side = -1.0 if np.median(lower[:, limited] + upper[:, limited]) > 0 else 1.0
            margin = self.portfolio(np.where(limited, side, 0.0))
            chance = np.ptp(margin.cdf(side * ends[..., limited.argmax()]), axis=0)
            if chance.min() > RAREST:
                return np.log(chance)
        return Within(self.normals(), lower, upper).log_chance(rng)

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        rest = self.at(box, box.lower[box.pinned])
        limits = box.select(box.free)
        ends = np.array([[limits.lower], [limits.upper]])

        def law(draws: Integers, count: int) -> Given:
            if not len(box.ranged):
                return Given(rest.take(draws))
            within = Within(rest.normals(), *ends)
            points = even_uniforms(rng, 1 + rest.dimension, count)
            return equally_likely(draws, count, limits, lambda d: within.simulate(d, next(points)))

        return Conditioning(self.logpdf(box.point) + rest.log_chance(ends, rng), law)

    def quantiles_given(
        self, system: int, groups: Groups, ends: Floats, condition: Condition
    ) -> Floats:
        """As `system_quantiles`, where the members' limits are known: by end, draw and series."""
        if condition.distress == "at":
            members = [member for (member,) in groups]
            return self.beside(system, members, ends[0].T[members]).quantile(condition.alpha).T
        log_weights = np.zeros((self.size, 1))
        return quantiles_within(
            [self.normals()], log_weights, ends, system, groups, condition.alpha
        )

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        return self.quantiles_given(system, groups, condition.ends(self, groups), condition)

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        # Given W, each return's mean is linear in the portfolio's return and in W.
        origin = self.origin @ weights
        drift = self.drift @ weights
        covariances = self.times(weights)
        dispersion = covariances @ weights
        slopes = covariances / dispersion[:, None]
        portfolio = self.mixing.margin(origin, drift, dispersion)
        shares = portfolio.cdf(quantiles)[..., None]
        intercepts = self.origin - slopes * origin[:, None]
        sums = shares * intercepts + portfolio.partial_mean(quantiles)[..., None] * slopes
        edges = intercepts + quantiles[..., None] * slopes
        if self.skewed:
            own_drift = self.drift - slopes * drift[:, None]
            below = self.mixing.weighted.margin(origin, drift, dispersion).cdf(quantiles)
            at = self.mixing.given(1, (quantiles - origin) ** 2 / dispersion, drift**2 / dispersion)
            sums += (self.mixing.mean * below)[..., None] * own_drift
            edges += at.mean[..., None] * own_drift
        return np.stack(np.broadcast_arrays(sums, edges, shares))

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        chance = fall_chance(self.marginal(system), cutoff)
        if transform is None:
            sums = self.portfolio_tails(np.eye(self.dimension)[system], cutoff)[0]
            return sums[:, members] / chance[:, None]
        ranks, weights = rank_rule(chance)
        means = []
        for member in members:
            returns = self.marginal(member).quantile(ranks)
            falls = self.beside(system, [member], returns).cdf(cutoff)
            means.append(np.average(transform(returns), 0, weights * falls))
        return np.column_stack(means)

    def likeliest(self, weights: Floats, target: float) -> Floats:
        """The peak is the normal law's at one value of W: its harmonic mean given that peak.

        So it lies on a line, at a root in one dimension, however many the series.
        """
        direction = self.times(weights)
        base = along(self.origin, direction, weights, target)
        if not self.skewed:
            return base
        # The line is base + W * sideways. In Mahalanobis's product, the two are at right angles.
        sideways = along(self.drift, direction, weights, 0.0)
        (distance, width), _, lean = self._forms(np.array([base, self.origin + sideways]))
        given = self.mixing.given(self.dimension, distance, lean)

        def excess(w: Floats, order: Floats, chi: Floats, psi: Floats, width: Floats) -> Floats:
            return w - Mixing(order, chi + w**2 * width, psi).harmonic_mean

        most = 2 * np.sqrt(given.chi / (given.psi - width))  # that mean is under sqrt(chi / psi)
        found = find_root(excess, (0.0, most), args=(given.order, given.chi, given.psi, width))
        if not found.success.all():
            raise InputError(TOO_FAR)
        return base + found.x[:, None] * sideways

    def dependence(self, pair: list[int], measure: PairMeasure) -> Floats:
        if self.skewed:
            return super().dependence(pair, measure)
        rho = self.select(pair).correlation()[:, 0, 1]
        if measure == "tau":
            return 2 / np.pi * np.arcsin(rho)
        return self.mixing.tail_dependence(rho)
