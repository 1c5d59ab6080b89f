"""The system's quantile under a factor model, given that a group of series is in some state.

The factors, the common shock and the system's residual are simulated on Sobol' points, which lean
towards the system's tail. The members' residuals are integrated out: a group's weight at a point
is the product of its members' probabilities there. So all the groups share one set of points. A
group for which few of them count gets points of its own.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..predictive.base import Condition, Groups, Paths
from ..predictive.paths import count_tail, even_uniforms
from ..work import counted
from .hidden import conditioned
from .terms import Terms

# Each draw shifts the points anew, so that the noise averages out of the posterior mean. A law with
# fewer draws gets more points for each.
_POINTS_IN_ALL = 2**16
_FEWEST_POINTS = 512
_FEW_FACTORS = 2  # beyond which, as for groups of several, there are four times as many points
_OWN_POINTS = 8192
_ENOUGH = 20  # effective points beyond the quantile
_FEWEST = 5
_MOST_REDONE = 200_000  # draws × members of the groups with their own points: some minutes
_WEIGHTS_AT_ONCE = 2_000_000
_LEAST_LOG_WEIGHT = -1e4
_TOO_RARE = (
    "Under a factor model this measure is simulated, and the group's state is too rare for that. "
    "Choose a larger alpha, smaller groups or fewer draws. Hundreds of series are hardly ever all "
    'in the normal state at once, so for the Shapley values of large groups use of="es" or "level".'
)


def quantiles_given(
    terms: Terms, system: int, groups: Groups, ends: Floats, condition: Condition
) -> Floats:
    """The system's quantile by draw and group. The members' `ends` are by end, draw and series."""
    members = sorted(set().union(*groups))
    terms = terms.select([*members, system])
    ends = ends[..., members]
    places = {member: place for place, member in enumerate(members)}
    belongs = np.zeros((len(groups), len(members)), np.float32)
    for row, group in zip(belongs, groups, strict=True):
        row[[places[member] for member in group]] = 1

    found = _on_shared_points(terms, belongs, ends, condition)
    few = found[1] < _ENOUGH
    if _work(few, belongs) > _MOST_REDONE:
        few = found[1] < _FEWEST
    for g in counted(np.flatnonzero(few.any(axis=0)).tolist()):
        rows = np.flatnonzero(few[:, g])
        own_members = np.flatnonzero(belongs[g]).tolist()
        part = terms.select([*own_members, len(members)]).take(rows)
        own = _on_own_points(part, ends[:, rows][..., own_members], condition.alpha)
        found[:, rows, g] = np.where(own[1] > found[1, rows, g], own, found[:, rows, g])
    # One large weight leaves a draw few effective points, so the tenth percentile is judged.
    effective = np.quantile(found[1], 0.1, axis=0).min() if found[1].all() else 0
    if effective < _FEWEST:
        raise InputError(_TOO_RARE)
    count_tail(effective)
    return found[0]


def _work(redone: NDArray[np.bool_], belongs: NDArray[np.float32]) -> float:
    """The draws × members of the groups that get their own points, flagged by draw and group."""
    return float((redone @ belongs.sum(axis=1)).sum())


def _system_returns(terms: Terms, factors: Floats, roots: Floats, scores: Floats) -> Floats:
    """The last series' return at each point, where its residual has these normal scores."""
    returns = terms.location[:, -1:] + (terms.exposures[:, -1:] @ factors)[:, 0]
    if terms.exact[-1]:
        return returns
    errors = terms.errors.at_scores(terms.factors + terms.dimension - 1, scores)
    return returns + terms.residual_scale[:, -1:] * roots * errors


def _weighted_quantiles(returns: Floats, log_weights: Paths, alpha: float) -> Floats:
    """The quantiles, and the effective points beyond them, by draw and group.

    `returns` is sorted, by draw and point. `log_weights` is by draw, group and point.
    """
    peak = log_weights.max(axis=2, keepdims=True)
    weights = np.exp(np.maximum(log_weights - peak, -40))
    below = weights.cumsum(axis=2)
    target = alpha * below[..., -1:]
    below -= weights / 2
    beyond = below < target
    after = np.clip(beyond.sum(axis=2, keepdims=True), 1, returns.shape[1] - 1)
    pair = np.concatenate([after - 1, after], axis=2)
    low, high = np.moveaxis(np.take_along_axis(below, pair, 2), 2, 0)
    first, second = np.moveaxis(np.take_along_axis(returns[:, None], pair, 2), 2, 0)
    along = np.clip((target[..., 0] - low) / np.maximum(high - low, 1e-30), 0, 1)
    # The point at the quantile counts too, as it may outweigh all those beyond.
    squares = np.einsum("dgp,dgp->dg", weights * beyond, weights)
    squares += np.take_along_axis(weights, after, 2)[..., 0] ** 2
    effective = np.where(peak[..., 0] > _LEAST_LOG_WEIGHT / 2, target[..., 0] ** 2 / squares, 0)
    return np.array([first + along * (second - first), effective])


