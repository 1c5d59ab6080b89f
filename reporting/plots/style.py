"""The style of all plots. It is set on each Axes, so the user's rcParams are left alone."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from ...models.arrays import Floats
from ..text import printable

BLUE = "#2b5d8a"
RED = "#b5402f"
GREY = "#8a9097"
INK = "#30353b"
# These stay distinct under red-green colour blindness.
COLOURS = (BLUE, "#d98b2b", "#3f9b8e", RED, "#7b62a3", "#6b7078")
BAND: dict[str, Any] = {"alpha": 0.22, "linewidth": 0}
SMALL = 8.5
_LONGEST_NAME = 34
_TAIL_ROOM = 1.5  # on each side of a histogram, in widths of its central 90%


def canvas(ax: Axes | None, height: float = 3.4, width: float = 7.5) -> Axes:
    """Style the user's Axes, or a new one."""
    if ax is None:
        import matplotlib.pyplot as plt  # which chooses a backend

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelcolor=INK, labelsize=SMALL, length=3)
    ax.set_axisbelow(True)
    return ax


def rows_height(rows: int) -> float:
    """The height, in inches, of a plot with this many labelled rows."""
    return 1.3 + 0.27 * max(rows, 3)


def histogram(ax: Axes, values: Floats, bins: int) -> tuple[StepPatch, str]:
    """Draw the density of some values, of which the central 90% get a quarter of the width or more.

    A few values far out in a tail would squeeze the rest into a sliver, so they are left out. The
    text that comes back with the bars says so, and belongs at the end of the axis's label.
    """
    low, high = np.quantile(values, [0.05, 0.95])
    room = _TAIL_ROOM * (high - low) if high > low else np.inf
    near = (low - room <= values) & (values <= high + room)
    counts, edges = np.histogram(values[near], bins)
    density = counts / (len(values) * np.diff(edges))
    bars = ax.stairs(density, edges, fill=True, color=BLUE, alpha=0.55)
    if near.all():
        return bars, ""
    far = values[~near]
    furthest = far[np.abs(far - np.median(values)).argmax()]
    return bars, f"\n{len(far)} of {len(values)} not shown, as far out as {furthest:.3g}"


def literal(text: object) -> str:
    """Escape text so that matplotlib does not read it as mathematics."""
    return printable(text).replace("$", r"\$")


def short(names: Iterable[object]) -> list[str]:
    """Names as labels. A long one loses its middle, unless two would then look alike."""
    whole = [str(name) for name in names]
    half = _LONGEST_NAME // 2
    cut = [n if len(n) <= _LONGEST_NAME else f"{n[: half + 3]}…{n[4 - half :]}" for n in whole]
    return [literal(c if cut.count(c) == 1 else n) for n, c in zip(whole, cut, strict=True)]


def _inches(ax: Axes) -> float:
    figure = ax.get_figure(root=True)
    return ax.get_position().width * (figure.get_figwidth() if figure else 7)


def describe(ax: Axes, title: str, x: str = "", y: str = "") -> Axes:
    """Give a plot its title, wrapped to its width, and label its axes."""
    names = max((len(label.get_text()) for label in ax.get_yticklabels()), default=0)
    lines = textwrap.wrap(printable(title), max(24, int(15 * _inches(ax)) - names))
    ax.set_title("\n".join(map(literal, lines)), loc="left", fontsize=10, color=INK)
    ax.set_xlabel("\n".join(map(literal, x.splitlines())), fontsize=SMALL, color=INK)
    ax.set_ylabel(literal(y), fontsize=SMALL, color=INK)
    return ax


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Put a legend under the plot, where it hides nothing."""
    from matplotlib.transforms import offset_copy

    drop = -18 - 14 * len(ax.get_xlabel().splitlines())
    figure: Any = ax.get_figure(root=True)
    letters = int(17 * _inches(ax))
    one_row = sum(len(label) + 10 for label in labels) <= letters
    columns = len(labels) if one_row else letters // (max(map(len, labels)) + 6)
    box = ax.legend(
        handles,
        ["-"] * len(labels),
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=drop, units="points"),
        ncols=max(1, columns),
        frameon=False,
        fontsize=SMALL,
        labelcolor=INK,
        borderaxespad=0,
    )
    # Given to legend(), a name that begins with an underscore would be dropped.
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)


def along(ax: Axes, index: pd.Index) -> Any:
    """Prepare the horizontal axis for dates or numbers, and give them as matplotlib takes them."""
    ax.margins(x=0)
    ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.6)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(index, pd.DatetimeIndex):
        return index.to_numpy()
    # A narrower range between the two leaves some spans of time without any spacing that fits.
    fewest, most = (3, 9) if _inches(ax) > 4.5 else (2, 6)
    locator = mdates.AutoDateLocator(minticks=fewest, maxticks=most)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return index.tz_localize(None).to_numpy()
