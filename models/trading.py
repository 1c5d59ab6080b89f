"""Halts and thin trading: which returns a model's density is to explain, and at what scale.

A model's kernels know gaps and nothing else of this. A stale zero, and a zero that belongs to an
atom, reach them as a gap; the return that ends a halt reaches them scaled to one period.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.validation import check_choice, format_date, refuse_equal_moves
from .arrays import Floats, Integers
from .standstills import Standstills, fitted_standstills
from .ticks import is_rounding

Zeros = Literal["auto", "keep"]
Reopening = Literal["auto", "span", "single"]
Halts = dict[str, list[tuple[Any, Any]]]
Flags = np.ndarray[Any, np.dtype[np.bool_]]

SHORTEST_HALT = 5  # periods: anything shorter may be a holiday
FEWEST_MOVES = 10  # returns other than zero, for there to be anything to model
_CHANCE_RUNS = 0.01  # a run is stale if fewer than this many as long are expected by chance
# Scattered zeros get an atom from this number and this share on.
_FEWEST_ZEROS = 10
_THIN_SHARE = 0.05
# They also get one where trading has dried up of late: from this share of so many last days.
_THIN_SHARE_LATELY = 0.25
_LATELY = 60
_EXCESS_LATELY = 3  # a quiet spell has up to so many times the zeros that its tick explains
# A t density collapses onto the zeros from a share of two thirds on, whatever their cause.
_MOST_ROUNDED = 0.6
_YEAR = 250
_MONTH = 20
_MEDIAN_SIZE = 0.741  # of a t(4) variable
_MOST_NAMED = 4


@dataclass(frozen=True)
class Rules:
    """The options `zeros` and `reopening` of `fit`."""

    zeros: Zeros = "auto"
    reopening: Reopening = "auto"
    finds_ticks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("zeros", self.zeros, ("auto", "keep"))
        check_choice("reopening", self.reopening, ("auto", "span", "single"))


class RulesWithoutTicks(Rules):
    """The rules of a checkpoint that began when the zeros of a coarse tick still got an atom."""

    finds_ticks = False


AT_FACE_VALUE = Rules("keep", "single")


def zero_runs(returns: Floats) -> list[Integers]:
    """The rows of each run of zeros. A gap does not end a run."""
    rows = np.flatnonzero(~np.isnan(returns))
    edges = np.diff(np.r_[0, returns[rows] == 0, 0])
    spans = zip(np.flatnonzero(edges == 1), np.flatnonzero(edges == -1), strict=True)
    return [rows[first:stop] for first, stop in spans]


def shortest_stale_run(returns: Floats, spell: int = _YEAR) -> int:
    """The length from which a run of zeros is too long for the series' other zeros.

    The shorter runs tell how likely a zero is to be followed by another: as often as it was, or as
    zeros were common in the thinnest `spell` of days, since ticks and liquidity change. The length
    grows from below, so that several halts cannot excuse one another.
    """
    zero = returns[~np.isnan(returns)] == 0
    limit = SHORTEST_HALT
    lengths = np.array([len(run) for run in zero_runs(returns)], dtype=int)
    own_length = np.zeros(len(zero), int)
    own_length[zero] = np.repeat(lengths, lengths)
    while len(short := lengths[lengths < limit]):
        zeros = short.sum()
        counts = np.r_[0, zero[own_length < limit].cumsum()]
        days = min(spell, len(counts) - 1)
        thinnest = (counts[days:] - counts[:-days]).max() / (days + 1)
        again = max(thinnest, (zeros - len(short)) / (zeros + _FEWEST_ZEROS))
        needed = 1 + int(np.ceil(np.log(_CHANCE_RUNS / len(short)) / np.log(again)))
        if needed <= limit:
            break
        limit = needed
    return limit


def _traded(returns: Floats, stale_from: int) -> Floats:
    """The returns without their gaps and stale runs."""
    kept = ~np.isnan(returns)
    for run in zero_runs(returns):
        kept[run] = len(run) < stale_from
    return returns[kept]


def _judged(returns: Floats, rules: Rules) -> tuple[int, bool]:
    """The length of a series' shortest stale run, and whether its other zeros need an atom."""
    if rules.zeros == "keep":
        return 0, False
    limit = shortest_stale_run(returns)
    rounded = rules.finds_ticks and is_rounding(_traded(returns, limit))
    if rounded:  # its zeros come and go with the volatility, which changes faster than liquidity
        limit = max(limit, shortest_stale_run(returns, _MONTH))
    traded = _traded(returns, limit)
    harmless = rounded and np.mean(traded == 0) <= _MOST_ROUNDED
    return limit, (_many_zeros(traded) and not harmless) or _dried_up(traded, rules)


