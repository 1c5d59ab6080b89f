"""Days on which one market of a portfolio is closed and another trades, such as a coin's weekend.

The portfolio has no value on such a day, so what its open markets return is carried into the next
day on which all of them trade. Every model is given the carried returns, which keeps it from
seeing a weekend before it forecasts the Monday that is scored with it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..models.arrays import Floats, Integers
from ..models.trading import SHORTEST_HALT, Flags

LONGEST_CLOSURE = 10  # rows: the lunar new year with its weekends. Anything longer is a halt.
_FEWEST_CLOSURES = 20  # from which to estimate how much wider the day after one is


@dataclass(frozen=True, eq=False)
class Closures:
    """Which days are carried, and where to.

    Attributes
    ----------
    scored_on
        For each row, the row that its returns are scored on. That is itself unless it is carried.
    """

    scored_on: Integers

    @classmethod
    def of(cls, returns: pd.DataFrame, weights: Floats) -> "Closures":
        """Find the closures of a portfolio, given its weights by day and series."""
        held = weights != 0
        seen = returns.notna().to_numpy()
        complete = (seen | ~held).all(axis=1)
        partial = (seen & held).any(axis=1) & ~complete
        rows = pd.Series(np.arange(len(returns)))
        before = rows.where(complete).ffill()
        after = rows.where(complete).bfill()
        carried = partial & (after - before - 1 <= LONGEST_CLOSURE)
        return cls(after.where(carried, rows).to_numpy(int))

    @property
    def closed(self) -> Flags:
        """By row, whether its returns are carried to a later one."""
        return self.scored_on != np.arange(len(self.scored_on))

    def carry(self, returns: pd.DataFrame) -> pd.DataFrame:
        """Add the returns of each closed day to the day that they are scored on."""
        closed = self.closed
        values = returns.to_numpy(float, copy=True)
        np.add.at(values, self.scored_on[closed], np.nan_to_num(values[closed]))
        values[closed] = np.nan
        return pd.DataFrame(values, returns.index, returns.columns)

    def portfolio_returns(self, returns: pd.DataFrame, weights: Floats) -> Floats:
        """The portfolio's returns with those carried, each at the weights of its own day."""
        terms = np.where(weights != 0, returns.to_numpy() * weights, 0.0)
        own = np.where(self.closed, np.nansum(terms, axis=1), terms.sum(axis=1))
        return self.carry(pd.DataFrame(own))[0].to_numpy()

    def sums(self, values: Floats, horizon: int) -> Floats:
        """Sum each open day's row with those of the next open days; NaN where they run out."""
        padded = np.pad(values[~self.closed], ((0, horizon - 1), (0, 0)), constant_values=np.nan)
        sums = np.full(values.shape, np.nan)
        windows = np.lib.stride_tricks.sliding_window_view(padded, horizon, axis=0)
        sums[~self.closed] = windows.sum(axis=-1)
        return sums

    def widths(
        self, realised: Floats, window: int, horizon: int, halts_widen: bool
    ) -> tuple[Floats, Floats]:
        """How many times wider than usual each day's return is, and the sum that starts on it.

        A day that has k days carried into it has 1 + c k times the usual variance. The share c is
        estimated from the portfolio's `realised` returns before each day, or for the days of the
        first `window` from all of those. It is not taken from the open markets' own variance,
        since a hedge of them may catch up when it reopens. With `halts_widen`, a closure that is
        as long as a halt is left to the model, which widens the return that ends it.
        """
        days = len(realised)
        carried = np.bincount(self.scored_on[self.closed], minlength=days)
        if halts_widen:
            carried[carried >= SHORTEST_HALT] = 0
        share = _added_variance(realised, carried)
        share[:window] = share[window]
        ahead = np.nan_to_num(self.sums(carried[:, None].astype(float), horizon)[:, 0])
        return np.sqrt(1 + share * carried), np.sqrt(1 + share * ahead / horizon)


def _added_variance(realised: Floats, carried: Integers) -> Floats:
    """By day: the share of a day's variance, from 0 to 1, that earlier carried days have added."""
    sizes = pd.Series(np.abs(realised))  # not squares, which one crash would decide
    after = sizes.notna() & (carried > 0)
    usual = sizes.where(carried == 0).expanding().mean()
    wider = sizes.where(after).expanding(_FEWEST_CLOSURES).mean()
    length = pd.Series(carried).where(after).expanding().mean()
    share = ((wider / usual) ** 2 - 1) / length
    return share.shift().fillna(0.0).clip(0, 1).to_numpy(copy=True)
