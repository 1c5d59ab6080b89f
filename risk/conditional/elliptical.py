"""The system's quantile given a group, under normal, t and Laplace laws."""

from functools import cache, lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln, ndtr, stdtrit

from ...data.errors import InputError
from ...models.arrays import Floats, Integers
from ...models.errors.laws import Errors
from ...models.parallel import in_threads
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
            bounds[:, 0], bounds[:, 1] = -condition.width, condition.width
        mixing = mixing_law(errors, law.size)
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


def mixing_law(errors: Errors, size: int) -> Floats:
    """The law of 1 / sqrt(W) by draw, as `box_quantiles` takes it."""
    mixing = np.zeros((size, 3))
    if errors.name == "t":
        mixing[:, 0], mixing[:, 1] = errors.values["nu"], errors.values["nu"] / 2 - 1
    elif errors.name == "laplace":
        mixing[:] = -2, 0, 1
    return mixing


def log_mixing_mass(mixing: Floats) -> Floats:
    """The log integral of the density that `mixing_law` leaves unnormalised; 0 for the normal."""
    a, b, _ = np.moveaxis(mixing, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        student = gammaln(a / 2) - a / 2 * np.log(b)
    return np.where(a > 0, student, 0) - np.log(2) * (a != 0)


def quantiles_within(
    correlation: Floats, bounds: Floats, mixing: Floats, system: int, groups: Groups, alpha: float
) -> Floats:
    """The standardised quantile by draw and group, given that each member is within its bounds.

    `bounds` are standardised too, by draw, end and series. A skewed law's drifts follow the two
    ends. `mixing` is by draw.
    """
    frames = np.tile([0.0, 0.0, 1.0], (len(mixing), 1, 1))
    alone = correlation[:, None], bounds[:, None], mixing[:, None], frames
    return mixture_quantiles_within(*alone, system, groups, alpha)


def mixture_quantiles_within(
    correlation: Floats,
    bounds: Floats,
    mixing: Floats,
    frames: Floats,
    system: int,
    groups: Groups,
    alpha: float,
) -> Floats:
    """As `quantiles_within`, with components on the second axis. `box_quantiles` has `frames`."""
    draws, sizes = len(correlation), np.array([len(group) for group in groups])
    width = int(sizes.max()) + 1
    orders = np.array([[*group] + [system] * (width - len(group)) for group in groups])
    count = max(_FEWEST_POINTS, _POINTS_IN_ALL >> (draws - 1).bit_length())
    points = _sobol(width, min(count, _MOST_POINTS_FOR_ONE) if width == 2 else count)
    scrambles = np.random.default_rng(0).integers(2**POINT_BITS, size=(width, draws)).T.copy()
    no_drifts = [(0, 0), (0, 0), (0, 3 - bounds.shape[2]), (0, 0)]
    bounds = np.pad(np.clip(bounds, OPEN, -OPEN), no_drifts)
    parts = [np.ascontiguousarray(part) for part in (correlation, bounds, mixing, frames)]
    out = np.empty((draws, len(groups)))

    span = max(1, _STEPS_A_TASK // points.size)
    stride = max(1, span // len(groups))

    def run(task: tuple[int, int]) -> None:
        some = slice(task[1], task[1] + span)
        for d in range(task[0], min(task[0] + stride, draws)):
            law, rule = [part[d] for part in parts], (points, scrambles[d])
            box_quantiles(*law, orders[some], sizes[some], alpha, *rule, out[d, some])  # type: ignore[call-arg]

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
