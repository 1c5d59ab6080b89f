"""The plot of a fit's model checks."""

import numpy as np
from matplotlib.axes import Axes

from ...inference.checks.predictive import Checks
from .style import BAND, BLUE, GREY, RED, canvas, describe, legend, rows_height, short

_MOST_ROWS = 36
_REACH = 5  # in half ranges: a statistic that lies further out is drawn at the edge


def plot_checks(checks: Checks, ax: Axes | None) -> Axes:
    """Draw a row for each check, on a scale where its replicated range runs from -1 to 1."""
    table = checks.table
    title = f"Model checks{checks.provenance.caption()}"
    if len(table) > _MOST_ROWS:
        title += f": the {_MOST_ROWS} lowest p-values of {len(table)}"
        table = table[(table["pvalue"].rank(method="first") <= _MOST_ROWS).to_numpy()]
    half = (table["upper"] - table["lower"]).replace(0, 1) / 2  # a count may never vary
    distance = ((table["observed"] - (table["upper"] + table["lower"]) / 2) / half).to_numpy()
    rows = np.arange(len(table))
    alarm = table["alarm"].to_numpy()
    x = np.clip(distance, -_REACH, _REACH)
    far = np.abs(distance) > _REACH

    ax = canvas(ax, rows_height(len(table)) + 0.5)
    handles: list[object] = [ax.axvspan(-1, 1, color=GREY, **BAND)]
    for chosen, colour, marker in ((~alarm, BLUE, "o"), (alarm, RED, "D")):
        handles += ax.plot(x[chosen & ~far], rows[chosen & ~far], marker, color=colour, ms=5)
        for edge, row in zip(x[chosen & far], rows[chosen & far], strict=True):
            ax.plot(edge, row, ">" if edge > 0 else "<", color=colour, ms=7)
    names = [", ".join(label) if isinstance(label, tuple) else label for label in table.index]
    labels = [f"{n} (p = {p:.2g})" for n, p in zip(short(names), table["pvalue"], strict=True)]
    ax.set_yticks(rows, labels)
    ax.set(xlim=(-_REACH - 0.3, _REACH + 0.3), ylim=(len(table) - 0.4, -0.6))
    ax.set_xticks([-3.5, 0, 3.5], ["lower", "as expected", "higher"])
    ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.6)
    describe(ax, title)
    legend(ax, handles, ["90% of replicates", "passes", "fails"])
    return ax
