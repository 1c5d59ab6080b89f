"""The system's law given a group, under the normal inverse Gaussian law.

Given W the returns are normal. Given one return, log W has a density proportional to
``exp(-t - radius * cosh(t))`` in its distance t from a centre, for which the trapezoid rule excels.
"""

import math

import numpy as np

from ...models._numba import normal
from ...models._numba.compiled import kernel, summing_kernel
from ...models._numba.elementary import exp
from ...models.arrays import Floats
from ...models.predictive.nig import JointNig
from .base import Condition, Groups, system_quantiles
from .elliptical import quantiles_within

_NODES = 64
_FALL = 28.0  # the nodes reach to where the log of W's density has fallen by about this much


@system_quantiles.register
def _(law: JointNig, system: int, groups: Groups, condition: Condition) -> Floats:
    members = sorted({member for group in groups for member in group})
    limits = {member: condition.limits(law.marginal(member)) for member in members}
    if condition.distress == "at":
        given = [_given(law, system, member, limits[member][0]) for (member,) in groups]
        return np.column_stack([_quantiles(each, condition.alpha) for each in given])
    scale, origin = np.sqrt(np.einsum("dii->di", law.dispersion)), law.location - law.drift
    bounds = np.stack([origin, origin, law.drift], axis=1)
    for member, ends in limits.items():
        bounds[:, :2, member] = np.column_stack(ends)
    bounds[:, :2] -= origin[:, None]
    correlation = law.dispersion / scale[:, :, None] / scale[:, None, :]
    mixing = np.column_stack([np.ones(law.size), law.shape / 2, law.shape / 2])
    bounds /= scale[:, None]
    standard = quantiles_within(correlation, bounds, mixing, system, groups, condition.alpha)
    return origin[:, [system]] + scale[:, [system]] * standard


def chances_given(
    law: JointNig, system: int, member: int, returns: Floats, cutoff: Floats
) -> Floats:
    """P(system ≤ cutoff | the member's return), for its returns by node and draw."""
    cutoff = np.array(np.broadcast_to(cutoff, law.size), float)
    return np.array([_chances(_given(law, system, member, each), cutoff) for each in returns])


def _given(law: JointNig, system: int, member: int, point: Floats) -> Floats:
    """The system's law given the member's return: ``origin + W drift + sqrt(W) scale N(0, 1)``.

    A row for each draw holds those three, and the radius and the centre of W.
    """
    variance, shared = law.dispersion[:, member, member], law.dispersion[:, system, member]
    beta, own_drift = shared / variance, law.drift[:, member]
    distance = point - law.location[:, member] + own_drift
    chi, psi = law.shape + distance**2 / variance, law.shape + own_drift**2 / variance
    origin = law.location[:, system] - law.drift[:, system] + beta * distance
    scale = np.sqrt(law.dispersion[:, system, system] - beta * shared)
    drift = law.drift[:, system] - beta * own_drift
    return np.column_stack([origin, drift, scale, np.sqrt(chi * psi), np.sqrt(chi / psi)])


@summing_kernel
def _components(given: Floats, parts: Floats) -> None:
    """Fill the weight, the mean and the reciprocal of the standard deviation at each node."""
    origin, drift, scale, radius, centre = given[0], given[1], given[2], given[3], given[4]
    reach, total = math.acosh(1 + _FALL / radius), 0.0
    for k in range(_NODES):
        ratio = exp(reach * ((2 * k + 1) / _NODES - 1))
        parts[0, k] = exp(radius * (1 - (ratio + 1 / ratio) / 2)) / ratio
        parts[1, k] = origin + centre * ratio * drift
        parts[2, k] = 1 / (scale * math.sqrt(centre * ratio))
        total += parts[0, k]
    for k in range(_NODES):
        parts[0, k] /= total


@summing_kernel
def _cdf_and_density(parts: Floats, x: float) -> tuple[float, float]:
    mass = density = 1e-290
    for k in range(_NODES):
        z = min(max((x - parts[1, k]) * parts[2, k], -30.0), 30.0)  # denormals are slow
        mass += parts[0, k] * normal.cdf(z)
        density += parts[0, k] * parts[2, k] * exp(-0.5 * z * z)
    return mass, normal.DENSITY_AT_ZERO * density


@kernel
def _chances(given: Floats, cutoff: Floats) -> Floats:
    parts, out = np.empty((3, _NODES)), np.empty(len(given))
    for d in range(len(given)):
        _components(given[d], parts)
        out[d] = _cdf_and_density(parts, cutoff[d])[0]
    return out


@kernel
def _quantiles(given: Floats, alpha: float) -> Floats:
    """Newton's method on the log of the cdf, within the bracket of the nodes' own quantiles."""
    parts, out, score = np.empty((3, _NODES)), np.empty(len(given)), normal.quantile(alpha)
    for d in range(len(given)):
        _components(given[d], parts)
        x, lowest, highest = 0.0, math.inf, -math.inf
        for k in range(_NODES):
            own, margin = parts[1, k] + score / parts[2, k], 0.01 / parts[2, k]
            x += parts[0, k] * own
            lowest, highest = min(lowest, own - margin), max(highest, own + margin)
        for _ in range(100):
            mass, density = _cdf_and_density(parts, x)
            excess = math.log(mass / alpha)
            lowest, highest = (x, highest) if excess < 0 else (lowest, x)
            x -= excess * mass / density
            if not abs(excess) > 1e-6:
                break
            x = x if lowest < x < highest else (lowest + highest) / 2
        out[d] = x
    return out