def _axes(terms: Terms) -> Floats:
    """A rotation of the scores of the factors and the system's residual, by draw.

    Its first axis is the system's direction, and its second the members' beyond that.
    """
    vectors = np.pad(terms.exposures, [(0, 0), (0, 0), (0, 1)])
    vectors[:, -1, -1] = terms.residual_scale[:, -1]
    deviations = np.hypot(np.linalg.norm(terms.exposures, axis=2), terms.residual_scale)
    vectors /= deviations[..., None]
    directions = np.stack([vectors[:, -1], vectors[:, :-1].mean(axis=1)], axis=2)
    axes, triangle = np.linalg.qr(directions, "complete")
    signs = np.where(np.diagonal(triangle, axis1=1, axis2=2) < 0, -1, 1)
    axes[..., : signs.shape[1]] *= signs[:, None]
    return axes


def _lean(condition: Condition, largest: int) -> Floats:
    """The proposal's means and standard deviations: of the shock's score, and along `_axes`."""
    edge = ndtri(condition.alpha)
    if condition.state == "normal":
        return np.array([[-0.2, edge / 3, 0], [1.1, 1.1, 1.1]])
    if largest > 1:  # the more members are in distress at once, the further the system has fallen
        size = np.log(largest)
        return np.array([[0.4, edge - 0.35 * size, edge / 4], [1.3, 1.2 + 0.05 * size, 1.4]])
    return np.array([[0.1, edge, 0], [1.1, 1.4, 1.2]])


def _log_chances(terms: Terms, ends: Floats, factors: Floats, roots: Floats) -> Floats:
    """Each member's log probability of its state, or log density, by draw, member and point."""
    out = (terms.exposures[:, :-1] @ factors).astype(float)
    for i in range(terms.dimension - 1):
        low, high = (ends[..., i] - terms.location[:, i])[..., None] - out[:, i]
        column = terms.factors + i
        scale = terms.residual_scale[:, i, None] * roots
        if terms.exact[i]:
            out[:, i] = np.where((low <= 0) & (high >= 0), 0, _LEAST_LOG_WEIGHT)
        elif (ends[0, :, i] == ends[1, :, i]).all():
            out[:, i] = terms.errors[column].logpdf((low / scale).T).T - np.log(roots)
        else:
            out[:, i] = np.log(terms.errors.chance(column, low / scale, high / scale) + 1e-300)
    return out


def _on_shared_points(
    terms: Terms, belongs: NDArray[np.float32], ends: Floats, condition: Condition
) -> Floats:
    largest = int(belongs.sum(axis=1).max())
    fewest = _FEWEST_POINTS * (4 if largest > 1 or terms.factors > _FEW_FACTORS else 1)
    fewest *= 2 if condition.alpha < 0.05 else 1
    count = max(fewest, _POINTS_IN_ALL >> (terms.size - 1).bit_length())
    uniforms = even_uniforms(np.random.default_rng(0), terms.factors + 2, count)
    means, spreads = _lean(condition, largest)[:, : terms.factors + 2, None]
    out = np.empty((2, terms.size, len(belongs)))
    for rows, part in terms.chunks(count):
        scores = _normals(uniforms, rows)
        plain = scores[:, :3].copy()
        scores[:, :3] = means + spreads * plain
        log_prior = (plain**2 - scores[:, :3] ** 2).sum(axis=1) / 2
        roots = part.roots(scores[:, 0])
        scores = _axes(part) @ scores[:, 1:]
        factors = np.empty((len(rows), part.factors, count))
        for k in range(part.factors):
            factors[:, k] = part.errors.at_scores(k, scores[:, k])
        returns = _system_returns(part, factors, roots, scores[:, -1])

        order = returns.argsort(axis=1)
        returns, roots, log_prior = (
            np.take_along_axis(x, order, 1) for x in (returns, roots, log_prior)
        )
        factors = np.take_along_axis(factors, order[:, None], 2)
        log_chances = _log_chances(part, ends[:, rows], factors, roots).astype(np.float32)
        step = max(1, _WEIGHTS_AT_ONCE // returns.size)
        for first in range(0, len(belongs), step):
            some = slice(first, first + step)
            log_weights = belongs[some] @ log_chances
            log_weights += log_prior[:, None].astype(np.float32)
            out[:, rows, some] = _weighted_quantiles(returns, log_weights, condition.alpha)
        done = rows[-1] + 1
        if _work(out[1, :done] < _FEWEST, belongs) * terms.size / done > _MOST_REDONE:
            raise InputError(_TOO_RARE)
    return out


def _normals(uniforms: Iterator[Floats], rows: Integers) -> Floats:
    return ndtri(np.stack([next(uniforms) for _ in rows]))


def _on_own_points(terms: Terms, ends: Floats, alpha: float) -> Floats:
    rng = np.random.default_rng(0)
    members = terms.select(range(terms.dimension - 1))
    out = np.empty((2, terms.size))
    for rows, (factors, roots, log_weights) in conditioned(members, ends, rng, _OWN_POINTS):
        scores = rng.standard_normal(roots.shape)
        returns = _system_returns(terms.take(rows), factors, roots, scores)
        order = returns.argsort(axis=1)
        log_weights = np.maximum(np.take_along_axis(log_weights, order, 1), _LEAST_LOG_WEIGHT)
        found = _weighted_quantiles(np.sort(returns), log_weights[:, None], alpha)
        out[:, rows] = found[..., 0]
    return out
