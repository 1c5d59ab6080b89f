"""The plots behind the `plot()` methods of estimates, forecasts and backtests."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import binom

from ...data.errors import InputError
from ...data.validation import check_choice, format_date
from ...inference.figures.estimate import Estimate, written
from ...inference.forecasting.forecast import PROFIT, Forecast
from ...models.predictive.quantile import Quantiles, refuse
from ...risk.tail import value_at_risk
from ..text import counted, level
from .ranking import plot_intervals, plot_network
from .style import (
    BAND,
    BLUE,
    COLOURS,
    GREY,
    INK,
    RED,
    along,
    canvas,
    describe,
    histogram,
    legend,
    rows_height,
    short,
)

if TYPE_CHECKING:
    from ...backtesting.monitoring import Monitor
    from ...backtesting.result import Backtest
    from ...backtesting.systemic_result import SystemicBacktest

MOST_FIRMS = 40  # rows of a plot; beyond them, those with the most breaches over the expected


def plot_estimate(estimate: Estimate, ax: Axes | None, prob: float, series: Any) -> Axes:
    """Choose the plot that suits an estimate's shape."""
    dims = estimate.draws.dims[2:]
    if series is not None and (len(dims) != 2 or dims[0] == "source"):
        raise InputError("series chooses among several lines, and this plot has none to choose.")
    if not dims:
        return _posterior(estimate, canvas(ax), prob)
    if dims[0] == "source":
        return plot_network(estimate, ax, prob)
    named = dims[0] not in ("date", "ahead") and estimate.value.index.dtype.kind != "f"
    if len(dims) == 1 and named:
        return plot_intervals(estimate, ax, prob)
    if dims[1:] == ("regime",) and series is None:
        return _regimes(estimate, canvas(ax))
    return _curves(estimate, ax, prob, series)


def _title(estimate: Estimate) -> str:
    return estimate.name + estimate.provenance.caption()


