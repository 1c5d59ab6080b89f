"""The factors and the common shock, given the returns of some series or limits on them.

Given the factors and the shock the series are independent. So a density, a scenario and a rare
event are each an integral over those few variables, however many series there are. It is taken by
importance sampling, from a heavy-tailed law that is centred on the integrand's peak.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logit, logsumexp, softmax

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..errors.laws import Errors
from ..predictive.paths import even_uniforms
from .terms import Terms

_CLIMBS = 6
_DIFFERENCE = 1e-3
_ROUNDS = 2
_PILOT_POINTS = 1024
_LEAST_CHANCE = 1e-300


class Points(NamedTuple):
    """The factors' errors by draw, factor and point, and the other two by draw and point.

    `roots` is the square root of the common shock. The mean of the weights is the density of the
    values times the probability of the ranges.
    """

    factors: Floats
    roots: Floats
    log_weights: Floats

    def log_evidence(self) -> Floats:
        """The log of the mean weight, by draw."""
        return logsumexp(self.log_weights, axis=1) - np.log(self.log_weights.shape[1])


def _spread(uniforms: Floats) -> tuple[Floats, Floats]:
    """Points of a law like the standard normal but with power tails, and their log density."""
    odds = logit(uniforms)
    log_density = log_expit(odds) + log_expit(-odds) - np.log(np.cosh(odds / 4) / 2)
    return 2 * np.sinh(odds / 4), log_density.sum(axis=-2)


@cache
def _rule(dimension: int) -> tuple[Floats, Floats]:
    """As `_spread`, but always the same points. In one dimension they are a trapezoid rule."""
    if dimension == 1:
        nodes = np.linspace(-8, 8, 21)
        return nodes[None], np.full(len(nodes), -np.log(len(nodes) * (nodes[1] - nodes[0])))
    count = 128 if dimension <= 4 else 512
    return _spread(next(even_uniforms(np.random.default_rng(0), dimension, count)))


def _pull(errors: Errors, z: Floats) -> Floats:
    """Minus the slope of the log density."""
    below, above = errors.logpdf(z + np.array([[-_DIFFERENCE], [_DIFFERENCE]]))
    return (below - above) / (2 * _DIFFERENCE)


def _stiffness(pull: Floats, z: Floats) -> Floats:
    """The weight of an error in iteratively reweighted least squares."""
    far = np.abs(z) > 0.5
    return np.where(far, np.clip(pull / np.where(far, z, 1), 0.01, 4), 1.5)


class Hidden:
    """The law of the factors and the shock, given limits by draw and series.

    Equal limits give a value. Every series must have a value or a range, except that one with a
    residual may be NaN under some draws. A value of a series without one is a linear constraint on
    the factors. The variables are the directions that those leave free, and the shock's score.
    """

    def __init__(self, terms: Terms, lower: Floats, upper: Floats) -> None:
        self.terms = terms
        self.lower = lower - terms.location
        self.upper = upper - terms.location
        self.seen = ~np.isnan(lower)
        self.ranged = (lower < upper).any(axis=0)
        self.bound = terms.exact & ~self.ranged
        self._constrain()
        self.dimension = self.basis.shape[2] + 1
        self._climb()

    def _constrain(self) -> None:
        """Write the factors' errors as ``origin + basis @ variables``."""
        count = self.bound.sum()
        rotation, triangle = np.linalg.qr(self.terms.exposures[:, self.bound].mT, "complete")
        diagonal = np.abs(np.diagonal(triangle, axis1=1, axis2=2))
        if diagonal.shape[1] < count or not diagonal.all():
            raise InputError("These series are made of the same factors, so one fixes another.")
        solved = np.linalg.solve(triangle[:, :count].mT, self.lower[:, self.bound, None])
        self.origin = rotation[..., :count] @ solved
        self.basis = rotation[..., count:]
        self.log_volume = np.log(diagonal).sum(axis=1)

    def _targets(self) -> tuple[Floats, Floats]:
        """A return to aim at for each series, and its precision. A range stands in by its edge."""
        terms = self.terms
        deviation = np.linalg.norm(terms.exposures, axis=2)
        width = np.where(self.ranged, self.upper - self.lower, 0)
        scale = np.where(terms.exact, np.minimum(0.3 * deviation, width / 2), terms.residual_scale)
        room = np.minimum(scale, width / 2)
        targets = np.clip(0, self.lower + room, self.upper - room)
        idle = ~self.seen | self.bound | ((targets == 0) & (width > deviation))
        return np.where(idle, 0, targets), 1 / np.where(idle, np.inf, scale)

    def _climb(self) -> None:
        """Find the peak from the Gaussian solution, and take its curvature for the `scale`."""
        terms = self.terms
        count = terms.factors
        targets, precision = self._targets()
        free = np.zeros((terms.size, self.dimension - 1, 1))
        score = np.zeros((terms.size, 1))
        units = np.tile(np.eye(count), (terms.size, 1, 1))
        for step in range(_CLIMBS):
            factors = self.origin + self.basis @ free
            inverse = precision / terms.roots(score)
            misses = inverse * (targets - (terms.exposures @ factors)[..., 0])
            z = np.hstack([factors[..., 0], misses])
            slopes = np.hstack([units, -inverse[..., None] * terms.exposures]) @ self.basis
            pull = z
            stiffness = np.ones(z.shape)
            if step:
                pull = np.column_stack([_pull(terms.errors[k], own) for k, own in enumerate(z.T)])
                stiffness = _stiffness(pull, z)
            curvature = slopes.mT @ (stiffness[..., None] * slopes)
            free -= np.linalg.solve(curvature, slopes.mT @ pull[..., None])

            noisy = (precision > 0) & ~terms.exact
            strain = (pull[:, count:] * misses * noisy).sum(axis=1)
            rise = terms.shock / 2 * (strain - (noisy & ~self.ranged).sum(axis=1)) - score[:, 0]
            bend = 1 + 0.4 * terms.shock**2 * np.abs(strain)
            score[:, 0] += np.clip(rise / bend, -2, 2)
        self.centre = np.hstack([free, score[..., None]])
        self.scale = np.zeros((terms.size, self.dimension, self.dimension))
        self.scale[:, :-1, :-1] = 1.2 * np.linalg.cholesky(np.linalg.inv(curvature))
        self.scale[:, -1, -1] = bend**-0.5

    def _log_likelihood(self, i: int, common: Floats, roots: Floats) -> Floats:
        """The log density of a series' value, or the log probability of its range."""
        terms = self.terms
        low = self.lower[:, i, None] - common
        high = self.upper[:, i, None] - common
        if terms.exact[i]:
            return np.where((low <= 0) & (high >= 0), 0, -np.inf)
        scale = terms.residual_scale[:, i, None] * roots
        if self.ranged[i]:
            chance = terms.errors.chance(terms.factors + i, low / scale, high / scale)
            return np.log(np.maximum(chance, _LEAST_CHANCE))
        log_density = terms.errors[terms.factors + i].logpdf((low / scale).T).T - np.log(scale)
        return np.where(self.seen[:, i, None], log_density, 0)

    def _weighed(self, standard: Floats, log_density: Floats) -> tuple[Floats, Points]:
        terms = self.terms
        variables = self.centre + self.scale @ standard
        factors = self.origin + self.basis @ variables[:, :-1]
        roots = terms.roots(variables[:, -1])
        stretch = np.linalg.slogdet(self.scale)[1] - self.log_volume - np.log(2 * np.pi) / 2
        log_weights = stretch[:, None] - log_density - variables[:, -1] ** 2 / 2
        for k in range(terms.factors):
            log_weights += terms.errors[k].logpdf(factors[:, k].T).T
        common = terms.exposures @ factors
        for i in np.flatnonzero(~self.bound).tolist():
            log_weights += self._log_likelihood(i, common[:, i], roots)
        return variables, Points(factors, roots, log_weights)

    def _simulate(self, uniforms: Iterator[Floats]) -> tuple[Floats, Points]:
        return self._weighed(*_spread(np.stack([next(uniforms) for _ in range(self.terms.size)])))

    def adapt(self, uniforms: Iterator[Floats]) -> None:
        """Move the proposal from the peak to the weighted points' own mean and covariance."""
        for _ in range(_ROUNDS):
            variables, points = self._simulate(uniforms)
            weights = softmax(np.maximum(points.log_weights, -1e300), axis=1)[:, None]
            worth = 1 / (weights @ weights.mT)
            trust = worth / (worth + 4 * self.dimension)  # a few points must not set the scale
            self.centre += np.sqrt(trust) * (variables @ weights.mT - self.centre)
            offsets = variables - self.centre
            spread = trust * (weights * offsets) @ offsets.mT
            self.scale = np.linalg.cholesky(spread + (1 - trust) * self.scale @ self.scale.mT)

    def points(self, uniforms: Iterator[Floats]) -> Points:
        """Weighted points, from an array of uniforms by variable and point for each draw."""
        return self._simulate(uniforms)[1]

    def log_density(self) -> Floats:
        """The log density of the values, by a fixed rule."""
        return self._weighed(*_rule(self.dimension))[1].log_evidence()


