"""The running evidence that an expected shortfall is understated, valid however often one looks.

This is the e-process of Wang, Wang and Ziegel (E-backtesting). A day's loss beyond the VaR, over
what the ES leads one to expect of it, has a mean of at most 1 if the VaR is right and the ES is not
understated. The evidence is the wealth of someone who starts with 1 and stakes a part of it on that
ratio each day. By Ville's inequality it ever reaches 1 / p with a probability of at most p.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import format_date
from . import overlap
from .coverage import Floats
from .verdicts import LEVEL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_STAKE = 0.5
# The forecasts from which a stake is chosen. With all of them, a long good record would hide a
# model that has since gone wrong.
_MEMORY = 500
_LARGEST_LOG = 700.0  # beyond which the evidence would overflow


@dataclass(frozen=True, eq=False, repr=False)
class Monitor:
    """The evidence, day by day, that the expected shortfall is understated.

    Attributes
    ----------
    evidence
        By the date on which it was known. Right forecasts ever take it to 20 with a probability of
        at most 5%, and to 100 with at most 1%.
    alpha
        The tail probability of the ES.
    level
        The probability of a false alarm, over any length of time.
    days
        How many forecasts were scored.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"].tail(1500)
    >>> monitor = pr.backtest(pr.EWMA(), returns, window=250, alpha=0.025).monitor()
    >>> monitor.pvalue < 0.05
    True
    """

    evidence: pd.Series
    alpha: float
    level: float
    days: int

    @property
    def pvalue(self) -> float:
        """One over the highest evidence so far. It stays valid whenever one chooses to stop."""
        return 1 / max(float(self.evidence.max()), 1.0)

    @property
    def alarm(self) -> object:
        """The first date on which the evidence reached 1 / `level`, or None."""
        reached = self.evidence >= 1 / self.level
        return reached.idxmax() if reached.any() else None

    @property
    def verdict(self) -> str:
        """The finding in words."""
        facts = (
            f"{self.evidence.iloc[-1]:.3g} now and {self.evidence.max():.3g} at most, after "
            f"{self.days} forecasts"
        )
        subject = f"the {100 * self.alpha:g}% ES is understated"
        threshold = f"{1 / self.level:.4g}"
        if self.alarm is None:
            return f"no alarm: the evidence that {subject} has stayed below {threshold} ({facts})"
        date = format_date(self.alarm)
        return f"alarm: the evidence that {subject} reached {threshold} on {date} ({facts})"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the evidence on a log scale, with the height at which it raises the alarm."""
        from ..reporting.plots.results import plot_monitor

        return plot_monitor(self, ax)

    def __repr__(self) -> str:
        return self.verdict


def monitor(table: pd.DataFrame, alpha: float, horizon: int = 1, level: float = LEVEL) -> Monitor:
    """Follow a table of the lower tail, with `return`, `var` and `es` for each day in turn.

    Nothing is staked on a day that lacks one of them. Forecasts over several days are followed in
    subsamples that do not overlap, and the highest evidence is divided by their number.
    """
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, as 0.05 does, not {level!r}.")
    expected = alpha * (table["var"] - table["es"])
    beyond = (table["var"] - table["return"]).clip(lower=0)
    ratios = (beyond / expected.where(expected > 0)).to_numpy()
    scored = np.flatnonzero(np.isfinite(ratios))
    if not len(scored):
        raise InputError(
            "Monitoring needs days with a return and an ES beyond the VaR, and there are none. A "
            "quantile regression forecasts no ES."
        )
    logs = np.full(len(table), -np.inf)
    for part in overlap.subsamples(scored, horizon):
        growth = np.zeros(len(table))
        growth[scored[part]] = _log_growth(ratios[scored[part]])
        logs = np.maximum(logs, np.cumsum(growth))
    evidence = pd.Series(np.exp(np.minimum(logs, _LARGEST_LOG)), table.index, name="evidence")
    # A sum is dated by its first day, and is not known before its last.
    known = evidence.shift(horizon - 1, fill_value=1.0)
    return Monitor(known / horizon, alpha, level, len(scored))


def _log_growth(ratios: Floats) -> Floats:
    """Each day's gain, at the stake that would have gained most before it, to second order."""
    gains = pd.Series(ratios - 1)
    mean = gains.rolling(_MEMORY, min_periods=1).mean()
    square = (gains**2).rolling(_MEMORY, min_periods=1).mean()
    stakes = (mean / square).shift().fillna(0).clip(0, _LARGEST_STAKE)
    return np.log1p(stakes * gains).to_numpy()
