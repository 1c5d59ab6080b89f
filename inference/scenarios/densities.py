"""A joint law's density at many points, which may differ from draw to draw."""

from dataclasses import replace
from functools import singledispatch

import numpy as np
from scipy.special import logsumexp, ndtri

from ...models.arrays import Floats, Integers
from ...models.copula.law import CopulaLaw
from ...models.copula.mgarch.law import MgarchLaw
from ...models.copula.mgarch.shocks import matrix_power
from ...models.predictive.base import JointLaw
from ...models.predictive.elliptical import Elliptical
from ...models.predictive.joint_mixture import JointMixture
from ...models.predictive.nig import JointNig

_NUMBERS_AT_ONCE = 4_000_000


@singledispatch
def _at(law: JointLaw, x: Floats) -> Floats:
    if x.shape[1] == 1:
        return np.array([law.logpdf(point) for point in x[:, 0]])
    each = (law.take(np.array([draw])) for draw in range(law.size))
    return np.hstack([_at(own, x[:, [draw]]) for draw, own in enumerate(each)])


def log_densities(law: JointLaw, x: Floats) -> Floats:
    """The log density by point and draw, at returns by point, draw (or one for all) and series."""
    step = max(1, _NUMBERS_AT_ONCE // (law.size * law.dimension**2))
    values = np.concatenate([_at(law, x[first : first + step]) for first in range(0, len(x), step)])
    return np.where(np.isnan(values), -np.inf, values)


def _tiled(law: JointLaw, x: Floats) -> Integers:
    return np.tile(np.arange(law.size), len(x))


@_at.register
def _(law: Elliptical | JointNig, x: Floats) -> Floats:
    location = (law.location - x).reshape(-1, law.dimension)
    moved = replace(law.take(_tiled(law, x)), location=location)
    return moved.logpdf(np.zeros(law.dimension)).reshape(len(x), -1)


@_at.register
def _(law: JointMixture, x: Floats) -> Floats:
    each = np.stack([_at(component, x) for component in law.components], axis=-1)
    return logsumexp(each, axis=-1, b=law.weights)


@_at.register
def _(law: CopulaLaw, x: Floats) -> Floats:
    ranks = np.array([margin.cdf(x[..., i]).ravel() for i, margin in enumerate(law.margins)])
    joined = law.copula.take(_tiled(law, x)).logpdf(ndtri(np.clip(ranks, 1e-100, 1 - 1e-16)))
    own = sum(margin.logpdf(x[..., i]) for i, margin in enumerate(law.margins))
    return joined.reshape(len(x), -1) + own


@_at.register
def _(law: MgarchLaw, x: Floats) -> Floats:
    """As its `logpdf`, with the matrices' roots taken once for all the points."""
    series = law.series
    r, v = (matrix[:, series][:, :, series] for matrix in (law.matrix, law.shocks.covariance))
    unmixing = matrix_power(v, 0.5) @ matrix_power(r, -0.5) / law.scale[:, None, series]
    shocks = np.einsum("dij,pdj->pdi", unmixing, x - law.mean())
    return np.linalg.slogdet(unmixing)[1] + _at(law.shocks.law.select(series.tolist()), shocks)
