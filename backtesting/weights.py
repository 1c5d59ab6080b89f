"""Portfolio weights, constant or by date."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.validation import MIN_OBSERVATIONS, as_table, check_choice, format_date, is_labelled
from ..models.arrays import Floats

_HINDSIGHT = 0.7  # a correlation with the day's own returns that no forecast of them attains


def is_dated(weights: Any) -> bool:
    """Whether the weights are a table, with a row for each date."""
    return len(getattr(weights, "shape", ())) == 2


def portfolio_returns(returns: pd.DataFrame, weights: Floats) -> pd.Series:
    """The weighted sums, under one vector or one for each row. Only what is held makes a gap."""
    terms = np.where(weights != 0, returns.to_numpy() * weights, 0.0)
    return pd.Series(terms.sum(axis=1), returns.index, name="portfolio")


def weights_table(weights: Any, returns: pd.DataFrame) -> pd.DataFrame:
    """Line a table of weights up with the returns. An omitted name is 0, an omitted date NaN."""
    table = as_table(weights, "weights")
    if not is_labelled(weights, table):
        if len(table) != len(returns):
            raise InputError(f"weights has {len(table)} rows, and the returns {len(returns)}.")
        table = table.set_axis(returns.index)
    if isinstance(weights, np.ndarray):
        if table.shape[1] != returns.shape[1]:
            raise InputError(f"weights must have a column for each of {list(returns.columns)}.")
        table = table.set_axis(returns.columns, axis=1)
    for name in table:
        check_choice("series in weights", name, list(returns.columns))
    table = table.reindex(columns=returns.columns, fill_value=0.0).reindex(returns.index)
    if not _usable(table).any():
        raise InputError(
            "weights has no full row, other than of zeros, on any date of the returns. Index it "
            "by those dates, with a column for each series held."
        )
    return table


def _usable(table: pd.DataFrame) -> pd.Series:
    return table.notna().all(axis=1) & table.ne(0).any(axis=1)


def filled(table: pd.DataFrame) -> pd.DataFrame:
    """Weights for every date. Those of the first window need not be given, and are carried over."""
    return table[_usable(table)].reindex(table.index).ffill().bfill()


def check_days(table: pd.DataFrame) -> None:
    """Refuse weights that do not give a portfolio on each of the days to be forecast."""
    if len(absent := table.index[table.isna().all(axis=1)]):
        raise InputError(
            f"weights has no row for {len(absent)} of the days to forecast, first "
            f"{format_date(absent[0])}. If each row holds until the next, pass "
            'weights.reindex(returns.index, method="ffill").'
        )
    for row, column in np.argwhere(table.isna().to_numpy()):
        raise InputError(
            f"weights has no value of {table.columns[column]!r} on "
            f"{format_date(table.index[row])}. Give 0 where a series is not held."
        )
    if len(empty := table.index[~_usable(table)]):
        raise InputError(
            f"The weights are all zero on {format_date(empty[0])}: there is no portfolio."
        )


def warn_of_hindsight(table: pd.DataFrame, returns: pd.DataFrame) -> None:
    """Warn of weights that move with their own day's returns, as market values at the close do."""
    held = table.columns[table.ne(0).any()]
    moves = table[held].diff()
    own = returns[held]
    if len(held) > 1:  # a share grows when its series does better than the rest
        own = own.sub(own.mean(axis=1), axis=0)
    moved = (moves.abs() > 0) & own.notna() & own.shift().notna()
    if moved.any(axis=1).sum() < MIN_OBSERVATIONS:
        return
    pairs = {"move": moves, "own": own, "before": own.shift()}
    ranks = pd.DataFrame({name: x.to_numpy()[moved.to_numpy()] for name, x in pairs.items()})
    found = ranks.corr("spearman")["move"]
    if found["own"] > max(_HINDSIGHT, found["before"]):
        warnings.warn(
            f"The weights change with the returns of their own day (rank correlation "
            f"{found['own']:.2f}), as those taken at its close do. A day's weights must be known "
            "the day before: pass weights.shift().",
            DataWarning,
            stacklevel=4,
        )
