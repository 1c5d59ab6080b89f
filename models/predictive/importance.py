"""A proposal for importance sampling within a box, for any law with samples and a density.

It is a t law within the box's limits, adapted to the predictive law in a few rounds. All draws
share its points, since `logpdf` takes one point for all draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from ..arrays import Floats
from .boxes import Box, Normals, Within
from .paths import effective, even_uniforms, moved_onto

_NU = 4  # the proposal's tails must be no lighter than the law's
_MIXING = np.array([[_NU, _NU / 2, 0]])
_LOG_MASS = np.log([1 / 8])
_ROUNDS = 3
_PILOT_POINTS = 512


@dataclass(frozen=True, eq=False)
class Proposal:
    """A t law of the box's free series, with this centre and scale matrix, cut to the box."""

    box: Box
    centre: Floats
    scale: Floats

    @classmethod
    def adapted(
        cls,
        box: Box,
        sample: Floats,
        log_densities: Callable[[Floats], Floats],
        rng: np.random.Generator,
    ) -> "Proposal":
        """Start from a sample of the law, by path and series, and move to its mass in the box."""
        free = moved_onto(sample[:, box.free], sample[:, box.pinned] - box.lower[box.pinned])
        proposal = cls(box, free.mean(axis=0), np.atleast_2d(np.cov(free.T)))
        for _ in range(_ROUNDS):
            returns, each = proposal.weighted(log_densities, rng, _PILOT_POINTS)
            log_weights = logsumexp(each, axis=0)
            if np.isfinite(log_weights).sum() < _PILOT_POINTS / 2:
                break
            while effective(log_weights) < _PILOT_POINTS / 5:  # a few must not set the scale
                log_weights /= 1.5
            weights = softmax(log_weights)
            scale = 0.8 * np.cov(returns, aweights=weights) + 0.2 * proposal.scale
            proposal = cls(box, returns @ weights, scale)
        return proposal

    def weighted(
        self, log_densities: Callable[[Floats], Floats], rng: np.random.Generator, count: int
    ) -> tuple[Floats, Floats]:
        """Returns of the free series by series and point, and log weights by draw and point."""
        from scipy.stats import multivariate_t

        limits = self.box.select(self.box.free)
        centre = self.centre[None]
        law = Normals(centre, np.zeros(centre.shape), self.scale[None], _MIXING, _LOG_MASS)
        uniforms = next(even_uniforms(rng, 1 + len(self.centre), count))
        returns, log_chance = Within(law, limits.lower, limits.upper).simulate(0, uniforms)
        points = np.tile(self.box.point, (count, 1))
        points[:, self.box.free] = returns.T
        # Standardised, as SciPy takes a matrix for singular if its series differ much in size.
        unit = np.sqrt(np.diag(self.scale))
        standard = multivariate_t(shape=self.scale / np.outer(unit, unit), df=_NU)
        log_proposal = standard.logpdf((returns.T - centre) / unit) - np.log(unit).sum()
        return returns, log_densities(points[:, None]).T + log_chance - log_proposal
