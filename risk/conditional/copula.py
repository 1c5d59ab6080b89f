"""The system's quantile given a group, under a copula.

The copula gives a rank (a probability transform), which the system's margin turns into a return.
"""

from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import expit, ndtr, ndtri, stdtr, stdtrit

from ...models.arrays import Floats
from ...models.copula.archimedean import Archimedean
from ...models.copula.elliptical import EllipticalCopula
from ...models.copula.law import CopulaLaw
from .base import Condition, Groups, system_quantiles
from .elliptical import quantiles_at, quantiles_within
from .frailty import ranks_by_frailty


@system_quantiles.register
def _(law: CopulaLaw, system: int, groups: Groups, condition: Condition) -> Floats:
    copula, alpha = law.copula, condition.alpha
    level = alpha if condition.state == "distress" else 0.5
    bounds = np.zeros((2, law.dimension, law.size))  # ranks by end, series and draw
    bounds[1] = level
    if (condition.distress, condition.state) == ("below", "normal"):
        for i in {member for group in groups for member in group}:
            bounds[:, i] = [law.margins[i].cdf(end) for end in condition.limits(law.margins[i])]

    if isinstance(copula, EllipticalCopula):
        ranks = _elliptical_ranks(copula, bounds, system, groups, condition)
    elif not isinstance(copula, Archimedean):
        return system_quantiles(copula, system, groups, condition)
    elif condition.distress == "at":
        ranks = np.tile(copula.conditional_quantile(alpha, level), (len(groups), 1))
    elif condition.state == "distress":  # the series are exchangeable, so only size matters
        sizes, which = np.unique([len(group) for group in groups], return_inverse=True)
        typical = [tuple(range(size)) for size in sizes]
        ranks = _archimedean_ranks(copula, bounds, typical, condition)
        return law.margins[system].quantile(ranks)[which].T
    else:
        ranks = _archimedean_ranks(copula, bounds, groups, condition)
    return law.margins[system].quantile(ranks).T


def to_latent(rank: Any, nu: Floats | None) -> Floats:
    """The standard normal or t quantile of a rank."""
    return ndtri(rank) if nu is None else np.where(rank > 0, stdtrit(nu, rank), -np.inf)


def _elliptical_ranks(
    copula: EllipticalCopula, bounds: Floats, system: int, groups: Groups, condition: Condition
) -> Floats:
    """The system's rank by group and draw."""
    nu, alpha = copula.nu, condition.alpha
    if condition.distress == "at":
        point, residual = to_latent(bounds[1, 0], nu), ndtri(alpha)
        if nu is not None:
            residual = np.sqrt((nu + point**2) / (nu + 1)) * stdtrit(nu + 1, alpha)
        rho = copula.correlation[:, system, [member for (member,) in groups]]
        latent = quantiles_at(rho, point, residual).T
    else:
        mixing = np.zeros((copula.size, 3))
        if nu is not None:
            mixing[:, 0], mixing[:, 1] = nu, nu / 2
        ends = to_latent(bounds, nu).transpose(2, 0, 1)
        latent = quantiles_within(copula.correlation, ends, mixing, system, groups, alpha).T
    return ndtr(latent) if nu is None else stdtr(nu, latent)


def _archimedean_ranks(
    copula: Archimedean, bounds: Floats, groups: Groups, condition: Condition
) -> Floats:
    """The system's rank by group and draw: in closed form, unless that has 2^k signed terms."""
    one_term = condition.state == "distress" and not copula.survival
    closed = np.array([one_term or len(group) == 1 for group in groups])
    ranks = np.empty((len(groups), copula.size))
    for g in np.flatnonzero(closed).tolist():
        ranks[g] = _rank_by_box(copula, bounds[:, list(groups[g])], condition.alpha)
    if not closed.all():
        others = [groups[g] for g in np.flatnonzero(~closed).tolist()]
        ranks[~closed] = ranks_by_frailty(copula, bounds, others, condition.alpha)
    return ranks


def _rank_by_box(copula: Archimedean, bounds: Floats, alpha: float) -> Floats:
    whole = copula.box(*bounds)

    def excess(log_odds: Floats, draws: Floats) -> Floats:
        kept = draws.astype(int)
        lower, upper = bounds[..., kept]
        part = copula.take(kept).box([*lower, 0.0], [*upper, expit(log_odds)])
        return part / whole[kept] - alpha

    # The rank is at least alpha times the probability of the box.
    bracket = (np.log(alpha * whole) - 1, 30.0)
    root = find_root(excess, bracket, args=(np.arange(copula.size),), tolerances={"xatol": 1e-7})
    return expit(root.x)
