"""The systemic measures under a mixture of elliptical laws, such as that over regimes.

A state of distress is evidence about the component, so each counts by its probability given it.
"""

import numpy as np
from scipy.special import softmax

from ...data.errors import InputError
from ...inference.scenarios.normal_mixtures import NormalGivenW, closed_form
from ...models.arrays import Floats
from ...models.predictive.elliptical import Elliptical
from ...models.predictive.joint_mixture import JointMixture
from ...models.predictive.mixture import Mixture
from .base import Condition, Groups, system_quantiles
from .elliptical import log_mixing_mass, mixing_law, mixture_quantiles_within
from .tail_means import RAREST, Transform, fall_chance, tail_means


def _components(law: JointMixture) -> list[Elliptical]:
    laws = [each for each in law.components if isinstance(each, Elliptical)]
    if len(laws) < len(law.components):
        raise InputError("CoVaR is defined for a mixture of normal, t or Laplace laws only.")
    return laws


def _log_weights(law: JointMixture) -> Floats:
    with np.errstate(divide="ignore"):  # a zero weight
        return np.log(law.weights)


def _given(law: JointMixture, system: int, member: int, point: Floats) -> Mixture:
    """The system's law given the member's return, which is by draw."""
    pairs = [each.select([member, system]) for each in _components(law)]
    evidence = np.column_stack([pair.marginal(0).logpdf(point) for pair in pairs])
    laws = [closed_form(NormalGivenW.of(pair).at(np.array([0]), point[:, None])) for pair in pairs]
    weights = softmax(_log_weights(law) + evidence, axis=1)
    return Mixture(weights, [each.marginal(0) for each in laws])


@system_quantiles.register
def _(law: JointMixture, system: int, groups: Groups, condition: Condition) -> Floats:
    members = sorted({member for group in groups for member in group})
    limits = {member: condition.limits(law.marginal(member)) for member in members}
    if condition.distress == "at":
        given = [_given(law, system, member, limits[member][0]) for (member,) in groups]
        return np.column_stack([each.quantile(condition.alpha) for each in given])

    laws, ends = _components(law), np.zeros((law.size, 1, 2, law.dimension))
    for member, (lowest, highest) in limits.items():
        ends[:, 0, :, member] = np.column_stack([lowest, highest])
    location = np.stack([each.location for each in laws], axis=1)
    scale = np.sqrt(np.stack([each.variance() for each in laws], axis=1))
    correlation = np.stack([each.correlation() for each in laws], axis=1)
    mixing = np.stack([mixing_law(each.errors, law.size) for each in laws], axis=1)
    centre, unit = law.mean()[:, [system]], np.sqrt(law.variance()[:, [system]])
    frames = [
        _log_weights(law) - log_mixing_mass(mixing),
        (location[:, :, system] - centre) / unit,
        scale[:, :, system] / unit,
    ]
    bounds = (ends - location[:, :, None]) / scale[:, :, None]
    parts = correlation, bounds, mixing, np.dstack(frames)
    return centre + unit * mixture_quantiles_within(*parts, system, groups, condition.alpha)


@tail_means.register
def _(
    law: JointMixture, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    chance, means = fall_chance(law, system, cutoff), np.zeros((law.size, len(members)))
    for weight, component in zip(law.weights.T, law.components, strict=True):
        own = component.marginal(system)
        # A calm component may all but never fall so far, and then counts for next to nothing.
        reachable = np.maximum(cutoff, own.quantile(2 * RAREST))
        share = weight * own.cdf(cutoff) / chance
        means += share[:, None] * tail_means(component, system, members, reachable, transform)
    return means