def _many_zeros(traded: Floats) -> bool:
    return bool(np.sum(traded == 0) >= max(_FEWEST_ZEROS, _THIN_SHARE * len(traded)))


def _many_zeros_lately(traded: Floats) -> bool:
    return bool(np.sum(traded[-_LATELY:] == 0) >= _THIN_SHARE_LATELY * _LATELY)


def _looks_thin(traded: Floats) -> bool:
    """Whether the zeros would need an atom, if no tick explained them."""
    return _many_zeros(traded) or _many_zeros_lately(traded)


def _dried_up(traded: Floats, rules: Rules) -> bool:
    """Whether many of the last returns are zero, for another reason than rounding."""
    if not _many_zeros_lately(traded):
        return False
    return not (rules.finds_ticks and is_rounding(traded[-_LATELY:], _EXCESS_LATELY))


def _idle_before(idle: Flags) -> Integers:
    """For each day, and the one after the last: how many idle days have just gone by."""
    days = np.arange(1, len(idle) + 1)
    return np.r_[0, days - np.maximum.accumulate(np.where(idle, 0, days))]


def _looks_spanned(returns: Floats, stretch: Floats) -> bool:
    """Whether the returns that end halts are at least as likely stretched, under a t(4) law."""
    moved = np.abs(returns) > 0
    ends = moved & (stretch > 1)
    if not ends.any():
        return True
    z = returns[ends] * _MEDIAN_SIZE / np.median(np.abs(returns[moved]))
    factor = stretch[ends]
    odds = 2.5 * np.log((4 + z**2) / (4 + (z / factor) ** 2)) - np.log(factor)
    return bool(odds.sum() > 0)


