"""Conditioning a copula: in normal scores, which the margins then turn into returns."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from ...data.errors import InputError
from ...models.arrays import Floats, Integers
from ...models.copula.archimedean import Archimedean
from ...models.copula.elliptical import EllipticalCopula
from ...models.copula.law import CopulaLaw
from ...models.copula.scores import NODES, mapped, score, tabulate
from ...models.copula.student_quantile import t_quantile
from .base import Conditioning, Given, choose, condition, equally_likely, even_uniforms
from .box import Box
from .generic import by_density
from .normal_mixtures import NormalGivenW, Within

# The log probability of the ranges by draw, and what simulates one draw's scores and log weights.
_Route: TypeAlias = tuple[Floats, Callable[[int, Floats], tuple[Floats, Floats]]]

_FARTHEST = 7.0  # the score beyond which the copulas' tables cannot follow a scenario
# A Fibonacci lattice over the two normals that make a frailty, out to 8 standard deviations.
_COUNT, _STEP = 17_711, 10_946
_NORMALS = 16 * ((np.outer([1, _STEP], np.arange(_COUNT)) % _COUNT + 0.5) / _COUNT - 0.5)
_LOG_MASS = -0.5 * (_NORMALS**2).sum(axis=0)


def _elliptical(
    copula: EllipticalCopula, box: Box, ends: Floats, rng: np.random.Generator
) -> _Route:
    nu, zero, mixing = copula.nu, np.zeros(ends.shape[1:]), None
    if nu is not None:
        mixing, finite = np.column_stack([-nu / 2, nu, 0 * nu]), np.isfinite(ends)
        ends = np.where(finite, t_quantile(np.where(finite, ends, 1), nu[:, None]), ends)
    latent = NormalGivenW(zero, zero, copula.correlation, mixing)
    within = Within(latent.at(box.pinned, ends[0][:, box.pinned]), *ends[:, :, box.free])

    def simulate(draw: int, uniforms: Floats) -> tuple[Floats, Floats]:
        x, log_weights = within.simulate(draw, uniforms)
        if nu is not None:
            x = mapped(np.arcsinh(t_quantile(NODES, nu[draw])), NODES, np.arcsinh(x))
        return x, log_weights

    return within.log_chance(rng), simulate


class _Frailty:
    """One draw of an Archimedean copula, whose series are independent given a frailty V.

    Each has the rank generator(t), where t is exponential with the rate V.
    """

    def __init__(self, copula: Archimedean, box: Box, ends: Floats) -> None:
        self.box, self.turn = box, np.full(copula.dimension, -1.0 if copula.survival else 1.0)
        if copula.theta[0] < 0:  # Frank's, of a pair: that of -theta, with one series turned
            copula, self.turn[1] = replace(copula, theta=-copula.theta), -self.turn[1]
        log_v = copula.log_frailty(0, _NORMALS)
        order = np.argsort(log_v)  # so that even uniforms give even frailties
        self.copula, self.log_v, self.log_mass = copula, log_v[order], _LOG_MASS[order]
        with np.errstate(divide="ignore"):
            log_t = np.sort(copula._log_inverse(-log_ndtr(self.turn * ends)), axis=0)
            self.log_start = log_t[0]
            self.log_width = log_t[1] + np.log(-np.expm1(log_t[0] - log_t[1]))
        for i in box.pinned:
            self.log_mass += self.log_v - self._times_v(self.log_start[i], self.log_v)
        self.log_mass -= logsumexp(self.log_mass)
        for i in box.ranged:
            self.log_mass += np.log(self._inside(i, self.log_v))
            self.log_mass -= self._times_v(self.log_start[i], self.log_v)

    @staticmethod
    def _times_v(log_t: float, log_v: Floats) -> Floats:
        return np.exp(np.minimum(log_t + log_v, 600))

    def _inside(self, series: int, log_v: Floats) -> Floats:
        """The probability that t is short of its upper limit, given that it is past the lower."""
        return np.maximum(-np.expm1(-self._times_v(self.log_width[series], log_v)), 1e-290)

    def scores(self, uniforms: Floats) -> Floats:
        """The free series' scores, by series and path."""
        log_v, rows = self.log_v[choose(self.log_mass, uniforms[0])], []
        for i, own in zip(self.box.free, uniforms[1:], strict=True):
            ranged = i in self.box.ranged
            log_t = np.log(-np.log1p(-own * (self._inside(i, log_v) if ranged else 1))) - log_v
            log_t = np.logaddexp(self.log_start[i], log_t) if ranged else log_t
            rows.append(self.turn[i] * ndtri_exp(-np.clip(self.copula._depth(log_t), 1e-300, 600)))
        return np.array(rows)


def _archimedean(copula: Archimedean, box: Box, ends: Floats) -> _Route:
    def frailty(draw: int) -> _Frailty:
        return _Frailty(copula.take(np.array([draw])), box, ends[:, draw])

    def simulate(draw: int, uniforms: Floats) -> tuple[Floats, Floats]:
        return frailty(draw).scores(uniforms), np.zeros(uniforms.shape[1])

    if not len(box.ranged):
        return np.zeros(copula.size), simulate
    return np.array([logsumexp(frailty(d).log_mass) for d in range(copula.size)]), simulate


def _score_limits(law: CopulaLaw, box: Box) -> Floats:
    """The limits as scores, by end, draw and series."""
    ends = np.empty((2, law.size, law.dimension))
    for i, margin in enumerate(law.margins):
        for k, end in enumerate((box.lower[i], box.upper[i])):
            ends[k, :, i] = score(margin, end) if np.isfinite(end) else end
    if np.median(np.maximum(ends[0], -ends[1]), axis=0).max() > _FARTHEST:
        raise InputError(
            "The scenario is too far in a series' tail for a copula: its probability is below "
            "1e-12. Check its units, choose a milder one, or use errors with heavier tails."
        )
    return ends


@condition.register
def _(law: CopulaLaw, box: Box, rng: np.random.Generator) -> Conditioning:
    if isinstance(law.copula, EllipticalCopula):
        log_chance, scores = _elliptical(law.copula, box, _score_limits(law, box), rng)
    elif isinstance(law.copula, Archimedean):
        log_chance, scores = _archimedean(law.copula, box, _score_limits(law, box))
    else:
        return by_density(law, box, rng)

    def given(draws: Integers, count: int) -> Given:
        distinct = np.unique(draws)
        tables = [tabulate(law.margins[i].take(distinct)) for i in box.free]
        points = even_uniforms(rng, 1 + len(tables), count)

        def simulate(draw: int) -> tuple[Floats, Floats]:
            (values, log_weights), row = scores(draw, next(points)), distinct.searchsorted(draw)
            returns = [mapped(x[row], y[row], z) for (x, y), z in zip(tables, values, strict=True)]
            return np.array(returns), log_weights

        return equally_likely(draws, count, box.select(box.free), simulate)

    return Conditioning(law.logpdf(box.point) + log_chance, given)
