"""The plot of a quantile regression's coefficients across the quantiles."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...data.errors import InputError
from ...data.validation import check_choice
from ...inference.figures.estimate import Estimate
from ..text import level
from .style import BAND, BLUE, GREY, INK, canvas, describe, literal

_COLUMNS = 3


def plot_coefficients(estimate: Estimate, terms: Any = None, *, prob: float = 0.9) -> list[Axes]:
    """Draw each coefficient against the quantile, with its band, in a panel of its own.

    `estimate` comes from `QuantileSystem.coefficients_by_quantile`, and `terms` is the name, or the
    list of names, to draw; by default, all. The bands hold for each quantile singly.

    Examples
    --------
    >>> system = pr.quantile_system(pr.load_dataset("markets").tail(250), seed=1)
    >>> slopes = system.coefficients_by_quantile("SP500", "WTI", [0.1, 0.5, 0.9])
    >>> [ax.get_title("left") for ax in pr.plot_coefficients(slopes)]
    ['intercept', 'WTI']
    """
    import matplotlib.pyplot as plt  # which chooses a backend

    if not isinstance(estimate, Estimate) or estimate.draws.dims[2:] != ("quantile", "term"):
        raise InputError("plot_coefficients takes the result of system.coefficients_by_quantile().")
    value = estimate.value
    (lower, upper) = estimate.interval(prob)
    names = list(value) if terms is None else [str(name) for name in np.ravel(terms)]
    if not names:
        raise InputError(f"Name at least one of the terms {list(value)}.")
    for name in names:
        check_choice("term", name, list(value))

    columns = min(len(names), _COLUMNS)
    rows = -(-len(names) // _COLUMNS)
    figure = plt.figure(figsize=(max(7.5, 3 * columns), 0.6 + 2.4 * rows), layout="constrained")
    title = f"{estimate.name}{estimate.provenance.caption()}, with {level(prob)} bands"
    figure.suptitle(literal(title), x=0.01, ha="left", fontsize=10, color=INK)
    axes = []
    x = value.index.to_numpy()
    for place, name in enumerate(names, 1):
        ax = canvas(figure.add_subplot(rows, columns, place))
        ax.fill_between(x, lower[name], upper[name], color=BLUE, **BAND)
        ax.vlines(x, lower[name], upper[name], color=BLUE, alpha=0.3, linewidth=0.8)
        ax.plot(x, value[name], "o-", color=BLUE, linewidth=1, markersize=3)
        ax.axvline(0.5, color=GREY, linewidth=0.8, linestyle=":")
        if lower[name].min() < 0 < upper[name].max():
            ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set_xlim(0, 1)
        axes.append(describe(ax, name, "quantile"))
    return axes
