"""Limits on returns, and a normal mixture within them: its paths, probability and quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import logsumexp, ndtri

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..parallel import in_threads
from .box_kernels import POINT_BITS, box_points, box_quantiles
from .paths import even_uniforms

Groups: TypeAlias = Sequence[tuple[int, ...]]

# Each draw scrambles the points anew, so that the noise averages out of the posterior mean. A law
# with fewer draws gets more points for each.
_FEWEST_POINTS = 256
_POINTS_IN_ALL = 32_768
_MOST_POINTS_FOR_ONE = 2048
_STEPS_A_TASK = 5_000_000  # points × variables: short enough for Ctrl-C to work promptly


@dataclass(frozen=True, eq=False)
class Box:
    """The lowest and the highest return of each series. They are equal for a given value."""

    lower: Floats
    upper: Floats

    @property
    def pinned(self) -> Integers:
        """The series that are given a value."""
        return np.flatnonzero(self.lower == self.upper)

    @property
    def free(self) -> Integers:
        """The series that are not given a value."""
        return np.flatnonzero(self.lower != self.upper)

    @property
    def ranged(self) -> Integers:
        """The series that are given a range."""
        limited = np.isfinite(self.lower) | np.isfinite(self.upper)
        return np.flatnonzero(limited & (self.lower != self.upper))

    @property
    def point(self) -> Floats:
        """The given values, with NaN for the other series, as `JointLaw.logpdf` takes them."""
        return np.where(self.lower == self.upper, self.lower, np.nan)

    def select(self, series: Integers) -> "Box":
        """The limits of some of the series."""
        return Box(self.lower[series], self.upper[series])


class Normals(NamedTuple):
    """``origin + W * drift + sqrt(W) * N(0, dispersion)`` by draw, as the kernels take it.

    `box_kernels` explains `mixing`, and `log_mass` is the log integral of its density.
    """

    origin: Floats
    drift: Floats
    dispersion: Floats
    mixing: Floats
    log_mass: Floats

    def bounds(self, lower: Floats, upper: Floats) -> Floats:
        """The limits from the origin, and the drifts: by draw, those three, and series."""
        return np.stack([lower - self.origin, upper - self.origin, self.drift], axis=1)


def _points_for(draws: int) -> int:
    return max(_FEWEST_POINTS, _POINTS_IN_ALL >> (draws - 1).bit_length())


class Within:
    """Simulates a normal mixture within limits, which may be infinite and may differ by draw."""

    def __init__(self, law: Normals, lower: Floats, upper: Floats) -> None:
        self.law = law
        deviation = np.sqrt(np.einsum("dii->di", law.dispersion))
        mean = law.origin + law.drift
        # Taking the hardest limit first makes the weights most even.
        hardness = np.median(np.maximum(lower - mean, mean - upper) / deviation, axis=0)
        order = np.argsort(-hardness, kind="stable")
        self.limited = int(np.isfinite(hardness).sum())
        dispersion = law.dispersion[:, order][:, :, order]
        self.factor = np.linalg.cholesky(dispersion)[:, np.argsort(order)]
        # The kernel leaves a last variable undrawn, so it is given an idle one.
        self.dispersion = np.pad(dispersion, [(0, 0), (0, 1), (0, 1)]).copy()
        self.dispersion[:, -1, -1] = 1
        self.bounds = np.pad(law.bounds(lower, upper)[..., order], [(0, 0), (0, 0), (0, 1)]).copy()

    def _points(self, draw: int, uniforms: Floats) -> tuple[Floats, Floats, Floats]:
        r, z, log_weights = box_points(
            self.dispersion[draw], self.bounds[draw], self.law.mixing[draw], uniforms, self.limited
        )
        return r, z, log_weights - self.law.log_mass[draw]

    def log_chance(self, rng: np.random.Generator) -> Floats:
        """The log probability of the limits, by draw."""
        draws = len(self.bounds)
        count = 2 * _points_for(draws)
        points = even_uniforms(rng, 1 + self.limited, count)
        each = [self._points(draw, next(points))[2] for draw in range(draws)]
        return logsumexp(each, axis=1) - np.log(count)

    def simulate(self, draw: int, uniforms: Floats) -> tuple[Floats, Floats]:
        """Returns by series and path, and log weights whose mean is the limits' probability.

        `uniforms` has a row for W and one for each series.
        """
        r, limited, log_weights = self._points(draw, uniforms)
        normals = np.concatenate([limited, ndtri(uniforms[1 + self.limited :])])
        spread = self.factor[draw] @ normals + self.law.drift[draw, :, None] / r
        return self.law.origin[draw, :, None] + spread / r, log_weights


@cache
def _sobol(dimensions: int, count: int) -> Integers:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False, bits=POINT_BITS).random(count)
    return np.ascontiguousarray(points.T * 2**POINT_BITS, np.int64)


def quantiles_within(
    components: Sequence[Normals],
    log_weights: Floats,
    ends: Floats,
    system: int,
    groups: Groups,
    alpha: float,
) -> Floats:
    """The system's quantile by draw and group, given that each member is between its ends.

    The law is a mixture of the components, with `log_weights` by draw and component. `ends` holds
    the lowest and the highest returns, by draw and series.
    """

    def by_component(values: Sequence[Floats]) -> Floats:
        return np.ascontiguousarray(np.stack(values, axis=1))

    origin, _, dispersion, mixing, log_mass = map(by_component, zip(*components, strict=True))
    bounds = by_component([law.bounds(*ends) for law in components])
    # The kernel's tolerances are for a system of about unit scale.
    centre = origin[:, :, system].mean(axis=1, keepdims=True)
    unit = np.sqrt(dispersion[:, :, system, system].mean(axis=1, keepdims=True))
    location = (origin[:, :, system] - centre) / unit
    bounds /= unit[..., None, None]
    dispersion /= unit[..., None, None] ** 2
    log_prior = np.ascontiguousarray(log_weights - log_mass)

    draws = len(origin)
    sizes = np.array([len(group) for group in groups])
    width = int(sizes.max()) + 1
    orders = np.array([[*group] + [system] * (width - len(group)) for group in groups])
    count = _points_for(draws)
    points = _sobol(width, min(count, _MOST_POINTS_FOR_ONE) if width == 2 else count)
    scrambles = np.random.default_rng(0).integers(2**POINT_BITS, size=(width, draws)).T.copy()
    out = np.empty((draws, len(groups)))
    span = max(1, _STEPS_A_TASK // points.size)
    stride = max(1, span // len(groups))

    def run(task: tuple[int, int]) -> None:
        first_draw, first_group = task
        some = slice(first_group, first_group + span)
        for d in range(first_draw, min(first_draw + stride, draws)):
            law = dispersion[d], bounds[d], mixing[d], log_prior[d], location[d]
            box_quantiles(
                *law, orders[some], sizes[some], alpha, points, scrambles[d], out[d, some]
            )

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
    return centre + unit * out
