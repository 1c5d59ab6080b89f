"""A finite mixture of joint laws within each draw, such as the mixture over regimes.

Whatever is given is evidence about the component, so each counts by its probability given that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from ...data.validation import check_count
from ..arrays import Floats, Integers
from .base import Condition, Conditioning, Given, JointLaw, SimulatedJoint, Transform
from .boxes import Box, Groups, quantiles_within
from .mixture import Mixture, chosen_components
from .normal_mixture import NormalMixture
from .ranks import RAREST, fall_chance


@dataclass(frozen=True, eq=False)
class JointMixture(JointLaw):
    """Under draw d, the returns follow component k with probability ``weights[d, k]``."""

    weights: Floats
    components: Sequence[JointLaw]

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def dimension(self) -> int:
        return self.components[0].dimension

    @property
    def closed_form(self) -> bool:
        return all(law.closed_form for law in self.components)

    @cached_property
    def _log_weights(self) -> Floats:
        with np.errstate(divide="ignore"):  # a zero weight
            return np.log(self.weights)

    def _posterior(self, log_densities: Sequence[Floats]) -> Floats:
        """The components' probabilities given some evidence, along the last axis."""
        return softmax(self._log_weights + np.stack(log_densities, axis=-1), axis=-1)

    def take(self, draws: Integers) -> "JointMixture":
        return JointMixture(self.weights[draws], [law.take(draws) for law in self.components])

    def select(self, series: list[int]) -> "JointMixture":
        return JointMixture(self.weights, [law.select(series) for law in self.components])

    def in_regime(self, regime: int) -> tuple[JointLaw, Floats]:
        regime = check_count("regime", regime, 0, len(self.components) - 1)
        return self.components[regime], self.weights[:, regime]

    def marginal(self, series: int) -> Mixture:
        return Mixture(self.weights, [law.marginal(series) for law in self.components])

    def portfolio(self, weights: Floats) -> Mixture:
        return Mixture(self.weights, [law.portfolio(weights) for law in self.components])

    def logpdf(self, x: Floats) -> Floats:
        each = np.column_stack([law.logpdf(x) for law in self.components])
        return np.logaddexp.reduce(each + self._log_weights, axis=1)

    def log_densities(self, x: Floats) -> Floats:
        each = np.stack([law.log_densities(x) for law in self.components], axis=-1)
        return np.logaddexp.reduce(each + self._log_weights, axis=-1)

    def _average(self, values: list[Floats]) -> Floats:
        return np.einsum("dk,kd...->d...", self.weights, np.array(values))

    def mean(self) -> Floats:
        return self._average([law.mean() for law in self.components])

    def covariance(self) -> Floats:
        mean = self.mean()
        moments = []
        for law in self.components:
            offset = law.mean() - mean
            moments.append(law.covariance() + offset[:, :, None] * offset[:, None, :])
        return self._average(moments)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        chosen = chosen_components(self.weights, rng, count)[..., None]
        return np.choose(chosen, [law.sample(rng, count) for law in self.components])

    def portfolio_tails(self, weights: Floats, quantiles: Floats) -> Floats:
        tails = np.stack([law.portfolio_tails(weights, quantiles) for law in self.components], -2)
        at = self._posterior([law.portfolio(weights).logpdf(quantiles) for law in self.components])
        shares = np.stack(np.broadcast_arrays(self.weights, at, self.weights))
        return (shares[..., None] * tails).sum(axis=-2)

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        laws = [law for law in self.components if isinstance(law, NormalMixture)]
        if len(laws) < len(self.components):
            return super().system_quantiles(system, groups, condition)
        ends = condition.ends(self, groups)
        alpha = condition.alpha
        if condition.distress == "below":
            normals = [law.normals() for law in laws]
            return quantiles_within(normals, self._log_weights, ends, system, groups, alpha)
        rows = []
        for (member,) in groups:
            point = ends[0, :, member]
            weights = self._posterior([law.marginal(member).logpdf(point) for law in laws])
            given = Mixture(weights, [law.beside(system, [member], point) for law in laws])
            rows.append(given.quantile(alpha))
        return np.concatenate(rows).T

    def tail_means(
        self, system: int, members: list[int], cutoff: Floats, transform: Transform | None = None
    ) -> Floats:
        sums = []
        for law in self.components:
            own = law.marginal(system)
            # A calm component may all but never fall so far, and then counts for next to nothing.
            reachable = np.maximum(cutoff, own.quantile(2 * RAREST))
            means = law.tail_means(system, members, reachable, transform)
            sums.append(own.cdf(cutoff)[:, None] * means)
        return self._average(sums) / fall_chance(self.marginal(system), cutoff)[:, None]

    def mode_starts(self, weights: Floats, target: float) -> list[Floats]:
        own = [law.mode_starts(weights, target)[0] for law in self.components]
        return super().mode_starts(weights, target) + own

    def given(self, box: Box, rng: np.random.Generator) -> Conditioning:
        parts = [law.given(box, rng) for law in self.components]
        return mixed(self._log_weights, parts, rng, exact=self.closed_form and not len(box.ranged))


def mixed(
    log_prior: Floats, parts: Sequence[Conditioning], rng: np.random.Generator, *, exact: bool
) -> Conditioning:
    """Mix conditioned laws, from their log probabilities beforehand, by draw and part.

    The result is a `JointMixture` if they are `exact`, and otherwise one set of paths.
    """
    joint = log_prior + np.column_stack([part.log_evidence for part in parts])

    def under(draws: Integers, count: int) -> Given:
        weights = softmax(joint[draws], axis=1)
        laws, worth = zip(*(part.under(draws, count) for part in parts), strict=True)
        if exact:
            return Given(JointMixture(weights, laws))
        # Each part gives its share of the paths. The first so many of them are even by themselves.
        ends = np.round(np.cumsum(weights, axis=1) * count).astype(int)
        counts = np.diff(ends, prepend=0)
        returns = np.empty((len(draws), count, laws[0].dimension), np.float32)
        for k, law in enumerate(laws):
            for d, paths in enumerate(law.as_paths(rng, count)):
                returns[d, ends[d, k] - counts[d, k] : ends[d, k]] = paths[: counts[d, k]]
        paths = 1 / (weights.mean(axis=0) / np.minimum(worth, count)).sum()
        return Given(SimulatedJoint(returns), paths)

    return Conditioning(logsumexp(joint, axis=1), under)
