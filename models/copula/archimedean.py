"""What the Archimedean copulas share: C(u) = generator(sum of inverse(u_i))."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import expit, log_ndtr, logit, logsumexp, ndtri_exp, softmax

from .._numba.compiled import Routine
from ..arrays import Floats, Integers
from ..parameters import Declare
from ..predictive.base import Condition
from ..predictive.boxes import Box, Groups
from ..predictive.paths import choose
from .archimedean_density import log_density
from .base import SHARED_NORMALS, Dependence, ScoreSampler, reflection
from .frailty import Frailty
from .kernels import to_depths
from .scores import mapped

# Falling scores, so that the inverse of the generator rises along them.
_FALLING = np.linspace(8, -8, 129)
_DEPTHS = -log_ndtr(_FALLING)
_RISING = _FALLING[::-1].copy()
_LOG_EXPONENTIALS = np.log(_DEPTHS)[::-1].copy()
_RANKS = 160  # the size of the grid for the system's distribution function


def log_expm1(x: Any) -> Floats:
    """log(exp(x) - 1), without overflow."""
    with np.errstate(divide="ignore"):
        return x + np.log(-np.expm1(-x))


@dataclass(frozen=True, eq=False)
class Archimedean(Dependence):
    """One `theta` for each draw, for `count` series. With `survival`, it is the copula of 1 - U.

    The series are exchangeable, so any k of them have the same copula. Arguments broadcast with
    the draws on their last axis. A family states its generator in logs: a probability u as its
    depth, -log u, and the generator's argument t as log t.
    """

    theta: Floats
    count: int = 2
    survival: bool = False

    density: ClassVar[Routine]

    @staticmethod
    @abstractmethod
    def define(prior: Declare, pair: bool, name: str = "theta") -> Any:
        """Declare theta under this name, for two series or for more."""

    @abstractmethod
    def _log_inverse(self, depth: Any) -> Floats:
        """log t, for the t at which the generator has this depth."""

    @abstractmethod
    def _depth(self, log_t: Any) -> Floats:
        """The depth of the generator."""

    @abstractmethod
    def _log_slope_ratio(self, log_t: Any, log_given: Any) -> Floats:
        """The log of the generator's slope at t + given over that at given."""

    @abstractmethod
    def _at_slope_ratio(self, log_ratio: Any, log_given: Any) -> Floats:
        """Invert `_log_slope_ratio`."""

    @abstractmethod
    def log_frailty(self, draw: int, normals: Floats) -> Floats:
        """Turn the shared normals into log V, where the generator is E[exp(-t * V)]."""

    def _tails(self) -> tuple[Any, Any]:
        """The lower and upper tail dependence, before any survival flip."""
        return 0.0, 0.0

    @property
    def size(self) -> int:
        return len(self.theta)

    @property
    def dimension(self) -> int:
        return self.count

    def take(self, draws: Integers) -> Self:
        return replace(self, theta=self.theta[draws])

    def select(self, series: list[int]) -> Self:
        return replace(self, count=len(series))

    def logpdf(self, scores: Floats) -> Floats:
        return log_density(
            to_depths(scores.T, -1 if self.survival else 1), self.theta, self.density
        )

    def scores(self, draw: int, normals: Floats, weights: Floats) -> Floats:
        """Marshall and Olkin's method: u = generator(E / V), with a standard exponential E each."""
        log_t = mapped(_RISING, _LOG_EXPONENTIALS, reflection(weights) @ normals[SHARED_NORMALS:])
        log_t -= self.log_frailty(draw, normals[:SHARED_NORMALS])
        nodes = self.take(np.array([draw]))._log_inverse(_DEPTHS)
        return mapped(nodes, -_FALLING if self.survival else _FALLING, log_t)

    def equivalent_correlation(self) -> Floats:
        rho = np.sin(np.pi / 2 * self.kendall_tau())[:, None, None]
        return np.where(np.eye(self.count, dtype=bool), 1.0, rho)

    def tail_dependence(self, *, upper: bool) -> Floats:
        return np.zeros(self.size) + self._tails()[upper != self.survival]

    def generator(self, t: Any) -> Floats:
        """The generator, which knows of no survival flip."""
        with np.errstate(divide="ignore"):
            return np.exp(-self._depth(np.log(t)))

    def inverse(self, u: Any) -> Floats:
        """The inverse of `generator`."""
        with np.errstate(divide="ignore"):
            return np.exp(self._log_inverse(-np.log(u)))

    def _flipped_depth(self, u: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return np.abs(np.log1p(-np.asarray(u)) if self.survival else np.log(u))

    def _flipped_probability(self, depth: Floats) -> Floats:
        return -np.expm1(-depth) if self.survival else np.exp(-depth)

    def _log_t(self, u: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return self._log_inverse(self._flipped_depth(u))

    def cdf(self, u: Any) -> Floats:
        """P(U_i ≤ u[i] for all i), for any number of series along the first axis."""
        return self.box(np.zeros(len(u)), u)

    def box(self, lower: Any, upper: Any) -> Floats:
        """P(lower[i] < U_i ≤ upper[i] for all i). Each two-sided interval doubles the work."""
        outer, inner = (lower, upper) if self.survival else (upper, lower)
        shape = np.broadcast_shapes(*map(np.shape, [*lower, *upper]), (self.size,))
        corners = np.full((1, *shape), -np.inf)
        signs = np.ones(1)
        for kept, removed in zip(map(self._log_t, outer), map(self._log_t, inner), strict=True):
            sides = [kept] if np.all(removed == np.inf) else [kept, removed]
            corners = np.concatenate([np.logaddexp(corners, side) for side in sides])
            signs = np.concatenate([signs, -signs][: len(sides)])
        depth = self._depth(corners)
        # The signs sum to zero, so the corners of a survival copula, which lie near 1, can shed it.
        values = np.expm1(-depth) if self.survival and len(signs) > 1 else np.exp(-depth)
        return np.maximum(np.tensordot(signs, values, 1), 0)

    def conditional(self, u: Any, given: Any) -> Floats:
        """P(U_1 ≤ u | U_2 = given)."""
        return self._flipped_probability(-self._log_slope_ratio(self._log_t(u), self._log_t(given)))

    def conditional_quantile(self, p: Any, given: Any) -> Floats:
        """The inverse of `conditional`."""
        log_t = self._at_slope_ratio(-self._flipped_depth(p), self._log_t(given))
        return self._flipped_probability(self._depth(log_t))

    def fall_chances(self, system: int, members: list[int], rank: Floats, ranks: Floats) -> Floats:
        return np.broadcast_to(self.conditional(rank, ranks), (len(members), *ranks.shape))

    def system_ranks(
        self, system: int, groups: Groups, ends: Floats, condition: Condition
    ) -> Floats:
        alpha = condition.alpha
        if condition.distress == "at":
            return np.tile(self.conditional_quantile(alpha, condition.level), (len(groups), 1))
        if condition.state == "distress":  # the series are exchangeable, so only size matters
            members = sorted(set().union(*groups))
            groups = [tuple(members[: len(group)]) for group in groups]
        distinct = set(groups)
        # The closed form has 2^k signed terms for k series, unless all their limits are one-sided.
        one_term = condition.state == "distress" and not self.survival
        closed = {group for group in distinct if one_term or len(group) == 1}
        ranks = {group: self._rank_by_box(ends[..., group].mT, alpha) for group in closed}
        if others := sorted(distinct - closed):
            ranks.update(zip(others, self.ranks_by_frailty(ends, others, alpha), strict=True))
        return np.array([ranks[group] for group in groups])

    def _rank_by_box(self, ends: Floats, alpha: float) -> Floats:
        """A further series' quantile, given ranks by end, member and draw."""
        whole = self.box(*ends)

        def excess(log_odds: Floats, draws: Floats) -> Floats:
            kept = draws.astype(int)
            lower, upper = ends[..., kept]
            part = self.take(kept).box([*lower, 0.0], [*upper, expit(log_odds)])
            return part / whole[kept] - alpha

        # The rank is at least alpha times the probability of the box.
        bracket = (np.log(alpha * whole) - 1, 30.0)
        root = find_root(excess, bracket, args=(np.arange(self.size),), tolerances={"xatol": 1e-7})
        return expit(root.x)

    def ranks_by_frailty(self, ends: Floats, groups: Groups, alpha: float) -> Floats:
        """As `system_ranks` for groups between their ends, by integrating over the frailty."""
        members = sorted(set().union(*groups))
        membership = np.array([np.isin(members, group) for group in groups], float)
        limits = np.sort(self._log_t(ends[..., members].mT), axis=0)
        grid = np.linspace(3 * np.log(alpha) - 3, 1.5, _RANKS)  # of the system's log odds
        log_t = self._log_t(expit(grid)[:, None])
        rows = np.arange(len(groups))
        out = np.empty((len(groups), self.size))
        for d in range(self.size):
            frailty = Frailty.of(partial(self.log_frailty, d))
            log_chances = np.maximum(frailty.log_chances(limits[..., d]), -700)
            given = softmax(frailty.log_mass + membership @ log_chances, axis=1)
            hazard = np.minimum(frailty.hazard(log_t[:, d]), 600)  # denormals are slow
            cdf = np.where(given > 1e-20, given, 0) @ self._flipped_probability(hazard).T
            # On log odds the distribution function is nearly linear, beyond the grid too.
            left = np.clip((cdf < alpha).sum(axis=1) - 1, 0, _RANKS - 2)
            first, second = logit(np.clip(cdf[rows, [left, left + 1]], 1e-300, 1 - 1e-15))
            out[:, d] = grid[left] + (grid[1] - grid[0]) * (logit(alpha) - first) / (second - first)
        return expit(out)

    def given(
        self, box: Box, ends: Floats, rng: np.random.Generator
    ) -> tuple[Floats, ScoreSampler]:
        turns = np.full((self.size, self.count), -1.0 if self.survival else 1.0)
        turns[self.theta < 0, 1:] *= -1  # Frank's of a pair is that of -theta, with one turned over
        copula = replace(self, theta=np.abs(self.theta))
        with np.errstate(divide="ignore"):
            limits = np.sort(copula._log_inverse(-log_ndtr(turns * ends).mT), axis=0)

        def posterior(draw: int) -> Frailty:
            """V given the values, with weights that sum to the probability of the ranges."""
            frailty = Frailty.of(partial(copula.log_frailty, draw))
            densities = frailty.log_v - frailty.hazard(limits[0, box.pinned, draw])
            log_mass = frailty.log_mass + densities.sum(axis=0)
            chances = frailty.log_chances(limits[:, box.ranged, draw]).sum(axis=0)
            return Frailty(frailty.log_v, log_mass - logsumexp(log_mass) + chances)

        def simulate(draw: int, uniforms: Floats) -> tuple[Floats, Floats]:
            frailty = posterior(draw)
            node = choose(frailty.log_mass, uniforms[0])
            own = limits[:, box.free, draw]
            excess = -np.log1p(-uniforms[1:] * frailty.inside(own)[:, node])
            log_t = np.logaddexp(own[0, :, None], np.log(excess) - frailty.log_v[node])
            depths = np.clip(copula.take(np.array([draw]))._depth(log_t), 1e-300, 600)
            return turns[draw, box.free, None] * ndtri_exp(-depths), np.zeros(len(node))

        if not len(box.ranged):
            return np.zeros(self.size), simulate
        return np.array([logsumexp(posterior(d).log_mass) for d in range(self.size)]), simulate
