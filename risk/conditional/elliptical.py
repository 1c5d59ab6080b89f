"""The system's quantile given a group, under normal, t and Laplace laws."""

from functools import cache, lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtrit

from ...data.errors import InputError
from ...inference.parallel import in_threads
from ...models.arrays import Floats, Integers
from ...models.errors.laws import Errors
from ...models.predictive.elliptical import Elliptical
from .base import Condition, Groups, system_quantiles
from .boxes import OPEN, POINT_BITS, box_quantiles

# Each draw scrambles the points anew, so that the noise averages out of the posterior mean. A law
# with fewer draws gets more points for each.
_FEWEST_POINTS, _POINTS_IN_ALL, _MOST_POINTS_FOR_ONE = 256, 32_768, 2048
_STEPS_A_TASK = 5_000_000  # points × variables: short enough for Ctrl-C to work promptly


@system_quantiles.register
def _(law: Elliptical, system: int, groups: Groups, condition: Condition) -> Floats:
    correlation, errors, alpha = law.correlation(), law.errors, condition.alpha
    if condition.distress == "at":
        point = errors.quantile(alpha if condition.state == "distress" else 0.5)
        rho = correlation[:, system, [member for (member,) in groups]]
        standard = quantiles_at(rho, point, _residual(errors, point, alpha))
    else:
        bounds = np.empty((law.size, 2, law.dimension))
        if condition.state == "distress":
            bounds[:, 0], bounds[:, 1] = -np.inf, errors.quantile(alpha).reshape(-1, 1)
        else:
            bounds[:, 0], bounds[:, 1] = -1, 1
        mixing = _mixing(errors, law.size)
        standard = quantiles_within(correlation, bounds, mixing, system, groups, alpha)
    return law.location[:, [system]] + np.sqrt(law.matrix[:, system, [system]]) * standard


def quantiles_at(rho: Floats, point: Floats, residual: Floats) -> Floats:
    """The standardised quantile, given that another standardised series is at a point.

    `rho` is by draw and series. `residual`, by draw, is the quantile if `rho` were 0.
    """
    return rho * np.reshape(point, (-1, 1)) + np.sqrt(1 - rho**2) * np.reshape(residual, (-1, 1))


def _residual(errors: Errors, point: Floats, alpha: float) -> Floats:
    if errors.name == "t":
        nu = errors.values["nu"]
        return np.sqrt((nu - 2 + point**2) / (nu + 1)) * stdtrit(nu + 1, alpha)
    if errors.name == "laplace":
        return np.array(_laplace_residual(float(point), alpha))
    return errors.quantile(alpha)


@lru_cache(64)
def _laplace_residual(point: float, alpha: float) -> float:
    """The quantile of sqrt(W) Z, given that sqrt(W) times another normal is at a point."""
    mixing = np.exp(np.linspace(-60, 6, 2000))  # even in log W, where the trapezoid rule excels
    weight = np.sqrt(mixing) * np.exp(-mixing - point**2 / (2 * mixing))
    return brentq(lambda q: np.average(ndtr(q / np.sqrt(mixing)), weights=weight) - alpha, -500, 1)


@cache
def _sobol(dimensions: int, count: int) -> Integers:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False, bits=POINT_BITS).random(count)
    return np.ascontiguousarray(points.T * 2**POINT_BITS, np.int64)


def _mixing(errors: Errors, size: int) -> Floats:
    """The law of 1 / sqrt(W) by draw, as `box_quantiles` takes it."""
    mixing = np.zeros((size, 3))
    if errors.name == "t":
        mixing[:, 0], mixing[:, 1] = errors.values["nu"], errors.values["nu"] / 2 - 1
    elif errors.name == "laplace":
        mixing[:] = -2, 0, 1
    return mixing


def quantiles_within(
    correlation: Floats, bounds: Floats, mixing: Floats, system: int, groups: Groups, alpha: float
) -> Floats:
    """The standardised quantile by draw and group, given that each member is within its bounds.

    `bounds` are standardised too, by draw, end and series. A skewed law's drifts follow the two
    ends. `mixing` is by draw.
    """
    draws, sizes = len(correlation), np.array([len(group) for group in groups])
    width = int(sizes.max()) + 1
    orders = np.array([[*group] + [system] * (width - len(group)) for group in groups])
    count = max(_FEWEST_POINTS, _POINTS_IN_ALL >> (draws - 1).bit_length())
    points = _sobol(width, min(count, _MOST_POINTS_FOR_ONE) if width == 2 else count)
    scrambles = np.random.default_rng(0).integers(2**POINT_BITS, size=(width, draws)).T.copy()
    correlation = np.ascontiguousarray(correlation)
    bounds = np.pad(np.clip(bounds, OPEN, -OPEN), [(0, 0), (0, 3 - bounds.shape[1]), (0, 0)])
    bounds = np.ascontiguousarray(bounds)
    out = np.empty((draws, len(groups)))

    span = max(1, _STEPS_A_TASK // points.size)
    stride = max(1, span // len(groups))

    def run(task: tuple[int, int]) -> None:
        part = slice(task[1], task[1] + span)
        for d in range(task[0], min(task[0] + stride, draws)):
            law, rule = (correlation[d], bounds[d], mixing[d]), (points, scrambles[d])
            box_quantiles(*law, orders[part], sizes[part], alpha, *rule, out[d, part])

    tasks = [(d, g) for d in range(0, draws, stride) for g in range(0, len(groups), span)]
    if len(tasks) == 1:
        run(tasks[0])
    else:
        in_threads(run, tasks)
    if not np.isfinite(out).all():
        raise InputError(
            "The group's state is too rare to compute, or its series are all but collinear with "
            "one another or the system. Leave a member out, or raise alpha."
        )
    return out
