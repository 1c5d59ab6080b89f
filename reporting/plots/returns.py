"""Plots of the returns themselves, before any model."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from ...data.errors import InputError
from ...data.validation import as_returns, check_count
from .style import BAND, BLUE, GREY, RED, canvas, describe, histogram, legend


def _one_series(returns: Any) -> pd.Series:
    frame = as_returns(returns, describing=True)
    if frame.shape[1] > 1:
        raise InputError(f"Plot one series at a time, as returns[{frame.columns[0]!r}].")
    return frame.iloc[:, 0]


def plot_qq(returns: Any, ax: Axes | None = None) -> Axes:
    """Draw a Q-Q plot of the returns against the normal law with their mean and sd.

    Parameters
    ----------
    returns
        One series. Gaps are left out.
    ax
        Where to draw; by default, a new figure.

    Examples
    --------
    >>> pr.plot_qq(pr.load_dataset("markets")["SP500"]).get_title("left")
    'SP500 against the normal law'
    """
    seen = _one_series(returns).dropna()
    normal = stats.norm(seen.mean(), seen.std()).ppf((np.arange(len(seen)) + 0.5) / len(seen))
    ax = canvas(ax, width=4.5)
    ax.plot(normal[[0, -1]], normal[[0, -1]], color=GREY, linewidth=1)
    # As vector graphics, thousands of dots would make up most of a report's file size.
    ax.plot(normal, np.sort(seen), "o", color=BLUE, markersize=2.5, mew=0, rasterized=True)
    ax.locator_params(axis="x", nbins=5)
    return describe(ax, f"{seen.name} against the normal law", "normal quantile", "return")


def plot_density(returns: Any, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the returns, and the normal density with their mean and sd.

    The arguments are those of `plot_qq`. Returns so far out that they would squeeze the others are
    counted under the axis, and not drawn.

    Examples
    --------
    >>> pr.plot_density(pr.load_dataset("markets")["SP500"]).get_title("left")
    'Density of SP500'
    """
    seen = _one_series(returns).dropna()
    ax = canvas(ax)
    bars, left_out = histogram(ax, seen.to_numpy(), min(120, int(2 * np.sqrt(len(seen)))))
    _, edges, _ = bars.get_data()
    x = np.linspace(edges[0], edges[-1], 400)
    curve = ax.plot(x, stats.norm.pdf(x, seen.mean(), seen.std()), color=RED, linewidth=1.2)
    describe(ax, f"Density of {seen.name}", f"return{left_out}")
    legend(ax, [bars, *curve], ["returns", "normal"])
    return ax


def plot_autocorrelation(returns: Any, ax: Axes | None = None, *, lags: int | None = None) -> Axes:
    """Draw the autocorrelations of the returns and of their absolute values.

    Parameters
    ----------
    returns, ax
        As for `plot_qq`. A lagged pair is left out if either return is missing.
    lags
        The number of lags: by default 50, or a quarter of a shorter series' length.

    Examples
    --------
    >>> pr.plot_autocorrelation(pr.load_dataset("markets")["SP500"], lags=20).get_title("left")
    'Autocorrelation of SP500'
    """
    from statsmodels.tsa.stattools import acovf

    series = _one_series(returns)
    count = int(series.count())
    lags = min(50, count // 4) if lags is None else check_count("lags", lags, 1, count - 1)
    ax = canvas(ax)
    x = np.arange(1, lags + 1)
    handles = list[Any]()
    for values, colour in ((series, BLUE), (series.abs(), RED)):
        moments = acovf(values.to_numpy(), missing="conservative", fft=True)[: lags + 1]
        handles += ax.plot(x, moments[1:] / (moments[0] or np.nan), ".-", color=colour, lw=0.7)
    bound = stats.norm.ppf(0.975) / np.sqrt(count)
    handles.append(ax.axhspan(-bound, bound, color=GREY, **BAND))
    describe(ax, f"Autocorrelation of {series.name}", "lag")
    legend(ax, handles, ["returns", "absolute returns", "95% if independent"])
    return ax
