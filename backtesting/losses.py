"""Loss functions of VaR and ES forecasts, day by day. Lower is better."""

from typing import NamedTuple

import numpy as np

from .coverage import Floats
from .overlap import Rows


def lopez(returns: Floats, var: Floats) -> Floats:
    """1 + (r - VaR)² on a breach (Lopez, 1999). It depends on the units."""
    return np.where(returns < var, 1 + (returns - var) ** 2, 0.0)


def blanco_ihle(returns: Floats, var: Floats, depth: Floats | None = None) -> Floats:
    """(r - VaR) / VaR on a breach (Blanco and Ihle, 1999); with the ES for `depth`, its benchmark.

    It is NaN where a VaR of zero or more is breached.
    """
    depth = returns if depth is None else depth
    return np.where(returns < var, (depth - var) / np.where(var < 0, var, np.nan), 0.0)


def pinball(returns: Floats, var: Floats, alpha: float) -> Floats:
    """The quantile loss, whose expectation is minimised by the true VaR."""
    return (alpha - (returns < var)) * (returns - var)


def fz0(returns: Floats, var: Floats, es: Floats, alpha: float) -> Floats:
    """The joint loss of VaR and ES (Patton, Ziegel and Chen, 2019). It is NaN where ES ≥ 0."""
    es = np.where(es < 0, es, np.nan)
    return -np.maximum(var - returns, 0) / (alpha * es) + var / es + np.log(-es) - 1


class Penalty(NamedTuple):
    """The penalty of Şener, Baronyan and Mengütürk (2012), and its parts.

    Attributes
    ----------
    violation, safety
        Φ, for the clusters of breaches, and Ψ, for the margin above VaR on other losing days.
    daily
        The penalty allocated to days. Each pair's term is split equally between its two clusters,
        and within a cluster by the size of each breach.
    """

    total: float
    violation: float
    safety: float
    clusters: int
    daily: Floats


def penalty(returns: Floats, var: Floats, alpha: float) -> Penalty:
    """The penalty of decimal returns. Φ is zero for a single cluster, however bad."""
    hits = returns < var
    begins = hits & ~np.append(False, hits[:-1])
    starts = np.flatnonzero(begins)
    cluster = np.cumsum(begins)[hits] - 1
    depths = np.log1p((var - returns)[hits])
    sizes = np.bincount(cluster, depths)
    halves = np.zeros(len(starts))
    for i in range(len(starts) - 1):
        pairs = np.expm1(sizes[i] + sizes[i + 1 :]) / (starts[i + 1 :] - starts[i])
        halves[i] += pairs.sum() / 2
        halves[i + 1 :] += pairs / 2
    room = np.where((var < returns) & (returns < 0), returns - var, 0.0)
    daily = alpha * room
    daily[hits] = (1 - alpha) * halves[cluster] * depths / sizes[cluster]
    daily /= max(int(np.sum(returns < 0)), 1)
    return Penalty(float(daily.sum()), float(halves.sum()), float(room.sum()), len(starts), daily)


def mean_penalty(returns: Floats, var: Floats, alpha: float, parts: list[Rows]) -> Penalty:
    """The mean penalty of subsamples that do not overlap, so that overlap makes no cluster.

    `clusters` is the most that any of them has.
    """
    each = [penalty(returns[part], var[part], alpha) for part in parts]
    daily = np.zeros(len(returns))
    for part, own in zip(parts, each, strict=True):
        daily[part] = own.daily / len(parts)
    total, violation, safety = np.mean([own[:3] for own in each], axis=0)
    return Penalty(total, violation, safety, max(own.clusters for own in each), daily)
