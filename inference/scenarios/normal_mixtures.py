"""Conditioning the normal, t, Laplace and NIG laws, which are all normal given a variable W.

W is generalised inverse Gaussian, and stays so given values. Ranges are simulated within their
limits, series after series (Geweke, Hajivassiliou and Keane), so no path is wasted on a rare one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri, ndtri_exp, softmax

from ...models.arrays import Floats, Integers
from ...models.errors.laws import Errors
from ...models.predictive.base import JointLaw
from ...models.predictive.elliptical import Elliptical
from ...models.predictive.hyperbolic import Hyperbolic, NormalsByNode
from ...models.predictive.nig import JointNig
from .base import Conditioning, Given, choose, condition, equally_likely, even_uniforms
from .box import Box

# The trapezoid rule in log W. Its nodes close in on where the density is within e^-20 of its peak.
_NODES, _FALL, _WIDEST, _PASSES = 40, 20.0, (-45.0, 25.0), 4
_FEWEST_POINTS, _POINTS_IN_ALL = 512, 2**16  # for the probability of several ranges


@dataclass(frozen=True, eq=False)
class NormalGivenW:
    """``origin + W * drift + sqrt(W) * N(0, dispersion)``, by draw.

    `mixing` holds (lam, chi, psi) by draw: log W has a density proportional to
    ``W**lam * exp(-(chi / W + psi * W) / 2)``. It is None where W is 1.
    """

    origin: Floats
    drift: Floats
    dispersion: Floats
    mixing: Floats | None

    @classmethod
    def of(cls, law: Elliptical | JointNig) -> "NormalGivenW":
        """Write a law in this form."""
        if isinstance(law, JointNig):
            mixing = np.column_stack([np.full(law.size, -0.5), law.shape, law.shape])
            return cls(law.location - law.drift, law.drift, law.dispersion, mixing)
        parts = law.location, np.zeros(law.location.shape), law.matrix
        if law.errors.name == "t":
            nu = np.broadcast_to(law.errors.values["nu"], law.size)
            return cls(*parts, np.column_stack([-nu / 2, nu - 2, 0 * nu]))
        laplace = np.tile([1.0, 0.0, 2.0], (law.size, 1))
        return cls(*parts, None if law.errors.name == "normal" else laplace)

    def at(self, pinned: Integers, values: Floats) -> "NormalGivenW":
        """The law of the other series, given the values of some."""
        free = np.setdiff1d(np.arange(self.origin.shape[1]), pinned)
        rows = self.dispersion[:, pinned]
        known = np.stack([values - self.origin[:, pinned], self.drift[:, pinned]], axis=1)
        slopes = np.linalg.solve(rows[:, :, pinned], rows[:, :, free])
        shift, mixing = known @ slopes, self.mixing
        if mixing is not None:
            forms = np.einsum("dki,dik->dk", known, np.linalg.solve(rows[:, :, pinned], known.mT))
            mixing = mixing + np.column_stack([np.full(len(forms), -len(pinned) / 2), forms])
        rest = self.dispersion[:, free][:, :, free] - rows[:, :, free].mT @ slopes
        origin, drift = self.origin[:, free] + shift[:, 0], self.drift[:, free] - shift[:, 1]
        return NormalGivenW(origin, drift, rest, mixing)

    def nodes(self, tilt: Callable[[Floats], Floats] | None = None) -> tuple[Floats, Floats]:
        """Values of W and their log probabilities, by draw and node.

        With `tilt`, a log likelihood of W, they lie where its product with the density is large.
        """
        size = len(self.origin)
        if self.mixing is None:
            return np.ones((size, 1)), np.zeros((size, 1))
        lam, chi, psi = self.mixing.T[..., None]

        def rule(tilt: Callable[[Floats], Floats] | None) -> tuple[Floats, Floats]:
            ends = np.tile(_WIDEST, (size, 1))
            for _ in range(_PASSES):
                logs = np.linspace(ends[:, 0], ends[:, 1], _NODES, axis=1)
                w = np.exp(logs)
                density = lam * logs - (np.maximum(chi, 1e-16) / w + psi * w) / 2
                height = density + (tilt(w) if tilt else 0)
                high = height > height.max(axis=1, keepdims=True) - _FALL
                edges = np.column_stack([high.argmax(1) - 1, _NODES - high[:, ::-1].argmax(1)])
                ends = np.take_along_axis(logs, np.clip(edges, 0, _NODES - 1), axis=1)
            return w, density + np.log(logs[:, [1]] - logs[:, [0]])

        plain = rule(None)
        w, log_mass = rule(tilt) if tilt else plain
        return w, log_mass - logsumexp(plain[1], axis=1, keepdims=True)


def _truncated(low: Floats, high: Floats, uniforms: Floats | float) -> tuple[Floats, Floats]:
    """A standard normal within limits, and their log probability. It works in the lower tail."""
    flip = low + high > 0
    log_low, log_high = log_ndtr(np.where(flip, -high, low)), log_ndtr(np.where(flip, -low, high))
    inside = np.maximum(-np.expm1(log_low - log_high), 1e-300)
    z = ndtri_exp(log_high + np.log1p(-inside * np.where(flip, uniforms, 1 - uniforms)))
    return np.where(flip, -z, z), log_high + np.log(inside)


class Within:
    """Simulates a law within limits, which are by draw and series and may be infinite."""

    def __init__(self, law: NormalGivenW, lower: Floats, upper: Floats) -> None:
        lower, upper = (np.broadcast_to(end, law.origin.shape) for end in (lower, upper))
        deviation, mean = np.sqrt(np.einsum("dii->di", law.dispersion)), law.origin + law.drift
        # Taking the hardest limit first makes the weights most even.
        hardness = np.median(np.maximum(lower - mean, mean - upper) / deviation, axis=0)
        self.order = order = np.argsort(-hardness, kind="stable")
        self.limited = int(np.isfinite(hardness).sum())
        self.origin, self.drift = law.origin[:, order], law.drift[:, order]
        self.lower, self.upper = lower[:, order], upper[:, order]
        self.factor = np.linalg.cholesky(law.dispersion[:, order][:, :, order])
        # W is proposed in proportion to a rough probability of the limits; for one it is exact.
        self.w, log_mass = law.nodes(self._rough)
        self.rough = self._rough(self.w)
        self.proposal = log_mass + self.rough

    def _rough(self, w: Floats) -> Floats:
        return self._walk(slice(None), w, [0.5] * self.limited)[1]

    def _walk(
        self, draws: slice, w: Floats, uniforms: Floats | list[float]
    ) -> tuple[list[Floats], Floats]:
        """The limited series' normals, and the log probability of their limits, by draw and W."""
        normals, log_chance, root = list[Floats](), np.zeros(w.shape), np.sqrt(w)
        for i in range(self.limited):
            row = self.factor[draws, i, :, None]
            centre = self.origin[draws, i, None] + w * self.drift[draws, i, None]
            centre += root * sum(row[:, j] * z for j, z in enumerate(normals))
            ends = (end[draws, i, None] - centre for end in (self.lower, self.upper))
            low, high = (end / (root * row[:, i]) for end in ends)
            z, log_inside = _truncated(low, high, uniforms[i])
            normals.append(z)
            log_chance += log_inside
        return normals, log_chance

    def _start(self, draw: int, uniforms: Floats) -> tuple[Floats, list[Floats], Floats]:
        node = choose(self.proposal[draw], uniforms[0])
        w = self.w[draw, node][None]
        normals, log_chance = self._walk(slice(draw, draw + 1), w, uniforms[1:])
        log_total = np.logaddexp.reduce(self.proposal[draw])
        return w, normals, log_chance[0] - self.rough[draw, node] + log_total

    def log_chance(self, rng: np.random.Generator) -> Floats:
        """The log probability of the limits, by draw."""
        if self.limited < 2:
            return logsumexp(self.proposal, axis=1)
        count = max(_FEWEST_POINTS, _POINTS_IN_ALL >> (len(self.w) - 1).bit_length())
        points = even_uniforms(rng, 1 + self.limited, count)
        each = [self._start(draw, next(points))[2] for draw in range(len(self.w))]
        return logsumexp(each, axis=1) - np.log(count)

    def simulate(self, draw: int, uniforms: Floats) -> tuple[Floats, Floats]:
        """Returns by series and path, and log weights whose mean is the limits' probability.

        `uniforms` has a row for W and one for each series.
        """
        w, limited, log_weights = self._start(draw, uniforms)
        normals = np.concatenate([*limited, ndtri(uniforms[1 + self.limited :])])
        returns = self.origin[draw, :, None] + w * self.drift[draw, :, None]
        returns += np.sqrt(w) * (self.factor[draw] @ normals)
        return returns[np.argsort(self.order)], log_weights


