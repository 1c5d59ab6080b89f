"""Read the files of a report: first the quotes as they stand, and then their returns.

A state folder keeps quotes, so that a file of one new day gives that day's returns, and so that a
revised price can be named. A book decides which of them are prices and which are rates.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.reading.bars import bars_of
from ...data.reading.changes import from_prices, from_rates, from_returns
from ...data.reading.options import Options, as_texts, warn_of_notes
from ...data.reading.panel import read_panel, read_ranges
from ...data.reading.returns import as_paths
from ...data.realized import realized_variance
from ...data.validation import MIN_OBSERVATIONS
from ...data.vocabulary import BAR_FIELDS
from ...models.base import Model
from ...models.observations import Inputs
from ...models.pairwise import Pairwise
from ...models.trading import Rules

_MEASURED_SHARE = 0.5  # of its returns: a series with a range on fewer days goes without


@dataclass(frozen=True)
class Market:
    """Returns by date and series, with the realised measures of those that have any."""

    returns: pd.DataFrame
    realized: pd.DataFrame = field(default_factory=pd.DataFrame)

    def measures(self, model: Model | Pairwise, names: list[str]) -> pd.DataFrame | None:
        """The realised measures of these series, if they have any and the model takes them."""
        measured = [name for name in names if name in self.realized]
        takes = (model.model if isinstance(model, Pairwise) else model).uses_realized
        return self.realized[measured] if measured and takes else None

    def inputs(self, model: Model | Pairwise, names: list[str], rules: Rules) -> Inputs:
        """What a model of these series is fitted to."""
        return Inputs(self.returns[names], realized=self.measures(model, names), rules=rules)

    def of(self, names: list[str]) -> "Market":
        """Some of the series."""
        return Market(self.returns[names], self.realized.filter(names))

    def within(self, returns: pd.DataFrame) -> "Market":
        """A part of the returns, with the measures of the series that have enough of them there."""
        if self.realized.empty:
            return Market(returns)
        realized = self.realized.reindex(returns.index)
        counts = returns.count().reindex(realized.columns)
        enough = (realized > 0).sum() >= np.maximum(_MEASURED_SHARE * counts, MIN_OBSERVATIONS)
        return Market(returns, realized.loc[:, enough])


def reading_options(reading: dict[str, Any], ranges: bool) -> Options:
    """Check the flags for reading. `ranges` is whether any highs and lows are wanted."""
    lists = {name: as_texts(reading.get(name)) for name in ("columns", "missing")}
    flags: dict[str, Any] = {"kind": "prices"} | reading | lists
    options = Options(**flags)
    return replace(options, bars=ranges and options.kind == "prices")


def read_quotes(files: list[str], options: Options) -> pd.DataFrame:
    """By date, under these names: each series' "figure", and whichever of the rest it has.

    The rest are its "reference" price, and its "open", "high" and "low" as multiples of the close.
    """
    paths = as_paths(files, "posterisk")
    ranges: dict[str, pd.DataFrame] = {}
    if options.bars:
        figures, references, ranges = read_ranges(paths, options)
    else:
        figures, references = read_panel(paths, options)
    warn_of_notes(options)
    parts = {"figure": figures, "reference": references.dropna(axis=1, how="all")}
    if ranges := {name: own for name, own in ranges.items() if own.notna().any(axis=None)}:
        for part in BAR_FIELDS:
            parts[part] = pd.DataFrame({name: own[part] for name, own in ranges.items()})
    return pd.concat(parts, axis=1, sort=True)


def _part(quotes: pd.DataFrame, part: str) -> pd.DataFrame:
    return quotes.loc[:, quotes.columns.get_level_values(0) == part].droplevel(0, axis=1)


def _realized(quotes: pd.DataFrame, names: list[str], options: Options) -> pd.DataFrame:
    """Each period's variance as its range gives it, for those of the series that have one."""
    ranged = [name for name in names if ("high", name) in quotes]
    intraday = quotes.index.normalize().duplicated().any()
    if not (options.bars and ranged) or (intraday and not options.frequency):
        return pd.DataFrame()
    by_series = quotes.swaplevel(axis=1)
    ranges = {name: by_series[name][list(BAR_FIELDS)] for name in ranged}
    references = _part(quotes, "reference").reindex(columns=ranged)
    return pd.DataFrame(realized_variance(bars_of(quotes["figure"], references, ranges, options)))


def market_of(
    quotes: pd.DataFrame, names: list[str], options: Options, rates: Collection[str] = ()
) -> Market:
    """The returns of some series. Among prices, those named in `rates` give their changes."""
    figures = quotes["figure"][names].dropna(how="all")
    prices = [name for name in names if name not in rates]
    if options.kind == "returns":
        tables = [from_returns(figures, options)]
    elif options.kind == "rates":
        tables = [from_rates(figures, options)]
    else:
        tables = []
        if prices:
            references = _part(quotes, "reference").reindex(columns=prices)
            tables.append(from_prices(figures[prices], references, options))
        if changes := [name for name in names if name in rates]:
            tables.append(from_rates(figures[changes].dropna(how="all"), options))
    realized = _realized(quotes, prices, options)
    warn_of_notes(options)
    return Market(pd.concat(tables, axis=1, sort=True)[names], realized)
