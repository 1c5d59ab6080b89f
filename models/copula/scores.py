"""Normal scores: a probability u is carried as the z with Φ(z) = u.

A score keeps its precision in both tails, and the survival form of a copula is a change of sign.
"""

import numpy as np
from scipy.special import logsumexp, ndtri, ndtri_exp

from ..arrays import Floats
from ..errors.scores import MAX_SCORE
from ..predictive.base import Law
from .monotone import map_points

# The scores at which a quantile function is tabulated for simulation.
NODES = np.linspace(-8, 8, 65)
# The returns at which a margin is tabulated, in standard deviations: out to 2000 of them.
_REACH = np.linspace(-1, 1, 81)
_DEVIATIONS = np.sinh(6 * _REACH + 3 * _REACH**5) / 2
# Beyond this, 1 - cdf has lost half its digits. Then a double-exponential rule on (0, inf) is used.
_FAR_UPPER_TAIL = 1e-8
_TAU = np.arange(-3.5, 3.55, 0.1)
_STEPS = np.exp(np.pi / 2 * np.sinh(_TAU))
_LOG_WEIGHTS = np.log(0.1 * np.pi / 2 * np.cosh(_TAU) * _STEPS)


def mapped(x: Floats, y: Floats, points: Floats) -> Floats:
    """Interpolate the monotone function through the nodes (x, y), with x rising, at many points."""
    values = np.array(points, dtype=float, order="C")
    map_points(np.ascontiguousarray(x), np.ascontiguousarray(y), values.reshape(-1))
    return values


def score(law: Law, x: float, place: float = 0.5) -> Floats:
    """The score of a return under each draw. `place` is where it lies within an atom at zero."""
    if np.isnan(x):
        return np.full(law.size, np.nan)
    u = law.cdf(x)
    if x == 0:
        u = place * u + (1 - place) * law.cdf(-1e-100)
    scores = ndtri(np.minimum(u, 1))
    if len(far := np.flatnonzero(u > 1 - _FAR_UPPER_TAIL)):
        law = law.take(far)
        step = 0.01 * (x - law.mean())
        unit = step / np.maximum(law.logpdf(x) - law.logpdf(x + step), 0.01)  # of the tail's decay
        densities = law.logpdf(x + _STEPS[:, None] * unit) + _LOG_WEIGHTS[:, None]
        scores[far] = -ndtri_exp(logsumexp(densities, axis=0) + np.log(unit))
    return np.clip(scores, -MAX_SCORE, MAX_SCORE)


def tabulate(law: Law) -> tuple[Floats, Floats]:
    """Scores and the returns that have them, by draw and node: the quantile function, for `mapped`.

    It comes from the distribution function, which every law has at a fraction of the cost.
    """
    returns = law.mean() + np.sqrt(law.variance()) * _DEVIATIONS[:, None]
    return ndtri(law.cdf(returns)).T.copy(), returns.T.copy()
