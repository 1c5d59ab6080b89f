"""The interface by which a law is conditioned, and the tools of those that simulate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.predictive.base import JointLaw
from ...models.predictive.simulated import SimulatedJoint
from .box import Box

_BITS = 30


class Given(NamedTuple):
    """The law of the series without a given value, and the effective paths of a typical draw."""

    law: JointLaw
    paths: float = np.inf


@dataclass(frozen=True, eq=False)
class Conditioning:
    """What a scenario does to a law.

    Attributes
    ----------
    log_evidence
        By draw: the log density of the values, plus the log probability of the ranges given those.
    given
        Makes the conditional law under some draws, with so many paths each if it simulates.
    """

    log_evidence: Floats
    given: Callable[[Integers, int], Given]


@singledispatch
def condition(law: Any, box: Box, rng: np.random.Generator) -> Conditioning:
    """Condition a joint law. `generic` registers the route that any `JointLaw` can take."""
    raise TypeError(f"{type(law).__name__} is no JointLaw.")


def relative(log_weights: Floats) -> Floats:
    """Weights whose largest is 1, along the last axis."""
    return np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))


def effective(log_weights: Floats) -> float:
    """How many equally weighted points these are worth (Kish)."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    weights = relative(log_weights)
    return float(weights.sum() ** 2 / (weights @ weights))


def choose(log_weights: Floats, uniforms: Floats) -> Integers:
    """Invert the distribution function of a weighted choice."""
    total = np.cumsum(relative(log_weights))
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


def equally_likely(
    draws: Integers, count: int, box: Box, simulate: Callable[[int], tuple[Floats, Floats]]
) -> Given:
    """Resample each draw's returns, by series and path, by their log weights.

    `box` is that of the series simulated. Rounding must not take them out of it.
    """
    returns, worth = np.empty((len(draws), count, len(box.lower)), np.float32), []
    for row, draw in zip(returns, draws.tolist(), strict=True):
        paths, log_weights = simulate(draw)
        # In their own order, Sobol' points would fall into step with the resampling and bias it.
        order = np.argsort(log_weights, kind="stable")
        chosen = np.sort(order[resample(log_weights[order], count)])
        row[:] = np.clip(paths.T[chosen], box.lower, box.upper)
        worth.append(effective(log_weights))
    return Given(SimulatedJoint(returns), float(np.median(worth)))
