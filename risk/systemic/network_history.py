"""The network of CoVaR along the sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.validation import format_date
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.predictive.base import Distress
from ..history import history
from .network import Network, covar_network


@dataclass(frozen=True, eq=False, repr=False)
class NetworkHistory(Estimate):
    """An `Estimate` by date and edge, such as "A → B". Make one with `network_history`.

    An edge is NaN on the dates when either of its `institutions` is not trading.

    Examples
    --------
    >>> system = pr.quantile_system(pr.load_dataset("markets").tail(250), seed=1)
    >>> pr.network_history(system, every=100).sent().value.columns.tolist()
    ['SP500', 'NASDAQ', 'WTI']
    """

    institutions: tuple[str, ...] = ()

    def at(self, date: Any) -> Network:
        """The network of one of the dates."""
        dates = self.value.index
        try:
            (row,) = np.ravel(np.arange(len(dates))[dates.get_loc(date)])
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            raise InputError(
                f"{date!r} is not one of the {len(dates)} dates of this history, which runs from "
                f"{format_date(dates[0])} to {format_date(dates[-1])}. Choose from value.index."
            ) from None
        count = len(self.institutions)
        table = np.full((len(self._flat), count, count), np.nan)
        table[:, ~np.eye(count, dtype=bool)] = self._flat[:, row]
        labels = {end: list(self.institutions) for end in ("source", "target")}
        name = f"{self.name}, on {format_date(dates[row])}"
        estimate = Estimate.from_draws(name, table, self.provenance, labels, notes=self.notes)
        return Network(**vars(estimate))

    def _along(self, name: str, draws: Floats, **labels: Any) -> Estimate:
        labels = {"date": self.value.index} | labels
        return Estimate.from_draws(name, draws, self.provenance, labels, notes=self.notes)

    def _total(self, end: int, name: str) -> Estimate:
        ends = np.nonzero(~np.eye(len(self.institutions), dtype=bool))[end]
        sums = []
        for node in range(len(self.institutions)):
            edges = self._flat[..., ends == node]
            sums.append(np.where(np.isnan(edges).all(axis=-1), np.nan, np.nansum(edges, axis=-1)))
        return self._along(name, np.stack(sums, axis=-1), series=list(self.institutions))

    def sent(self) -> Estimate:
        """The sum of the edges from each institution, by date."""
        return self._total(0, "Risk sent to the other institutions")

    def received(self) -> Estimate:
        """The sum of the edges to each institution, by date."""
        return self._total(1, "Risk received from the other institutions")

    def mean_edge(self) -> Estimate:
        """The mean of each date's edges. Unlike their sum, it does not shrink when a firm fails."""
        counts = self.value.count(axis=1).replace(0, np.nan).to_numpy()
        sums = np.array([np.nansum(draw, axis=-1) for draw in self._flat])
        return self._along("Mean edge of the network", sums / counts)


def network_history(
    fit: Any,
    alpha: float = 0.05,
    distress: Distress = "at",
    *,
    of: str = "delta",
    institutions: Any = None,
    start: Any = None,
    end: Any = None,
    every: int = 1,
    draws: int = 200,
    progress: bool = True,
) -> NetworkHistory:
    """Give `covar_network` for each date of the sample. Like `history`, it is in-sample.

    Parameters
    ----------
    fit
        A `QuantileSystem`, or a `Fit` of several series.
    alpha, distress, of, institutions
        As for `covar_network`.
    start, end, every, draws, progress
        As for `history`. n institutions have n(n - 1) edges, so for many, raise `every`.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")[["SP500", "NASDAQ"]].tail(250)
    >>> pr.network_history(pr.quantile_system(returns, seed=1), every=100).value.columns.tolist()
    ['SP500 → NASDAQ', 'NASDAQ → SP500']
    """
    if not hasattr(fit, "forecasts"):
        raise InputError(
            f"network_history takes a quantile system or a fit, not {type(fit).__name__}."
        )
    names: list[str] = []

    def edges(forecast: Forecast) -> Estimate:
        network = covar_network(
            forecast, alpha, distress, of=of, institutions=institutions, draws=draws
        )
        names[:] = network.value.index
        pairs = ~np.eye(len(names), dtype=bool)
        labels = {"edge": [f"{names[a]} → {names[b]}" for a, b in np.argwhere(pairs)]}
        figures = np.concatenate(network.draws.to_numpy())[:, pairs]
        return Estimate.from_draws(
            network.name, figures, network.provenance, labels, notes=network.notes
        )

    path = history(edges, fit, start=start, end=end, every=every, draws=draws, progress=progress)
    return NetworkHistory(**vars(path), institutions=tuple(names))
