"""Conditioning any law that can be sampled and has a density, by importance sampling.

The proposal is a t law within the scenario's limits, adapted to the predictive law in a few
rounds. All draws share its points, since `logpdf` takes one point for all draws.
"""

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from ...models.arrays import Floats, Integers
from ...models.predictive.base import JointLaw, thinned
from .base import Conditioning, Given, condition, effective, equally_likely, even_uniforms
from .box import Box
from .densities import log_densities
from .normal_mixtures import NormalGivenW, Within

_NU = 4.0  # the proposal's tails must be no lighter than the law's
_ROUNDS, _PILOT_DRAWS, _PILOT_POINTS, _PILOT_PATHS = 3, 16, 512, 1024
_EVIDENCE_POINTS, _POINTS = 2048, 16_384


def _weighted_points(
    law: JointLaw, box: Box, centre: Floats, scale: Floats, uniforms: Floats
) -> tuple[Floats, Floats]:
    """Returns of the free series by series and point, and log weights by draw and point."""
    limits, mixing = box.select(box.free), np.array([[-_NU / 2, _NU, 0.0]])
    proposal = NormalGivenW(centre[None], 0 * centre[None], scale[None], mixing)
    returns, log_chance = Within(proposal, limits.lower, limits.upper).simulate(0, uniforms)
    points = np.tile(box.point, (returns.shape[1], 1))
    points[:, box.free] = returns.T
    # Standardised, as SciPy takes a matrix for singular if its series differ much in size.
    unit = np.sqrt(np.diag(scale))
    own = multivariate_t(shape=scale / np.outer(unit, unit), df=_NU)
    log_proposal = own.logpdf((returns.T - centre) / unit) - np.log(unit).sum()
    return returns, log_densities(law, points[:, None]).T + log_chance - log_proposal


def _proposal(law: JointLaw, box: Box, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The centre and the scale matrix of the free series."""
    law = law.take(thinned(law.size, _PILOT_DRAWS))
    sample = law.sample(rng, _PILOT_PATHS * _PILOT_DRAWS // law.size).reshape(-1, law.dimension)
    mean, mixing = sample.mean(axis=0)[None], np.array([[-_NU / 2, _NU, 0.0]])
    start = NormalGivenW(mean, 0 * mean, np.cov(sample.T)[None], mixing)
    start = start.at(box.pinned, box.lower[box.pinned])
    centre, scale = start.origin[0], start.dispersion[0]
    points = even_uniforms(rng, 1 + len(centre), _PILOT_POINTS)
    for _ in range(_ROUNDS):
        returns, each = _weighted_points(law, box, centre, scale, next(points))
        log_weights = logsumexp(each, axis=0)
        if np.isfinite(log_weights).sum() < _PILOT_POINTS / 2:
            break
        while effective(log_weights) < _PILOT_POINTS / 5:  # a few points must not set the scale
            log_weights /= 1.5
        weights = softmax(log_weights)
        centre = returns @ weights
        scale = 0.8 * np.atleast_2d(np.cov(returns, aweights=weights)) + 0.2 * scale
    return centre, scale


@condition.register
def by_density(law: JointLaw, box: Box, rng: np.random.Generator) -> Conditioning:
    """Condition a law through its `sample` and the `logpdf` of all its series."""
    centre, scale = _proposal(law, box, rng)

    def weighted(law: JointLaw, count: int) -> tuple[Floats, Floats]:
        uniforms = next(even_uniforms(rng, 1 + len(centre), count))
        return _weighted_points(law, box, centre, scale, uniforms)

    def given(draws: Integers, count: int) -> Given:
        distinct, rows = np.unique(draws, return_inverse=True)
        # One draw is given many paths, which would each cost a call of its density here.
        points = max(min(count, _POINTS), count // 2 if len(draws) > 1 else 0)
        returns, log_weights = weighted(law.take(distinct), points)
        return equally_likely(
            rows, count, box.select(box.free), lambda row: (returns, log_weights[row])
        )

    log_weights = weighted(law, _EVIDENCE_POINTS)[1]
    return Conditioning(logsumexp(log_weights, axis=1) - np.log(_EVIDENCE_POINTS), given)