def conditioned(
    terms: Terms, lower: Floats, upper: Floats, rng: np.random.Generator, count: int
) -> Iterator[tuple[Integers, Points]]:
    """A few draws at a time, with so many weighted points each, given limits on every series."""
    streams = None
    for rows, part in terms.chunks(4 * count):
        hidden = Hidden(part, lower[rows], upper[rows])
        streams = streams or [
            even_uniforms(rng, hidden.dimension, n) for n in (_PILOT_POINTS, count)
        ]
        hidden.adapt(streams[0])
        yield rows, hidden.points(streams[1])


def log_densities(terms: Terms, x: Floats) -> Floats:
    """The log density of a row of returns under each draw. A NaN is integrated out."""
    out = np.empty(terms.size)
    # Without its value, a series that has no residual leaves more factors to integrate over.
    patterns, kinds = np.unique(np.isnan(x[:, terms.exact]), axis=0, return_inverse=True)
    for kind in range(len(patterns)):
        alike = np.flatnonzero(kinds.ravel() == kind)
        seen = np.flatnonzero(~np.isnan(x[alike]).all(axis=0))
        some = terms.select(seen.tolist())
        some = some if len(alike) == terms.size else some.take(alike)
        points = len(_rule(max(some.factors - int(some.exact.sum()), 0) + 1)[1])
        for rows, part in some.chunks(points):
            values = x[alike[rows]][:, seen]
            out[alike[rows]] = Hidden(part, values, values).log_density()
    return out
