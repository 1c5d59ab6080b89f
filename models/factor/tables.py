"""The error laws of a factor model, with the tables that its measures look up."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_ndtr

from ..arrays import Floats, Integers
from ..errors.laws import ERROR_LAWS, Errors
from .fourier import CELLS, POINTS, Spectrum, locate, point_at, spectrum_of, width_at

MOST_TABLES = 2**17  # draws × error laws, whose tables of one kind take 100 to 250 MB
_FEWEST_KEPT = 128  # so that the factors' tables outlast a pass over the series
_GAUSS = (np.arange(CELLS)[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12)).ravel()
_LEAST_LOG_DENSITY = -690.0
_SCORE_STEP = 0.1
_SCORES = _SCORE_STEP * np.arange(-70, 71)


class ErrorTables:
    """Standardised error laws by column, each under the same draws.

    A table is made when it is first needed. `take` and `select` share the tables, so the laws of
    all a fit's days should come from one of these.
    """

    def __init__(self, errors: Sequence[Errors], draws: int) -> None:
        self._errors = errors
        self._draws = draws
        self._tables: dict[tuple[str, int], NDArray[Any]] = {}
        self._rows: Integers | None = None
        self._columns = list(range(len(errors)))
        self._taken: dict[int, Errors] = {}

    @property
    def rows(self) -> Integers:
        """The row of each draw in the tables."""
        return np.arange(self._draws) if self._rows is None else self._rows

    def __getitem__(self, column: int) -> Errors:
        column = self._columns[column]
        if self._rows is None:
            return self._errors[column]
        if column not in self._taken:
            self._taken[column] = self._errors[column].take(self._rows)
        return self._taken[column]

    def _on(self, rows: Integers) -> "ErrorTables":
        view = copy(self)
        view._rows = rows
        view._taken = {}
        return view

    def take(self, draws: Integers) -> "ErrorTables":
        """The laws under some draws. If tables of all would be too large, these get their own."""
        view = self._on(self.rows[draws])
        if len(draws) < self._draws and self._draws * len(self._errors) > MOST_TABLES:
            return ErrorTables([view[k] for k in range(len(self._columns))], len(draws))
        return view

    def select(self, columns: Sequence[int]) -> "ErrorTables":
        """Some of the laws, in this order."""
        view = copy(self)
        view._columns = [self._columns[column] for column in columns]
        return view

    def followed_by(self, others: Sequence["ErrorTables"]) -> "ErrorTables | None":
        """These draws and then those of the others. None unless they share their tables."""
        if any(o._tables is not self._tables or o._columns != self._columns for o in others):
            return None
        return self._on(np.concatenate([each.rows for each in (self, *others)]))

    def _table(self, make: Callable[[Errors, int], NDArray[Any]], column: int) -> NDArray[Any]:
        key = make.__name__, self._columns[column]
        table = self._tables.pop(key, None)
        if table is None:
            table = make(self._errors[key[1]], self._draws)
        self._tables[key] = table  # the last to be dropped
        for oldest in list(self._tables)[: -max(_FEWEST_KEPT, MOST_TABLES // self._draws)]:
            self._tables.pop(oldest, None)
        return table

    def spectrum(self, column: int) -> Spectrum:
        """The characteristic function, by draw."""
        return self._table(_spectra, column)[self.rows]

    def _interpolated(self, table: Floats, cell: Integers, along: Floats) -> Floats:
        flat = cell + table.shape[1] * self.rows[:, None]
        start = table.take(flat)
        return start + along * (table.take(flat + 1) - start)

    def cdf(self, column: int, z: Floats) -> Floats:
        """P(Z ≤ z) by draw and point. It is good to 0.5% of itself, and far faster than exact."""
        return expit(self._interpolated(self._table(_log_odds, column), *locate(z)))

    def chance(self, column: int, lower: Floats, upper: Floats) -> Floats:
        """P(lower < Z ≤ upper), by draw and point."""
        if np.isneginf(lower).all():
            return self.cdf(column, upper)
        table = self._table(_log_odds, column)
        low = self._interpolated(table, *locate(lower))
        high = self._interpolated(table, *locate(upper))
        return expit(high) * expit(-low) * -np.expm1(low - high)

    def between(self, column: int, lower: Floats, upper: Floats, shares: Floats) -> Floats:
        """The errors that have these shares of a range's probability below them."""
        table = self._table(_log_odds, column)
        low = self._interpolated(table, *locate(lower))
        high = self._interpolated(table, *locate(upper))
        below = (1 - shares) * expit(low) + shares * expit(high)
        above = (1 - shares) * expit(-low) + shares * expit(-high)
        return _inverted(table[self.rows], np.log(below / above))

    def at_scores(self, column: int, scores: Floats) -> Floats:
        """The errors that have these normal scores, by draw and point."""
        place = np.clip((scores - _SCORES[0]) / _SCORE_STEP, 0, len(_SCORES) - 1.001)
        cell = place.astype(np.int64)
        return self._interpolated(self._table(_quantiles, column), cell, place - cell)


def _densities(errors: Errors, draws: int, z: Floats) -> Floats:
    logs = np.broadcast_to(errors.logpdf(z[:, None]), (len(z), draws))
    return np.exp(np.maximum(logs.T, _LEAST_LOG_DENSITY, order="C"))


def _spectra(errors: Errors, draws: int) -> Spectrum:
    return spectrum_of(_densities(errors, draws, POINTS), ERROR_LAWS[errors.name].skewed)


def _log_odds(errors: Errors, draws: int) -> Floats:
    """The log odds of lying below each of `POINTS`. Each tail is summed from its own end."""
    heights = _densities(errors, draws, point_at(_GAUSS)) * width_at(_GAUSS)
    masses = np.pad(heights[:, ::2] + heights[:, 1::2], [(0, 0), (1, 1)], "edge")
    below = masses[:, :-1].cumsum(axis=1)
    above = masses[:, :0:-1].cumsum(axis=1)[:, ::-1]
    return np.log(below / above)


def _inverted(table: Floats, log_odds: Floats) -> Floats:
    places = np.arange(CELLS + 1)
    each = [np.interp(wanted, row, places) for wanted, row in zip(log_odds, table, strict=True)]
    return point_at(np.array(each))


def _quantiles(errors: Errors, draws: int) -> Floats:
    log_odds = np.tile(log_ndtr(_SCORES) - log_ndtr(-_SCORES), (draws, 1))
    return _inverted(_log_odds(errors, draws), log_odds)
