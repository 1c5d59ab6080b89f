"""Plots of the returns themselves, before any model."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from ..data.errors import InputError
from ..data.validation import as_returns, check_count
from .style import BAND, BLUE, GREY, RED, canvas, describe, legend


def _one_series(returns: Any) -> pd.Series:
    frame = as_returns(returns)
    if frame.shape[1] > 1:
        raise InputError(f"Plot one series at a time, as returns[{frame.columns[0]!r}].")
    return frame.iloc[:, 0]


def plot_qq(returns: Any, ax: Axes | None = None) -> Axes:
    """Draw the sorted returns against the quantiles of the normal law with their mean and sd.

    Parameters
    ----------
    returns
        One series. Gaps are left out.
    ax
        Where to draw; by default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    seen = _one_series(returns).dropna()
    normal = stats.norm(seen.mean(), seen.std()).ppf((np.arange(len(seen)) + 0.5) / len(seen))
    ax = canvas(ax, width=4.5)
    ax.plot(normal[[0, -1]], normal[[0, -1]], color=GREY, linewidth=1)
    # As vectors, thousands of dots would make up most of a page's size.
    ax.plot(normal, np.sort(seen), "o", color=BLUE, markersize=2.5, mew=0, rasterized=True)
    ax.locator_params(axis="x", nbins=5)
    return describe(ax, f"{seen.name} against the normal law", "normal quantile", "return")


def plot_density(returns: Any, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the returns, and the normal density with their mean and sd.

    Parameters
    ----------
    returns, ax
        As for `plot_qq`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    seen = _one_series(returns).dropna()
    edges = np.linspace(seen.min(), seen.max(), 1 + min(120, int(2 * np.sqrt(len(seen)))))
    ax, x = canvas(ax), np.linspace(edges[0], edges[-1], 400)
    bars = ax.stairs(np.histogram(seen, edges, density=True)[0], edges, fill=True, color=BLUE)
    bars.set_alpha(0.55)
    curve = ax.plot(x, stats.norm.pdf(x, seen.mean(), seen.std()), color=RED, linewidth=1.2)
    describe(ax, f"Density of {seen.name}", "return")
    legend(ax, [bars, *curve], ["returns", "normal"])
    return ax


def plot_autocorrelation(returns: Any, ax: Axes | None = None, *, lags: int | None = None) -> Axes:
    """Draw the autocorrelations of the returns and of their absolute values.

    Parameters
    ----------
    returns
        One series. A pair of dates with a gap in it is left out.
    ax
        Where to draw; by default, a new figure.
    lags
        How many: 50, or a quarter of a shorter series.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from statsmodels.tsa.stattools import acovf

    series = _one_series(returns)
    count = int(series.count())
    lags = min(50, count // 4) if lags is None else check_count("lags", lags, 1, count - 1)
    ax, x, handles = canvas(ax), np.arange(1, lags + 1), list[Any]()
    for values, colour in ((series, BLUE), (series.abs(), RED)):
        moments = acovf(values.to_numpy(), missing="conservative", fft=True)[: lags + 1]
        handles += ax.plot(x, moments[1:] / (moments[0] or np.nan), ".-", color=colour, lw=0.7)
    bound = stats.norm.ppf(0.975) / np.sqrt(count)
    handles.append(ax.axhspan(-bound, bound, color=GREY, **BAND))
    describe(ax, f"Autocorrelation of {series.name}", "lag")
    legend(ax, handles, ["returns", "absolute returns", "95% if independent"])
    return ax
