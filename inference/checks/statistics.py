"""The statistics of the model checks. Each is of normal scores, by row and day, NaN at a gap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...models.arrays import Floats

_LAGS = 10
_NEWS_DAYS = 5


def _standard(x: Floats) -> Floats:
    """Each row at mean 0 and mean square 1 over all days, with a gap adding nothing to a sum."""
    seen = ~np.isnan(x[0])
    centred = np.where(seen, x - x[:, seen].mean(axis=1, keepdims=True), 0)
    return centred / np.sqrt(np.maximum(_mean_product(centred, centred), 1e-300))[:, None]


def _mean_product(first: Floats, second: Floats) -> Floats:
    return np.einsum("rd,rd->r", first, second) / first.shape[1]


def _portmanteau(x: Floats) -> Floats:
    """Box and Pierce's statistic."""
    z = _standard(x)
    count = np.count_nonzero(~np.isnan(x[0]))
    sums = [np.einsum("rd,rd->r", z[:, lag:], z[:, :-lag]) for lag in range(1, _LAGS + 1)]
    return count * np.square(sums).sum(axis=0) / z.shape[1] ** 2


def _sign_bias(x: Floats) -> Floats:
    """The correlation of each squared score with the sum of the scores of the week before."""
    running = _standard(x).cumsum(axis=1)
    news = running[:, _NEWS_DAYS:-1] - running[:, : -_NEWS_DAYS - 1]
    return _mean_product(_standard(x * x)[:, _NEWS_DAYS + 1 :], news) / np.sqrt(_NEWS_DAYS)


def _skewness(x: Floats) -> Floats:
    z = _standard(x[:, ~np.isnan(x[0])])
    return _mean_product(z * z, z)


class Statistic(NamedTuple):
    """A statistic, and what it means to be too high or too low. Too low may be no fault."""

    of: Callable[[Floats], Floats]
    high: str
    low: str = ""


STATISTICS = {
    "autocorrelation": Statistic(
        _portmanteau, "Earlier returns predict later ones in a way that the mean misses."
    ),
    "ARCH": Statistic(
        lambda x: _portmanteau(x * x), "Large moves cluster in a way that the variance misses."
    ),
    "sign bias": Statistic(
        _sign_bias,
        "Volatility is higher after rises, and lower after falls, than the model expects.",
        "Volatility is higher after falls, and lower after rises, than the model expects.",
    ),
    "skew": Statistic(
        _skewness,
        "The right tail is longer, against the left, than the model allows.",
        "The left tail is longer, against the right, than the model allows.",
    ),
    "tail days": Statistic(
        lambda x: (x < ndtri(0.01)).sum(axis=1), "Too many returns fall below the 1% VaR."
    ),
    "extreme days": Statistic(
        lambda x: (np.abs(x) > -ndtri(0.001)).sum(axis=1),
        "Too many returns lie in the outer 0.1% of either tail.",
    ),
}


def all_statistics(scores: Floats) -> Floats:
    """Every statistic, by statistic and row."""
    return np.array([statistic.of(scores) for statistic in STATISTICS.values()], dtype=float)
