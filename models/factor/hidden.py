"""The factors and the common shock, given the returns of some series or limits on them.

Given the factors and the shock the series are independent. So a density, a scenario and a rare
event are each an integral over those few variables, however many series there are. It is taken by
importance sampling, from a heavy-tailed law that is centred on the integrand's peak.

Under heavy tails a large move is most often the work of one term: the series' own news, or a crash
of one factor. Each explanation is a peak, so a scenario's proposal is a mixture of several.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logit, logsumexp, softmax

from ...data.errors import InputError
from ..arrays import Floats, Integers
from ..errors.laws import Errors
from ..predictive.paths import even_uniforms
from .terms import Terms

_STARTS = 4
_SOFT = 0.01  # the least stiffness of a term
_WIDER = 1.15  # the proposal against the curvature, which reweighted least squares overstates
_CLIMBS = 7
_DIFFERENCE = 1e-3
_MANY_SERIES = 100
_ROUNDS = 2
_LEVELLED = 24
_STRETCH = 1.35  # a little more than the inverse of the mean distance of `_spread` from zero
_PILOT_POINTS = 512
_LEAST_CHANCE = 1e-300


class Points(NamedTuple):
    """Weighted points of the factors and the common shock.

    `factors` holds the factors' errors by draw, factor and point. `roots`, the square root of the
    shock, and `log_weights` are by draw and point. The mean of the weights is the density of the
    values times the probability of the ranges.
    """

    factors: Floats
    roots: Floats
    log_weights: Floats

    def log_evidence(self) -> Floats:
        """The log of the mean weight, by draw."""
        return logsumexp(self.log_weights, axis=1) - np.log(self.log_weights.shape[1])


def levelled(log_weights: Floats, count: int) -> Floats:
    """Cut the largest few weights of each draw to the same size, so that no one point decides."""
    log_weights = np.maximum(log_weights, -1e300)
    return np.minimum(log_weights, np.partition(log_weights, -count, axis=1)[:, -count, None])


def _spread(uniforms: Floats) -> Floats:
    """Points of a law like the standard normal, but with power tails."""
    return 2 * np.sinh(logit(uniforms) / 4)


def _log_spread(x: Floats) -> Floats:
    """The log density of `_spread`, of points whose variables are on the last axis but one."""
    root = np.sqrt(1 + x**2 / 4)
    odds = np.square(np.square(root + np.abs(x) / 2))
    return np.log(2 * odds / ((1 + odds) ** 2 * root)).sum(axis=-2)


@cache
def _rule(dimension: int, many_series: bool) -> tuple[Floats, Floats]:
    """Fixed points and their log density. In one dimension they are a trapezoid rule."""
    if dimension == 1:
        nodes = np.linspace(-8, 8, 21)
        return nodes[None], np.full(len(nodes), -np.log(len(nodes) * (nodes[1] - nodes[0])))
    count = 128 if dimension <= 3 else 256 if dimension <= 8 else 1024
    if many_series:  # the peak is then nearly normal, and each point is dear
        count = 64
    points = _spread(next(even_uniforms(np.random.default_rng(0), dimension, count)))
    # Every day would share the points' error, so they are scaled to integrate a normal law exactly.
    normal = -((_WIDER * points) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) / _WIDER)).sum(axis=0)
    log_density = _log_spread(points)
    return points, log_density + logsumexp(normal - log_density) - np.log(count)


def _pull(errors: Errors, z: Floats) -> Floats:
    """Minus the slope of the log density."""
    below, above = errors.logpdf(z + np.array([[-_DIFFERENCE], [_DIFFERENCE]]))
    return (below - above) / (2 * _DIFFERENCE)


def _stiffness(pull: Floats, z: Floats) -> Floats:
    """The weight of an error in iteratively reweighted least squares."""
    far = np.abs(z) > 0.5
    return np.where(far, np.clip(pull / np.where(far, z, 1), _SOFT, 4), 1.5)


class Hidden:
    """The law of the factors and the shock, given limits by draw and series.

    Equal limits give a value. Every series must have a value or a range, except that one with a
    residual may be NaN under some draws. A value of a series without one is a linear constraint on
    the factors. The variables are the directions that those leave free, and the shock's score.

    `starts` says by draw what the search for a peak first blames: 0 every term, 1 the residuals,
    2 the factor that the Gaussian solution moves most, and 3 the next one.
    """

    def __init__(self, terms: Terms, lower: Floats, upper: Floats, starts: Integers) -> None:
        self.starts = starts[:, None]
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

    def _targets(self) -> tuple[Floats, Floats, Floats]:
        """A return to aim at for each series, its precision, and the slack within its range."""
        terms = self.terms
        deviation = np.linalg.norm(terms.exposures, axis=2)
        width = np.where(self.ranged, self.upper - self.lower, 0)
        edge = np.clip(0, self.lower, self.upper)
        slack = np.minimum(0.3 * deviation + 0.1 * np.abs(edge), width / 2)
        targets = np.clip(0, self.lower + slack, self.upper - slack)
        scale = np.where(terms.exact, slack / 10, terms.residual_scale)
        idle = ~self.seen | self.bound | ((edge == 0) & (width > deviation))
        precision = 1 / np.where(idle, np.inf, scale)
        return np.where(idle, 0, targets), precision, np.where(idle, 0, slack)

    def _climb(self) -> None:
        """Find the peak from the Gaussian solution, and take its curvature for the `scale`."""
        terms = self.terms
        count = terms.factors
        targets, precision, slack = self._targets()
        noisy = (precision > 0) & ~terms.exact
        robust = np.flatnonzero(np.append(np.ones(count, bool), ~terms.exact)).tolist()
        free = np.zeros((terms.size, self.dimension - 1, 1))
        score = np.zeros((terms.size, 1))
        units = np.tile(np.eye(count), (terms.size, 1, 1))
        for step in range(_CLIMBS):
            factors = self.origin + self.basis @ free
            inverse = precision / terms.roots(score)
            misses = inverse * (targets - (terms.exposures @ factors)[..., 0])
            z = np.hstack([factors[..., 0], misses])
            slopes = np.hstack([units, -inverse[..., None] * terms.exposures]) @ self.basis
            pull = z.copy()
            stiffness = np.ones(z.shape)
            if step == 1:
                ranks = (-np.abs(z[:, :count])).argsort(axis=1).argsort(axis=1)
                stiffness[np.hstack([ranks == self.starts - 2, noisy & (self.starts == 1)])] = _SOFT
                pull *= stiffness
            for k in robust if step > 1 else ():
                pull[:, k] = _pull(terms.errors[k], z[:, k])
                stiffness[:, k] = _stiffness(pull[:, k], z[:, k])
            curvature = slopes.mT @ (stiffness[..., None] * slopes)
            free -= np.linalg.solve(curvature, slopes.mT @ pull[..., None])

            strain = (pull[:, count:] * misses * noisy).sum(axis=1)
            rise = terms.shock / 2 * (strain - (noisy & ~self.ranged).sum(axis=1)) - score[:, 0]
            bend = 1 + 0.4 * terms.shock**2 * np.abs(strain)
            score[:, 0] += np.clip(rise / bend, -2, 2) if step > 1 else 0

        stiffness[:, count:] /= 1 + stiffness[:, count:] * (slack * inverse) ** 2
        curvature = slopes.mT @ (stiffness[..., None] * slopes)
        self.centre = np.hstack([free, score[..., None]])
        self.scale = np.zeros((terms.size, self.dimension, self.dimension))
        # With this root the later, lesser factors keep their own axes, and so their heavy tails.
        self.scale[:, :-1, :-1] = _WIDER * np.linalg.inv(np.linalg.cholesky(curvature)).mT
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

    def _at(self, variables: Floats, log_proposal: Floats) -> Points:
        terms = self.terms
        factors = self.origin + self.basis @ variables[:, :-1]
        roots = terms.roots(variables[:, -1])
        log_weights = -(variables[:, -1] ** 2 + np.log(2 * np.pi)) / 2
        log_weights -= log_proposal + self.log_volume[:, None]
        for k in range(terms.factors):
            log_weights += terms.errors[k].logpdf(factors[:, k].T).T
        common = terms.exposures @ factors
        for i in np.flatnonzero(~self.bound).tolist():
            log_weights += self._log_likelihood(i, common[:, i], roots)
        return Points(factors, roots, log_weights)

    def _weighed(self, standard: Floats, log_density: Floats) -> Points:
        log_proposal = log_density - np.linalg.slogdet(self.scale)[1][:, None]
        return self._at(self.centre + self.scale @ standard, log_proposal)

    def _standard(self, uniforms: Iterator[Floats]) -> Floats:
        return _spread(np.stack([next(uniforms) for _ in range(self.terms.size)]))

    def adapt(self, uniforms: Iterator[Floats]) -> None:
        """Move and stretch the proposal along its axes, to fit the weighted points."""
        for _ in range(_ROUNDS):
            standard = self._standard(uniforms)
            log_weights = self._weighed(standard, _log_spread(standard)).log_weights
            weights = softmax(levelled(log_weights, _LEVELLED), axis=1)[..., None]
            middle = standard @ weights
            self.centre += self.scale @ middle
            self.scale *= _STRETCH * (np.abs(standard - middle) @ weights).mT

    def mixed(self, uniforms: Iterator[Floats]) -> Points:
        """Weighted points, where each `_STARTS` draws in turn are one draw with several peaks."""
        variables = self.centre + self.scale @ self._standard(uniforms)
        rows = np.arange(self.terms.size)
        each = []
        for start in range(_STARTS):
            peaks = rows - rows % _STARTS + start
            standard = np.linalg.inv(self.scale[peaks]) @ (variables - self.centre[peaks])
            each.append(_log_spread(standard) - np.linalg.slogdet(self.scale[peaks])[1][:, None])
        points = self._at(variables, np.logaddexp.reduce(each) - np.log(_STARTS))
        joined = (np.concatenate([x[k::_STARTS] for k in range(_STARTS)], -1) for x in points)
        return Points(*joined)

    def log_density(self) -> Floats:
        """The log density of the values, by a fixed rule."""
        return self._weighed(
            *_rule(self.dimension, self.terms.dimension >= _MANY_SERIES)
        ).log_evidence()


def conditioned(
    terms: Terms, ends: Floats, rng: np.random.Generator, count: int
) -> Iterator[tuple[Integers, Points]]:
    """A few draws at a time, with so many weighted points each, given limits on every series.

    `ends` holds the lowest and the highest returns, by draw and series.
    """
    lower, upper = ends
    streams = None
    counts = _PILOT_POINTS, -(-count // _STARTS)
    for rows, part in terms.chunks(4 * count):
        own, starts = np.divmod(np.arange(_STARTS * len(rows)), _STARTS)
        hidden = Hidden(part.take(own), lower[rows[own]], upper[rows[own]], starts)
        streams = streams or [even_uniforms(rng, hidden.dimension, n) for n in counts]
        hidden.adapt(streams[0])
        yield rows, hidden.mixed(streams[1])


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
        dimension = max(some.factors - int(some.exact.sum()), 0) + 1
        points = len(_rule(dimension, len(seen) >= _MANY_SERIES)[1])
        for rows, part in some.chunks(points):
            values = x[alike[rows]][:, seen]
            out[alike[rows]] = Hidden(part, values, values, np.zeros_like(rows)).log_density()
    return np.where(np.isnan(x).all(axis=1), 0, out)
