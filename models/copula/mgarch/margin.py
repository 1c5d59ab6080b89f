"""The law of one return of a copula-MGARCH, which is a weighted sum of dependent shocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ...arrays import Floats, Integers
from ...predictive.base import Law, Paths, Values
from .shocks import FAR_SCORES

_STEP = 0.125
SCORES = np.arange(-FAR_SCORES[-1], FAR_SCORES[-1] + _STEP, _STEP)
_FEWEST_BEYOND = 10  # paths, for a quantile to be read from them
_EDGES = np.concatenate([[-np.inf], SCORES[1:-1], [np.inf]])  # the outer pieces have no end


def _normal(score: Floats) -> Floats:
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)


def tabulate(paths: Paths, far: Floats) -> Floats:
    """The quantiles at `SCORES`, by row of `paths`.

    Where the paths run out, the tails go on in proportion to `far`: by row and tail, the quantiles
    of the series' own shock.
    """
    count = paths.shape[1]
    inside = np.flatnonzero(count * ndtr(-np.abs(SCORES)) >= _FEWEST_BEYOND)
    place = count * ndtr(SCORES[inside]) - 0.5
    ordered = np.sort(paths, axis=1)
    below = place.astype(int)
    table = np.empty((len(paths), len(SCORES)))
    table[:, inside] = ordered[:, below] + (place - below) * (
        ordered[:, below + 1] - ordered[:, below]
    )
    outer = SCORES[inside[-1] :]
    for row, tails in zip(table, far, strict=True):
        for side, tail in zip((row[::-1], row), tails, strict=True):
            shape = np.interp(outer, FAR_SCORES, tail)
            side[inside[-1] :] = side[inside[-1]] * shape / shape[0]
    return table


@dataclass(frozen=True, eq=False)
class MgarchMargin(Law):
    """``location + scale * z``, where z is piecewise linear in its normal score.

    Unlike a set of paths it has a density and no last point. `tables` gives z at `SCORES`, and is
    called only when that is needed. Draw d takes the row ``rows[d]``.
    """

    location: Floats
    scale: Floats
    tables: Callable[[], Floats]
    rows: Integers

    @property
    def size(self) -> int:
        return len(self.scale)

    def take(self, draws: Integers) -> "MgarchMargin":
        location = self.location[draws]
        scale = self.scale[draws]
        return replace(self, location=location, scale=scale, rows=self.rows[draws])

    @cached_property
    def _table(self) -> Floats:
        return self.tables()

    def _line(self, piece: Integers) -> tuple[Floats, Floats]:
        """The intercept and the slope of z in the score, on each draw's piece."""
        start = self._table[self.rows, piece]
        end = self._table[self.rows, piece + 1]
        slope = (end - start) / _STEP
        return start - slope * SCORES[piece], slope

    def _locate(self, x: Values) -> tuple[Integers, Floats]:
        """The piece on which a return lies, and its score."""
        z = (x - self.location) / self.scale
        piece = (z[..., None] >= self._table[self.rows, 1:-1]).sum(axis=-1)
        intercept, slope = self._line(piece)
        return piece, (z - intercept) / slope

    def logpdf(self, x: Values) -> Floats:
        piece, score = self._locate(x)
        return -(score**2) / 2 - np.log(np.sqrt(2 * np.pi) * self._line(piece)[1] * self.scale)

    def cdf(self, x: Values) -> Floats:
        return ndtr(self._locate(x)[1])

    def quantile(self, p: Values) -> Floats:
        score = ndtri(p) + np.zeros(self.size)
        intercept, slope = self._line(np.searchsorted(SCORES[1:-1], score))
        return self.location + self.scale * (intercept + slope * score)

    def partial_mean(self, x: Values) -> Floats:
        slopes = np.diff(self._table) / _STEP
        intercepts = self._table[:, :-1] - slopes * SCORES[:-1]
        parts = intercepts * np.diff(ndtr(_EDGES)) - slopes * np.diff(_normal(_EDGES))
        piece, score = self._locate(x)
        intercept, slope = self._line(piece)
        whole = (np.cumsum(parts, axis=1) - parts)[self.rows, piece]
        whole += intercept * (ndtr(score) - ndtr(_EDGES[piece]))
        whole -= slope * (_normal(score) - _normal(_EDGES[piece]))
        return self.location * ndtr(score) + self.scale * whole

    def mean(self) -> Floats:
        return self.location

    def variance(self) -> Floats:
        return self.scale**2