def closed_form(law: NormalGivenW) -> JointLaw:
    """The same law as a forecast holds it: normal, t, or else generalised hyperbolic."""
    if law.mixing is None:
        return Elliptical(law.origin, law.dispersion, Errors("normal"))
    lam, chi, psi = law.mixing.T
    if not psi.any():
        matrix = law.dispersion * (chi / (-2 * lam - 2))[:, None, None]
        return Elliptical(law.origin, matrix, Errors("t", {"nu": -2 * lam}))
    w, log_mass = law.nodes()
    normals = NormalsByNode(law.origin, law.drift, law.dispersion, w)
    return Hyperbolic(softmax(log_mass, axis=1), normals)


@condition.register
def _(law: Elliptical | JointNig, box: Box, rng: np.random.Generator) -> Conditioning:
    rest, limits = NormalGivenW.of(law).at(box.pinned, box.lower[box.pinned]), box.select(box.free)
    log_density = law.logpdf(box.point)
    if not len(box.ranged):
        return Conditioning(log_density, lambda draws, _: Given(closed_form(rest).take(draws)))
    within = Within(rest, limits.lower, limits.upper)

    def given(draws: Integers, count: int) -> Given:
        points = even_uniforms(rng, 1 + len(box.free), count)
        return equally_likely(draws, count, limits, lambda d: within.simulate(d, next(points)))

    return Conditioning(log_density + within.log_chance(rng), given)
