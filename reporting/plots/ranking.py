"""Plots that compare institutions: intervals, the probabilities of ranks, and the network."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import FancyArrowPatch

from ...data.errors import InputError
from ...inference.figures.estimate import Estimate
from ..text import level
from .style import BLUE, GREY, INK, RED, SMALL, canvas, describe, rows_height, short

_EDGES_A_NODE = 2  # more edges would hide one another
# Letters on a line of a label, and the share of the radius for each.
_LINE = 20
_LETTER = 0.021


def plot_intervals(estimate: Estimate, ax: Axes | None, prob: float) -> Axes:
    """Draw a figure and its interval for each name. The riskiest institution comes first."""
    table = estimate.to_frame(prob)
    if "component ES" in estimate.name:  # a series that is not held is 0 in every draw
        table = table[(estimate.draws != 0).any(["chain", "draw"]).to_numpy()]
    regimes = estimate.draws.dims[2] == "regime"
    if not regimes:
        table = table.sort_values("value", ascending=not estimate.rises_with_risk, kind="stable")
    ax = canvas(ax, rows_height(len(table)))
    rows = np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=BLUE, alpha=0.45, linewidth=3.5)
    ax.plot(table["value"], rows, "o", color=BLUE, markersize=4.5)
    if table["lower"].min() < 0 < table["upper"].max():
        ax.axvline(0, color=GREY, linewidth=0.8)
    for row in rows[table["value"].isna()]:
        ax.text(0.01, row, "no figure", transform=ax.get_yaxis_transform(), va="center", size=SMALL)
    ax.set_yticks(rows, short(table.index))
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.6)
    title = estimate.name + estimate.provenance.caption()
    return describe(
        ax, title, f"with {level(prob)} credible intervals", ("regime" if regimes else "")
    )


def plot_ranks(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """Draw the probability that each institution holds each rank.

    `estimate` has one figure for each institution, as from `delta_covar` or `shapley`. The plot is
    drawn on `ax`, or by default in a new figure.

    Examples
    --------
    >>> cov = pd.DataFrame({"market": [4, 3, 1], "A": [3, 9, 2], "B": [1, 2, 4]})
    >>> pr.plot_ranks(pr.delta_covar(pr.Forecast.elliptical(cov), "market")).get_xlabel()
    'rank, 1 being the riskiest'
    """
    if not isinstance(estimate, Estimate):
        raise InputError(f"plot_ranks takes an Estimate, not {type(estimate).__name__}.")
    ranks = estimate.ranks()
    ranks = ranks.loc[(ranks @ ranks.columns.to_numpy()).sort_values(kind="stable").index]
    count = len(ranks)
    shares = ranks.to_numpy()
    ax = canvas(ax, rows_height(count))
    edges = np.arange(count + 1) + 0.5
    shades = LinearSegmentedColormap.from_list("ranks", ["white", BLUE])
    ax.pcolormesh(edges, edges, shares, cmap=shades, vmin=0, vmax=1)
    for row, column in np.argwhere(shares >= (0.01 if count <= 25 else 0.5)):
        share = shares[row, column]
        colour = "white" if share > 0.6 else INK
        place = {"ha": "center", "va": "center", "size": SMALL if count <= 12 else 6.5}
        ax.text(column + 1, row + 1, f"{100 * share:.0f}", place, color=colour)
    ax.set_xticks(ranks.columns[:: 1 + count // 26])
    ax.set_yticks(ranks.columns, short(ranks.index))
    ax.set_ylim(count + 0.5, 0.5)
    title = f"Chance of each rank, in %: {estimate.name}{estimate.provenance.caption()}"
    return describe(ax, title, "rank, 1 being the riskiest")


def plot_network(network: Estimate, ax: Axes | None, prob: float) -> Axes:
    """Draw the strongest edges whose interval lies below zero, between nodes on a circle."""
    sent = network.value.sum(axis=1).sort_values(kind="stable")
    count = len(sent)
    labels = short(sent.index)
    table = network.to_frame(prob)
    clear = table[table["upper"] < 0]
    edges = clear["value"].nsmallest(_EDGES_A_NODE * count)
    angles = np.pi / 2 - 2 * np.pi * (np.arange(count) + 0.5) / count
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    place = dict(zip(sent.index, map(tuple, points), strict=True))

    spokes = count > 8  # horizontal labels would collide at the top and the bottom
    labels = [textwrap.fill(label, _LINE, break_long_words=False) for label in labels]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    reach = 1.15 / max(0.3, 1 - _LETTER * longest)
    ax = canvas(ax, 7.5 if spokes else 4.5)
    for (source, target), value in edges.iloc[::-1].items():
        strength = value / edges.min()
        arrow = FancyArrowPatch(
            place[source],
            place[target],
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.12",
            mutation_scale=10,
            shrinkA=7,
            shrinkB=8,
            linewidth=0.3 + 1.7 * strength**2,
            color=BLUE,
            alpha=0.2 + 0.6 * strength**2,
        )
        ax.add_patch(arrow)
    weight = (sent.clip(upper=0) / min(sent.min(), -1e-300)).to_numpy()
    ax.scatter(points[:, 0], points[:, 1], 15 + 130 * weight, RED, zorder=3, linewidths=0)
    for label, (x, y), angle in zip(labels, 1.11 * points, np.degrees(angles), strict=True):
        side = "center" if abs(x) < 1e-9 and not spokes else "left" if x > 0 else "right"
        turn = (angle if x > 0 else angle + 180) * spokes
        style = {"ha": side, "va": "center", "size": SMALL, "color": INK}
        ax.text(x, y, label, style, rotation=turn, rotation_mode="anchor")
    height = reach if spokes else 1.3
    ax.set(xlim=(-reach, reach), ylim=(-height, height), aspect="equal", xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    key = (
        f"The {len(edges)} strongest of {len(clear)} edges whose {level(prob)} interval is below "
        "zero. A larger node sends more."
    )
    return describe(ax, network.name + network.provenance.caption(), key)
