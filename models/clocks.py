"""Returns whose periods are not what a model takes them for.

Markets that close at different hours put the same news on different dates. The first bar of a day
holds the night as well. Each test asks for an effect that is large as well as significant, since
long samples make trifles significant.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data.errors import listing

_FALSE_ALARM = 1e-4  # the chance that noise alone is significant anywhere in a table
_FEWEST_PERIODS = 30
_CLIP = 3  # times the median size: a few days of crisis must not make a correlation
_MATERIAL_LAG = 0.2  # it adds about a tenth to the ten-day VaR of two otherwise unrelated series
_MATERIAL_WIDTH = 1.5
_NIGHT = pd.Timedelta(hours=3)  # the shortest break that is no lunch
_MOST_NAMED = 4


class Lag(NamedTuple):
    """A series whose return is correlated with that of another in the period before."""

    follower: str
    leader: str
    correlation: float


def lags(returns: pd.DataFrame) -> list[Lag]:
    """Each series that follows another, with the one that it follows most. The clearest is first.

    What a series' own previous return predicts is taken out first, so that two correlated series
    that each follow themselves are not named.
    """
    series = returns.shape[1]
    if series < 2 or len(returns) < _FEWEST_PERIODS:
        return []
    limits = _CLIP * returns.abs().replace(0, np.nan).median()
    clipped = returns.clip(-limits, limits, axis=1)
    values = (clipped - clipped.mean()).fillna(0).to_numpy(float)
    seen = returns.notna().to_numpy(float)
    before = values[:-1]
    own = (values[1:] * before).sum(axis=0) / np.maximum((before**2).sum(axis=0), 1e-300)
    news = (values[1:] - own * before) * seen[1:]

    # By follower and leader, over the days on which both are seen.
    products = news.T @ before
    squares = ((news**2).T @ seen[:-1]) * (seen[1:].T @ before**2)
    correlations = products / np.sqrt(np.maximum(squares, 1e-300))
    errors = np.sqrt((news**2).T @ before**2)  # robust to clusters of volatility
    significant = products > -ndtri(_FALSE_ALARM / (series * (series - 1))) * errors
    # Where each follows the other, the cause is no difference of clocks.
    one_way = correlations - np.maximum(correlations.T, 0)
    strengths = np.where(significant & (one_way >= _MATERIAL_LAG), correlations, 0)
    names = [str(name) for name in returns.columns]
    found = [
        Lag(name, names[row.argmax()], float(row.max()))
        for name, row in zip(names, strengths, strict=True)
        if row.any()
    ]
    return sorted(found, key=lambda lag: -lag.correlation)


def wide_first_bars(returns: pd.DataFrame) -> dict[str, float]:
    """For each intraday series whose first bar of a day is wider: by what factor, in mean size."""
    dates = returns.index
    if not isinstance(dates, pd.DatetimeIndex) or dates.normalize().is_unique:
        return {}
    found = {}
    for name, series in returns.items():
        sizes = series.dropna().abs()
        steps = sizes.index.to_series().diff()
        first = ((steps >= _NIGHT) & (steps > 1.5 * steps.quantile(0.25))).to_numpy()
        if len(sizes) < _FEWEST_PERIODS or not first.any() or not sizes[~first].any():
            continue
        # The rank sum test, which one wild night cannot sway.
        excess = sizes.rank(pct=True)[first].mean() - 0.5
        error = np.sqrt((1 - first.mean()) / (12 * first.sum()))
        factor = sizes[first].mean() / sizes[~first].mean()
        if factor >= _MATERIAL_WIDTH and excess > -ndtri(_FALSE_ALARM / returns.shape[1]) * error:
            found[str(name)] = float(factor)
    return found


def lag_remarks(returns: pd.DataFrame) -> list[str]:
    """A warning that names the series which follow another's previous period, if any do."""
    pairs = [
        f"{lag.follower!r} follows {lag.leader!r} of the period before "
        f"(correlation {lag.correlation:.2f})"
        for lag in lags(returns)
    ]
    if not pairs:
        return []
    return [
        f"{_first_few(pairs)}, as when one market closes before the other. The model misses that "
        "link, so it misjudges portfolios over several periods, CoVaR, MES and SRISK. Use a DCC "
        "or a copula with lagged_means=True, weekly returns, or prices taken at one hour."
    ]


def first_bar_remarks(returns: pd.DataFrame) -> list[str]:
    """A warning that names the series whose first bar of a day is wider, if any is."""
    widths = [
        f"{factor:.1f} times for {name!r}" for name, factor in wide_first_bars(returns).items()
    ]
    if not widths:
        return []
    return [
        f"The first bar of a day is wider than the rest ({_first_few(widths)}), as when it holds "
        "the night. The model takes all bars alike, so its VaR is too small at the close and too "
        "large during the day. Mark the first bars in variance_exog, or use daily returns."
    ]


def _first_few(clauses: list[str]) -> str:
    return listing(clauses, _MOST_NAMED, "; ")