def _posterior(estimate: Estimate, ax: Axes, prob: float) -> Axes:
    draws = estimate.draws.to_numpy().ravel()
    (lower, upper) = estimate.interval(prob)
    draws = draws[np.isfinite(draws)]
    handles: list[Any] = [ax.axvline(estimate.value, color=INK, linewidth=1.4)]
    labels = ["value"]
    left_out = ""
    if len(draws) and np.ptp(draws):
        _, left_out = histogram(ax, draws, min(50, 5 + len(draws) // 20))
        handles.append(ax.axvspan(lower, upper, color=BLUE, alpha=0.1, linewidth=0))
        labels.append(f"{level(prob)} interval")
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    describe(ax, _title(estimate), f"the figure under each posterior draw{left_out}")
    legend(ax, handles, labels)
    return ax


def _curves(estimate: Estimate, ax: Axes | None, prob: float, series: Any) -> Axes:
    """Draw lines with bands. If there are more lines than colours, name only the most extreme."""
    several = estimate.draws.ndim == 4
    value, lower, upper = (
        part if several else part.to_frame() for part in (estimate.value, *estimate.interval(prob))
    )
    names = list(value.columns)
    others = []
    if series is not None:
        by_text = {str(name): name for name in names}
        wanted = [str(name) for name in np.ravel(series)]
        for name in wanted:
            check_choice("series", name, by_text)
        names = [by_text[name] for name in wanted]
    if len(names) > len(COLOURS):
        order = value[names].abs().mean().sort_values(ascending=False, kind="stable").index
        names = list(order[: len(COLOURS) - 1])
        others = list(order[len(COLOURS) - 1 :])

    ax = canvas(ax)
    x = along(ax, value.index)
    handles = list[Any]()
    labels = short(names)
    if estimate.draws.dims[-1] == "regime":
        labels = [f"regime {label}" for label in labels]
    for name, colour in zip(names, COLOURS, strict=False):
        ax.fill_between(x, lower[name], upper[name], color=colour, rasterized=len(x) > 2000, **BAND)
        handles += ax.plot(
            x, value[name], color=colour, linewidth=1, marker=("o" if len(x) == 1 else "")
        )
    if others:
        handles.append(ax.plot(x, value[others], color=GREY, alpha=0.4, lw=0.5, zorder=0.9)[0])
        labels.append(f"{len(others)} others")
    axis = str(estimate.draws.dims[2]).replace("_", " ")
    describe(ax, f"{_title(estimate)}, with {level(prob)} bands", "" if axis == "date" else axis)
    if several:
        legend(ax, handles, labels)
    return ax


def _regimes(estimate: Estimate, ax: Axes) -> Axes:
    shares = estimate.value
    colours = [*["#e6ecf2", "#b3c7da", "#7b9dbd"][: shares.shape[1] - 1], BLUE]
    layers = ax.stackplot(
        along(ax, shares.index), shares.to_numpy().T[::-1], colors=colours[::-1], linewidth=0
    )
    ax.set_ylim(0, 1)
    labels = [f"regime {name}" for name in shares]
    labels[0], labels[-1] = f"{labels[0]}, calmest", f"{labels[-1]}, wildest"
    describe(ax, _title(estimate))
    legend(ax, layers[::-1], labels)
    return ax


def plot_forecast(forecast: Forecast, ax: Axes | None, series: str | None) -> Axes:
    """Draw the fan of a simulated horizon, or else the predictive density."""
    if isinstance(forecast.law, Quantiles):
        refuse("density to plot")
    if series is None and len(forecast.names) > 1:
        raise InputError(f"Name the series to plot, as series={forecast.names[0]!r}.")
    one = forecast.series(forecast.names[0] if series is None else series)
    ax = canvas(ax)
    title = f"Forecast of {one.names[0]}{one.provenance.caption()}"
    return _density(one, ax, title) if one.fan is None else _fan(one, ax, title)


def _fan(forecast: Forecast, ax: Axes, title: str) -> Axes:
    fan: Any = forecast.fan
    fan = fan[forecast.names[0]].reindex(range(len(fan) + 1), fill_value=0.0)
    x = along(ax, fan.index)
    levels = list(fan.columns)
    handles = list[Any](ax.plot(x, fan[0.5], color=INK, linewidth=1))
    labels = ["median"]
    for step, (low, high) in enumerate(zip(levels[:3], levels[::-1], strict=False), 1):
        band = ax.fill_between(x, fan[low], fan[high], color=BLUE, alpha=0.14 * step, linewidth=0)
        handles.append(band)
        labels.append(f"{level(low)} to {level(high)}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    describe(ax, title, "periods ahead", "summed return")
    legend(ax, handles, labels)
    return ax


def _density(forecast: Forecast, ax: Axes, title: str) -> Axes:
    var = value_at_risk(forecast)
    reach = [value_at_risk(forecast, 0.002, tail=tail).value for tail in ("lower", "upper")]
    # Differences of the distribution function work for simulated laws and atoms too.
    edges = np.linspace(reach[0], reach[1], 161)
    x = (edges[1:] + edges[:-1]) / 2
    density = np.diff(forecast.thin(200).cdf(edges))
    density /= edges[1] - edges[0]
    ax.fill_between(x, density, color=BLUE, **BAND)
    ax.plot(x, density, color=BLUE, linewidth=1.2)
    handles = [
        ax.axvline(var.value, color=RED, linewidth=1.2),
        ax.axvspan(*var.interval(), color=RED, **BAND),
    ]
    ax.set_ylim(bottom=0)
    describe(ax, title, "return" if forecast.revalued is None else "profit", "predictive density")
    legend(ax, handles, [f"1% VaR {written(var.value)}", "its 90% interval"])
    return ax


def plot_backtest(
    backtest: "Backtest", ax: Axes | None, alpha: float | None, table: pd.DataFrame | None = None
) -> Axes:
    """Draw the returns, the VaR with its interval, the ES, and the breaches.

    `table` stands in for the backtest's own, to draw it on another scale.
    """
    alpha = backtest.level(alpha)
    table = backtest.table(alpha) if table is None else table
    ax = canvas(ax)
    x = along(ax, table.index)
    breached = table.index.isin(backtest.breaches(alpha).index)
    span = f"{backtest.horizon}-day " if backtest.horizon > 1 else ""
    side = "upper-tail " if backtest.tail == "upper" else ""
    var = f"{level(alpha)} {span}{side}VaR"
    expected = alpha * len(table.dropna(subset=["return", "var"]))
    drawn: dict[str, Any] = {
        f"{span}{'profit' if backtest.returns.name == PROFIT else 'return'}": ax.scatter(
            x[~breached], table["return"][~breached], 4, GREY, linewidths=0
        ),
        var: ax.plot(x, table["var"], color=BLUE, linewidth=1)[0],
    }
    if (table["upper"] > table["lower"]).any():
        band = ax.fill_between(x, table["lower"], table["upper"], color=BLUE, **BAND)
        drawn["its 90% interval"] = band
    if table["es"].notna().any():  # a quantile regression has none
        line = ax.plot(x, table["es"], color=COLOURS[1], linewidth=1, linestyle=(0, (3, 1)))
        drawn[var.replace("VaR", "ES")] = line[0]
    drawn["breach"] = ax.scatter(x[breached], table["return"][breached], 16, RED, zorder=3)
    ax.margins(x=0.01)
    found = counted(int(breached.sum()), "breach", "breaches")
    title = f"Backtest on {backtest.returns.name}: {found}, {expected:.1f} expected"
    dated = f"first of the {backtest.horizon} days" if backtest.horizon > 1 else ""
    describe(ax, _marked(title, backtest.converged), dated)
    legend(ax, list(drawn.values()), list(drawn))
    return ax


def _marked(title: str, converged: bool) -> str:
    return title if converged else f"{title} [NOT CONVERGED]"


def plot_systemic_backtest(
    backtest: "SystemicBacktest", ax: Axes | None, alpha: float | None, firm: Any
) -> Axes:
    """Draw one firm's CoVaR by date, or each firm's rate of breaches."""
    alpha = backtest.level(alpha)
    if firm is None and len(backtest.firms) > 1:
        return _breach_rates(backtest, ax, alpha)
    table = backtest.table(firm, alpha)
    firm = backtest.firms[0] if firm is None else firm
    system = backtest.system
    ax = canvas(ax)
    x = along(ax, table.index)
    distress = ((table["return"] < table["var"]) & table["system"].notna()).to_numpy()
    breached = table.index.isin(backtest.breaches(firm, alpha).index)
    held = distress & ~breached
    returns = table["system"]
    drawn: dict[str, Any] = {
        system: ax.scatter(x[~distress], returns[~distress], 3, GREY, alpha=0.6, linewidths=0),
        f"with {firm} in distress": ax.scatter(x[held], returns[held], 9, INK, linewidths=0),
        f"{level(alpha)} VaR": ax.plot(x, table["system_var"], color=COLOURS[1], linewidth=0.8)[0],
        f"{level(alpha)} CoVaR": ax.plot(x, table["covar"], color=BLUE, linewidth=1)[0],
        "breach": ax.scatter(x[breached], returns[breached], 18, RED, zorder=3),
    }
    ax.margins(x=0.01)
    found = counted(int(breached.sum()), "breach", "breaches")
    title = (
        f"CoVaR of {system}, given {firm} {backtest.distress} its VaR: {found} on "
        f"{counted(int(distress.sum()), 'day')} of distress, {alpha * distress.sum():.1f} expected"
    )
    note = "a breach is of the regression at the firm's return" if backtest.distress == "at" else ""
    describe(ax, _marked(title, backtest.converged), note)
    legend(ax, list(drawn.values()), list(drawn))
    return ax


def _breach_rates(backtest: "SystemicBacktest", ax: Axes | None, alpha: float) -> Axes:
    """Draw each firm's share of breaches, within the range that chance alone would give it."""
    summary = backtest.summary(alpha)
    summary = summary[summary["distress"] > 0]
    if summary.empty:
        raise InputError("No firm had a day of distress. Plot one by date, with firm=.")
    rates = (summary["breaches"] / summary["distress"]).sort_values(kind="stable")
    shown = rates.tail(MOST_FIRMS)
    days = summary.loc[shown.index, "distress"].to_numpy()
    lowest, highest = binom.ppf([[0.025], [0.975]], days, alpha) / days
    ax = canvas(ax, rows_height(len(shown)) + 0.3)
    y = np.arange(len(shown))
    beyond = (shown < lowest) | (shown > highest)
    drawn: dict[str, Any] = {
        "breached": ax.scatter(100 * shown, y, 22, np.where(beyond, RED, BLUE), zorder=3),
        "expected": ax.axvline(100 * alpha, color=INK, linewidth=0.8),
        "95% range by chance": ax.hlines(y, 100 * lowest, 100 * highest, BLUE, lw=7, alpha=0.18),
    }
    ax.set_yticks(y, short(shown.index))
    ax.set_ylim(-0.7, len(shown) - 0.3)
    title = f"Breaches of the {level(alpha)} CoVaR of {backtest.system}"
    if len(shown) < len(rates):
        title += f": the {len(shown)} highest of {len(rates)} firms"
    describe(ax, _marked(title, backtest.converged), "percent of the firm's days of distress")
    legend(ax, list(drawn.values()), list(drawn))
    return ax


def plot_monitor(monitor: "Monitor", ax: Axes | None) -> Axes:
    """Draw the running evidence that an ES is understated, and the level that raises the alarm."""
    ax = canvas(ax)
    evidence = monitor.evidence
    x = along(ax, evidence.index)
    limit = 1 / monitor.level
    drawn: dict[str, Any] = {
        "evidence": ax.plot(x, evidence, color=BLUE, linewidth=1.2)[0],
        f"alarm at {limit:g}": ax.axhline(limit, color=RED, linewidth=1),
    }
    ax.set_yscale("log")
    title = "Evidence that the ES is understated: no alarm"
    if monitor.alarm is not None:
        day = evidence.index.get_loc(monitor.alarm)
        ax.scatter(x[day], evidence.iloc[day], 24, RED, zorder=3)
        title = f"Evidence that the ES is understated: alarm on {format_date(monitor.alarm)}"
    describe(ax, title, y="e-value")
    legend(ax, list(drawn.values()), list(drawn))
    return ax
