"""The basis of MES and LRMES: an institution's mean return, given that the system has fallen."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit, logit, ndtr, stdtr

from ...data.errors import InputError
from ...models.arrays import Floats
from ...models.copula.archimedean import Archimedean
from ...models.copula.elliptical import EllipticalCopula
from ...models.copula.law import CopulaLaw
from ...models.predictive.base import JointLaw
from ...models.predictive.elliptical import Elliptical
from ...models.predictive.nig import JointNig
from ...models.predictive.pooled import PooledJoint, in_order
from ...models.predictive.simulated import SimulatedJoint
from .copula import to_latent
from .nig import chances_given
from .simulated import require_paths

Transform: TypeAlias = Callable[[Floats], Floats] | None

_FEWEST_PATHS = 10
RAREST = 1e-12
_CURE = "choose a milder threshold or a longer horizon"
# Gauss-Legendre panels over the log odds of the institution's rank. They are narrow at the
# system's cutoff and at its mirror image, where strong dependence makes a step.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_OUTWARD, _ACROSS = np.array([0.7, 3, 9, 24]), np.array([-1, -0.9, -0.5, 0, 0.5, 0.9, 1])


@singledispatch
def tail_means(
    law: Any, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    """E[transform(member's return) | system ≤ cutoff], by draw and member."""
    raise InputError(f"MES is not defined for a {type(law).__name__}. Fit a DCC or a Copula.")


@tail_means.register
def _(
    law: SimulatedJoint,
    system: int,
    members: list[int],
    cutoff: Floats,
    transform: Transform = None,
) -> Floats:
    out = np.empty((law.size, len(members)))
    for d, paths in enumerate(law.returns):
        fallen = paths[paths[:, system] <= cutoff[d]][:, members].astype(float)
        require_paths(len(fallen), _FEWEST_PATHS, len(paths), "the system that low", _CURE)
        out[d] = (transform(fallen) if transform else fallen).mean(axis=0)
    return out


@tail_means.register
def _(
    law: Elliptical, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    chance = fall_chance(law, system, cutoff)
    if transform is None:  # the regression on the system is linear
        fall = law.marginal(system).partial_mean(cutoff) / chance - law.location[:, system]
        beta = law.matrix[:, system, members] / law.matrix[:, system, [system]]
        return law.location[:, members] + beta * fall[:, None]
    ranks, weights = _rule(chance)
    rho = law.correlation()[:, system, members].T
    if law.errors.name == "laplace":
        points, end = law.errors.quantile(ranks), law.errors.quantile(chance)
        given = [_laplace_fall(each, points, end) for each in rho]
    else:
        given = _elliptical_falls(rho, law.errors.values.get("nu"), ranks, chance)
    return _averages(law, members, ranks, [weights * each for each in given], transform)


@tail_means.register
def _(
    law: JointNig, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    chance = fall_chance(law, system, cutoff)
    if transform is None:
        sums = law.means_given(np.eye(law.dimension)[system], cutoff)[0]
        return sums[:, members] / chance[:, None]
    (ranks, weights), means = _rule(chance), []
    for member in members:
        returns = law.marginal(member).quantile(ranks)
        given = chances_given(law, system, member, returns, cutoff)
        means.append(np.average(transform(returns), 0, weights * given))
    return np.column_stack(means)


@tail_means.register
def _(
    law: CopulaLaw, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    copula, chance = law.copula, fall_chance(law, system, cutoff)
    ranks, weights = _rule(chance)
    if isinstance(copula, EllipticalCopula):
        given = _elliptical_falls(
            copula.correlation[:, system, members].T, copula.nu, ranks, chance
        )
    elif isinstance(copula, Archimedean):
        given = [copula.conditional(chance, ranks)] * len(members)
    else:
        return tail_means(copula, system, members, cutoff, transform)
    return _averages(law, members, ranks, [weights * each for each in given], transform)


@tail_means.register
def _(
    law: PooledJoint, system: int, members: list[int], cutoff: Floats, transform: Transform = None
) -> Floats:
    parts = zip(law.parts, law.rows, strict=True)
    means = (tail_means(part, system, members, cutoff[rows], transform) for part, rows in parts)
    return in_order(law.owner, means)


def fall_chance(law: JointLaw, system: int, cutoff: Floats) -> Floats:
    """P(system ≤ cutoff) by draw. A cutoff that is all but never reached is refused."""
    chance = law.marginal(system).cdf(cutoff)
    if chance.min() < RAREST:
        raise InputError(
            f"Under this forecast the system all but never falls to {np.mean(cutoff):.4g}: the "
            f"probability is below {RAREST:g}. Check its units, or {_CURE}."
        )
    return np.minimum(chance, 1 - RAREST)


def _rule(chance: Floats) -> tuple[Floats, Floats]:
    """Quadrature nodes and weights, by node and draw, for integrating over a member's rank."""
    edge = np.maximum(np.abs(logit(chance)), 0.1)
    outer = edge + _OUTWARD[:, None]
    breaks = np.concatenate([-outer[::-1], _ACROSS[:, None] * edge, outer])
    half = np.diff(breaks, axis=0)[:, None] / 2
    log_odds = (breaks[:-1, None] + half * (1 + _NODES[:, None])).reshape(-1, len(chance))
    widths = (half * _WEIGHTS[:, None]).reshape(log_odds.shape)
    return expit(np.minimum(log_odds, 34)), widths * expit(log_odds) * expit(-log_odds)


def _elliptical_falls(
    rho: Floats, nu: Floats | None, ranks: Floats, chance: Floats
) -> list[Floats]:
    """For each member, the probability that the system falls, given each of the member's ranks."""
    points, end = to_latent(ranks, nu), to_latent(chance, nu)
    gaps = ((end - each * points) / np.sqrt(1 - each**2) for each in rho)
    if nu is None:
        return [ndtr(gap) for gap in gaps]
    return [stdtr(nu + 1, gap * np.sqrt((nu + 1) / (nu + points**2))) for gap in gaps]


def _laplace_fall(rho: Floats, points: Floats, end: Floats) -> Floats:
    """As `_elliptical_falls` for one member, by the trapezoid rule in log W."""
    gap, fall, total = (end - rho * points) / np.sqrt(1 - rho**2), 0.0, 0.0
    for mixing in np.exp(np.arange(-14, 5, 0.3)):
        weight = np.sqrt(mixing) * np.exp(-mixing - points**2 / (2 * mixing))
        fall, total = fall + weight * ndtr(gap / np.sqrt(mixing)), total + weight
    return np.divide(fall, total)


def _averages(
    law: JointLaw, members: list[int], ranks: Floats, weights: list[Floats], transform: Transform
) -> Floats:
    means = []
    for member, weight in zip(members, weights, strict=True):
        returns = law.marginal(member).quantile(ranks)
        means.append(np.average(transform(returns) if transform else returns, 0, weight))
    return np.column_stack(means)
