"""Tools for simulated paths: their weights, those near a value, and whether they are enough."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ...data.errors import InputError
from ..arrays import Floats, Integers

_BITS = 30
_WIDEST_WINDOW = 0.1  # the share of the paths, on each side of a value, that count as at it
_TAILS = ContextVar[list[float]]("tails")


class TooFewPaths(InputError):
    """Too few simulated paths meet a condition."""


@contextmanager
def counting_tails() -> Iterator[list[float]]:
    """Collect the number of paths in each simulated tail that is read within the block.

    A measure learns from it what its figure rests on, whichever laws and wrappers lie between.
    """
    counts: list[float] = []
    token = _TAILS.set(counts)
    try:
        yield counts
    finally:
        _TAILS.reset(token)


def count_tail(paths: float) -> None:
    """Tell `counting_tails` that a figure of some draw rests on so many paths."""
    _TAILS.get([]).append(paths)


def require_paths(found: float, needed: float, paths: int, condition: str, cure: str) -> None:
    """Refuse a figure for which too few of a draw's paths meet a condition."""
    if found < needed:
        enough = float(f"{2 * paths * needed / max(found, 1):.1g}")
        raise TooFewPaths(
            f"Too few simulated paths: under one draw, {found:.0f} of {paths:,} {condition}, and "
            f"{needed:.0f} are needed. Forecast with paths={enough:.0f} or more (and fewer draws, "
            f"to save memory), or {cure}."
        )


def window(returns: Floats, value: float) -> Floats:
    """The two ends of the returns that count as at a value: on each side, half of those beyond."""
    level = np.mean(returns <= value)
    half = min(level / 2, (1 - level) / 2, _WIDEST_WINDOW)
    return np.quantile(returns, [level - half, level + half]) if half else np.full(2, value)


def moved_onto(paths: Floats, offsets: Floats) -> Floats:
    """Move paths that are near some values onto them, along their regression on the offsets.

    Both arguments are by path. This is Beaumont, Zhang and Balding's (2002) adjustment.
    """
    if not offsets.size or len(paths) < 5 * offsets.shape[1]:
        return paths
    centred = offsets - offsets.mean(axis=0)
    slopes = np.linalg.lstsq(centred, paths - paths.mean(axis=0))[0]
    return paths - offsets @ slopes


def effective(log_weights: Floats) -> float:
    """How many equally weighted points these are worth (Kish)."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def choose(log_weights: Floats, uniforms: Floats) -> Integers:
    """Invert the distribution function of a weighted choice."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(total, uniforms * total[-1])


def resample(log_weights: Floats, count: int) -> Integers:
    """Systematic resampling. It keeps the order, and each point within 1 of its expected count."""
    return choose(log_weights, (np.arange(count) + 0.5) / count)


def even_uniforms(rng: np.random.Generator, rows: int, count: int) -> Iterator[Floats]:
    """Sobol' points by row and point, shifted anew each time, so that draws' errors cancel."""
    from scipy.stats import qmc

    points = qmc.Sobol(rows, bits=_BITS, rng=rng).random_base2((count - 1).bit_length())
    digits = np.ascontiguousarray(points[:count].T * 2**_BITS, np.int32)
    while True:
        yield ((digits ^ rng.integers(2**_BITS, size=(rows, 1), dtype=np.int32)) + 0.5) / 2**_BITS