@dataclass(frozen=True, eq=False)
class Trading:
    """Returns as they were given, and what the fitted days say of how each series trades.

    Attributes
    ----------
    given, fitted
        The returns, and how many of the first days are fitted.
    rules, own_zeros
        The user's options, and the series whose model needs no atom.
    stale_from
        By series, the length from which a run of zeros is a halt; 0 for never. A run among the
        fitted days is stale as a whole. A later one is so from the day on which it reaches that
        length, since no forecast may know how long it will last.
    thin, spanning
        By series: whether its zeros have an atom, and whether a return spans the halt before it.
    trimmed
        The stale runs that `without_stale_end` cut off, as `halts` gives them.
    """

    given: pd.DataFrame
    fitted: int
    rules: Rules
    own_zeros: Sequence[bool]
    stale_from: Sequence[int]
    thin: Sequence[bool]
    spanning: Sequence[bool]
    trimmed: Halts = field(default_factory=dict)

    @classmethod
    def of(
        cls, given: pd.DataFrame, fitted: int, rules: Rules, own_zeros: Sequence[bool]
    ) -> "Trading":
        """Judge each series by its fitted days."""
        columns = given.to_numpy(float)[:fitted].T
        judged = [_judged(column, rules) for column in columns]
        limits = [limit for limit, _ in judged]
        thin = [many and not own for (_, many), own in zip(judged, own_zeros, strict=True)]
        everywhere = [True] * len(columns)
        past = cls(given.iloc[:fitted], fitted, rules, own_zeros, limits, thin, everywhere)
        spanning = [rules.reopening == "span"] * len(columns)
        if rules.reopening == "auto":
            spanning = list(map(_looks_spanned, columns, past.stretch[:-1].T))
        return replace(past, given=given, spanning=spanning)

    def without_stale_end(self) -> "Trading":
        """Trim the last days if they are all stale, as those of NaN are."""
        traded = (~np.isnan(self._values) & ~self.stale).any(axis=1)
        days = int(np.flatnonzero(traded)[-1]) + 1
        if days == len(traded):
            return self
        return replace(self, given=self.given.iloc[:days], fitted=days, trimmed=self.halts(days))

    @cached_property
    def _values(self) -> Floats:
        return self.given.to_numpy(float)

    @cached_property
    def _halts(self) -> list[tuple[int, Integers]]:
        """Each run of zeros that is too long: its series, and its rows."""
        return [
            (i, run)
            for i, limit in enumerate(self.stale_from)
            for run in zero_runs(self._values[:, i])
            if 0 < limit <= len(run)
        ]

    @cached_property
    def stale(self) -> Flags:
        """By day and series: the zeros that are taken as gaps."""
        stale = np.zeros(self._values.shape, bool)
        for i, run in self._halts:
            known = self.stale_from[i] - 1
            stale[run if run[known] < self.fitted else run[known:], i] = True
        return stale

    @cached_property
    def atoms(self) -> Flags:
        """By day and series: the zeros that belong to an atom."""
        return (self._values == 0) & ~self.stale & np.array(self.thin)

    @cached_property
    def stretch(self) -> Floats:
        """By day, up to the one after the last, and series: the root of the periods spanned."""
        gaps = np.isnan(self._values)
        idle = np.column_stack([_idle_before(x) for x in (gaps | self.stale).T])
        for i, run in self._halts:  # once it is known for a halt, it counts from its first day
            known = run[self.stale[run, i]][0]
            later = np.flatnonzero(np.abs(self._values[known:, i]) > 0)
            stop = known + later[0] + 1 if len(later) else len(idle)
            idle[known + 1 : stop, i] = idle[run[0], i] + np.arange(known + 1, stop) - run[0]
        listed = np.vstack([np.zeros_like(gaps[:1]), np.logical_or.accumulate(~gaps)])
        halted = listed & (idle >= SHORTEST_HALT) & np.array(self.spanning)
        return np.where(halted, np.sqrt(idle + 1), 1.0)

    @cached_property
    def modelled(self) -> pd.DataFrame:
        """What is left for the model's density."""
        return self.given.mask(self.stale | self.atoms) / self.stretch[:-1]

    @property
    def matters(self) -> bool:
        """Whether anything differs from taking the returns at face value."""
        return bool(any(self.thin) or self.stale.any() or (self.stretch > 1).any())

    @property
    def thin_names(self) -> list[str]:
        """The series that have an atom."""
        return list(self.given.columns[list(self.thin)])

    @property
    def rounded_names(self) -> list[str]:
        """The series whose many zeros have no atom because their tick explains them."""
        if self.rules.zeros == "keep":
            return []
        fitted = self.modelled.iloc[: self.fitted]
        return [
            name
            for name, own, thin in zip(fitted, self.own_zeros, self.thin, strict=True)
            if not own and not thin and _looks_thin(fitted[name].dropna().to_numpy())
        ]

    @cached_property
    def moved(self) -> Flags:
        """By day and series: the returns that are left for the model's density."""
        return ~np.isnan(self._values) & ~self.stale & ~self.atoms

    @cached_property
    def standstills(self) -> Standstills:
        """How the atoms' zeros coincide on the fitted days."""
        return fitted_standstills(self.atoms[: self.fitted], self.moved[: self.fitted])

    def counts(self) -> tuple[Integers, Integers]:
        """For each series with an atom: its zeros, and its days traded, among those fitted."""
        traded = ~np.isnan(self._values) & ~self.stale
        zeros, days = (x[: self.fitted, list(self.thin)].sum(axis=0) for x in (self.atoms, traded))
        return zeros, days

    def check(self) -> None:
        """Refuse a series of which too little is left, or whose moves are all equal."""
        for i, name in enumerate(self.given):
            left = self.modelled[name].iloc[: self.fitted].dropna()
            moves = np.count_nonzero(left)
            changed = self.thin[i] or self.stale[: self.fitted, i].any()
            if changed and moves < FEWEST_MOVES:
                raise InputError(
                    f"Column {name!r} hardly trades: apart from its zeros it has {moves} returns, "
                    f"where at least {FEWEST_MOVES} are needed. Use a longer sample."
                )
        refuse_equal_moves(self.given.iloc[: self.fitted])

    def notes(self) -> list[str]:
        """What was done to the fitted days, in words."""
        notes = []
        moved = np.abs(self._values[: self.fitted]) > 0
        for name, zeros, days in zip(self.thin_names, *self.counts(), strict=True):
            notes.append(
                f"{name}: {zeros} of {days} returns are exactly zero. They have an atom of their "
                "own, zero_probability, and the other parameters describe the days that move."
            )
        for name in self.rounded_names:
            left = self.modelled[name].iloc[: self.fitted].dropna()
            notes.append(
                f"{name}: {sum(left == 0)} of {len(left)} returns are exactly zero, as rounding "
                "to its tick explains. They are taken as ordinary returns."
            )
        group = self.standstills.group
        for label in np.flatnonzero(np.bincount(group) > 1):
            names = ", ".join(self.given.columns[group == label])
            notes.append(f"{names}: their zeros are not independent, and forecasts allow for that.")
        for i, name in enumerate(self.given):
            if stale := self.stale[: self.fitted, i].sum():
                notes.append(f"{name}: {stale} zeros in long runs are taken as gaps.")
            if ends := (moved[:, i] & (self.stretch[: self.fitted, i] > 1)).sum():
                notes.append(
                    f"{name}: the return after a halt is taken to span it, {ends} time(s). If it "
                    'spans one period, pass reopening="single".'
                )
        for name, runs in self.trimmed.items():
            notes.append(f"{name}: the zeros from {format_date(runs[0][0])} on are trimmed.")
        return notes

    def halts(self, since: int = 0) -> Halts:
        """By series, the first and last date of each stale run that reaches row `since`."""
        found: Halts = {}
        for i, run in self._halts:
            if run[-1] >= since:
                first, last = self.given.index[run[[0, -1]]]
                found.setdefault(self.given.columns[i], []).append((first, last))
        return found

    def warn(self, since: int = 0, stacklevel: int = 3) -> None:
        """Warn of the stale runs from row `since` on, and of thin trading since the fit."""
        halts = self.halts(since)
        for name, runs in ({} if since else self.trimmed).items():
            halts[name] = [run for run in halts.get(name, []) if run[0] < runs[0][0]] + runs
        warn_of_halts(halts, stacklevel + 1)
        for i, name in enumerate(self.given):
            later = self.modelled[name].iloc[self.fitted :].dropna().to_numpy()
            unmodelled = self.rules.zeros == "auto" and not self.own_zeros[i]
            if unmodelled and _dried_up(later, self.rules):
                message = (
                    f"Many of the new returns of {name!r} are exactly zero, as few of the fitted "
                    "ones were. They pull its volatility down: fit again, to give them an atom."
                )
                warnings.warn(message, DataWarning, stacklevel=stacklevel)


def warn_of_halts(halts: Halts, stacklevel: int) -> None:
    """Name the dates of the stale runs of each series."""
    for name, runs in halts.items():
        spans = [f"from {format_date(a)} to {format_date(b)}" for a, b in runs[-_MOST_NAMED:]]
        earlier = len(runs) - len(spans)
        more = f", and in {earlier} earlier runs" if earlier else ""
        message = (
            f"{name!r} is exactly zero {', '.join(spans)}{more}: too long for its other zeros, as "
            "when a halt is filled with the last price. Such days are taken as gaps. If they are "
            'true returns, pass zeros="keep".'
        )
        warnings.warn(message, DataWarning, stacklevel=stacklevel)
