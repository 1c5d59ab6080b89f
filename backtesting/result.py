"""A finished backtest."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import check_alpha, check_choice, format_date
from ..models.baselines import EWMA, Baseline, VarianceCovariance
from .capital import HORIZON, VAR_ALPHA, basel_capital, check_daily, frtb_capital, ten_day_capital
from .coverage import Floats
from .evaluation import tabulate, ten_day_shortfall
from .monitoring import Monitor, monitor
from .tails import Tail, as_lower, tail_sign
from .verdicts import LEVEL, density_verdicts, shortfall_verdict, var_verdicts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVEL_COLUMNS = ["var", "es", "lower", "upper"]


def score_columns(horizon: int) -> list[str]:
    """The columns of `Backtest.scores`."""
    columns = ["volatility", "pit", "log_score", "es_975"]
    return columns if horizon == 1 else [*columns, "var_1_day"]


@dataclass(frozen=True, eq=False, repr=False)
class BaseBacktest:
    """What a backtest of any measure has."""

    model: Any
    alphas: tuple[float, ...]
    window: int
    refit_every: int
    expanding: bool
    seed: int
    refits: pd.DataFrame

    _usual_alpha: ClassVar[float] = VAR_ALPHA

    @property
    def failures(self) -> pd.Series:
        """Why each window that failed did, by the first date that it should have forecast."""
        return self.refits.loc[self.refits["error"] != "", "error"]

    @property
    def converged(self) -> bool:
        """Whether every refit was made, and passed its diagnostics."""
        return bool(self.refits["converged"].all())

    @property
    def _unconverged(self) -> int:
        return int((self.refits["problems"] != "").sum())

    def level(self, alpha: float | None = None) -> float:
        """One of `alphas`: that given, or else the only one, or else the usual one."""
        if alpha is None and len(self.alphas) == 1:
            return self.alphas[0]
        wanted = self._usual_alpha if alpha is None else check_alpha(alpha)
        for own in self.alphas:
            if abs(own - wanted) < 1e-9 * own:
                return own
        raise InputError(
            f"This backtest has no alpha of {wanted:g}. Choose from {list(self.alphas)}, or run "
            "it again with that alpha among them."
        )

    def _marked(self, tests: pd.DataFrame) -> pd.DataFrame:
        """The table of tests, with a mark on each verdict if any refits have not converged."""
        if doubtful := self._unconverged:
            tests["verdict"] += f" [{doubtful} of {len(self.refits)} refits not converged]"
        return tests

    def _period(self, dates: pd.Index) -> str:
        """The dates forecast and the windows, in words."""
        first, last = map(format_date, dates[[0, -1]])
        kind = "an expanding window from" if self.expanding else "a window of"
        text = f"{len(dates)} days from {first} to {last}; {kind} {self.window}"
        if not isinstance(self.model, Baseline):
            text += f", refitted every {self.refit_every}"
        return text

    def _doubts(self) -> list[str]:
        """A line on the refits that have not converged, and one on the windows that failed."""
        lines = []
        if doubtful := self._unconverged:
            lines.append(f"NOT CONVERGED: {doubtful} of {len(self.refits)} refits. See `refits`.")
        if failed := len(self.failures):
            lines.append(f"FAILED: {failed} of {len(self.refits)} windows. See `failures`.")
        return lines

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(BaseBacktest):
    """Out-of-sample forecasts, by the date forecast, and the returns that followed.

    Attributes
    ----------
    model, alphas, window, refit_every, expanding, tail, horizon
        As given to `backtest`; the alphas in rising order.
    seed
        The seed, given or made.
    returns
        What was scored. NaN where the series, or one that the portfolio holds, has no return.
        Over a longer horizon these are sums, dated by their first days.
    scores
        By date: the predictive `volatility`, the probability transform `pit`, the `log_score`,
        and `es_975`, the 97.5% ES, if 0.01 or 0.025 is among the alphas. Over a longer horizon
        that is always there, and so is `var_1_day`, the 1% VaR of the first day alone.
    refits
        By the first date that each serves: its window's `start` and `end`, the `days` that it
        serves, `converged`, the worst `r_hat` and `ess`, `divergences`, `problems`, `notes`,
        `attempts` and `error`.
    carried
        The number of days on which only some of a portfolio's markets were open. Their returns are
        scored with those of the next day on which all were.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"]["2016":]
    >>> result = pr.backtest(pr.EWMA(), returns, window=500)
    >>> result.table().tail(1).round(4)
                return    var      es  lower  upper
    date
    2018-12-31  0.0085 -0.042 -0.0482 -0.042 -0.042
    """

    returns: pd.Series
    scores: pd.DataFrame
    _levels: Floats
    _tails: Floats  # of the short position, for the upper tail
    tail: Tail = "lower"
    horizon: int = 1
    _daily: pd.Series | None = None
    carried: int = 0

    @property
    def daily_returns(self) -> pd.Series:
        """The return of each day alone, whatever the horizon."""
        return self.returns if self._daily is None else self._daily

    def table(self, alpha: float | None = None) -> pd.DataFrame:
        """By date: the `return`, its `var` and `es`, and the VaR's 90% credible interval."""
        levels = self._levels[:, self.alphas.index(self.level(alpha))]
        table = pd.DataFrame(levels, self.returns.index, LEVEL_COLUMNS, copy=True)
        table.insert(0, "return", self.returns)
        if (self.tail, self.horizon) != ("lower", 1):
            table.attrs.update(tail=self.tail, horizon=self.horizon)  # which `rank` reads
        return table

    def breaches(self, alpha: float | None = None) -> pd.DataFrame:
        """The rows of `table` on which the return went beyond the VaR."""
        table = self.table(alpha)
        lower = as_lower(table, self.tail)
        return table[lower["return"] < lower["var"]]

    def tests(
        self, alpha: float | None = None, *, seed: int = 0, two_sided: bool = False
    ) -> pd.DataFrame:
        """Run the tests of `evaluate`, Acerbi and Székely's, and two of the whole forecast law.

        Parameters
        ----------
        alpha
            By default all of them; the rows are then by alpha and test, if there are several.
        seed
            For the p-values that are simulated.
        two_sided
            Whether to add `mcneil_frey_two_sided`, which also rejects an ES that is too deep.
            It needs a horizon of 1.

        Returns
        -------
        pandas.DataFrame
            `statistic`, `pvalue` and `verdict` by test, as from `evaluate`.
        """
        if alpha is None and len(self.alphas) > 1:
            each = {
                alpha: self.tests(alpha, seed=seed, two_sided=two_sided) for alpha in self.alphas
            }
            return pd.concat(each, names=["alpha"])
        alpha = self.level(alpha)
        table = as_lower(self.table(alpha), self.tail).join(self.scores)
        horizon = self.horizon
        tails = self._tails[:, self.alphas.index(alpha)]
        if table["es"].isna().all():  # a quantile regression
            rows = var_verdicts(table[["return", "var"]], alpha, seed, horizon, two_sided)
        else:
            rows = var_verdicts(table, alpha, seed, horizon, two_sided)
            rows["acerbi_szekely"] = shortfall_verdict(table, tails, alpha, seed, horizon)
            rows |= density_verdicts(table["pit"].to_numpy(), horizon)
        return self._marked(tabulate(rows))

    def monitor(self, alpha: float | None = None, *, level: float = LEVEL) -> Monitor:
        """The running evidence that the ES is understated, which is valid however often one looks.

        `level` is the probability of a false alarm, over any length of time.

        Returns
        -------
        Monitor
            Its `evidence` by date, a `pvalue`, the date of the first `alarm`, and a `verdict`.

        Examples
        --------
        >>> returns = pr.load_dataset("markets")["SP500"]
        >>> pr.backtest(pr.EWMA(), returns, window=500).monitor().alarm is not None
        True
        """
        table = as_lower(self.table(alpha), self.tail)
        return monitor(table, self.level(alpha), self.horizon, level)

    def capital(self, rule: Literal["1996", "frtb"] = "1996", es: Any = None) -> pd.DataFrame:
        """A Basel charge for market risk, day by day: in the returns' units, or a book's money.

        It needs daily returns, a horizon of 1 or 10, and as a rule 0.01 among the alphas. A missing
        forecast counts as a breach, and the last one stands in for it. The breaches are always
        those of one day. For the upper tail, the charge is that of a short position.

        Parameters
        ----------
        rule
            "1996", which rests on the ten-day VaR, scaled up if the backtest is of one day; or
            today's, "frtb". That is computed for ten days alone, without longer liquidity
            horizons or a period of stress.
        es
            For "frtb": the 97.5% ES of ten-day returns, which the rule forbids scaling up from
            one day. A backtest with ``horizon=10`` has its own. Give any other such a backtest,
            or figures dated by the first of the ten days, each of which stands until the next.

        Returns
        -------
        pandas.DataFrame
            `var_10_days`, a positive loss, and `mean_60_days` of it; the `breaches` in the last 250
            days with a return, of which `days` were there to count; their `zone` and `multiplier`;
            the `capital`; and `es_10_days`, the 97.5% ES scaled as the VaR is. Under "frtb",
            `es_10_days` is from `es` and takes the place of `var_10_days`.
        """
        check_choice("rule", str(rule), ("1996", "frtb"))
        check_daily(self.returns.index)
        if self.horizon not in (1, HORIZON):
            raise InputError(
                f"Basel's capital needs a backtest with horizon=1 or {HORIZON}, not {self.horizon}."
            )
        if rule == "frtb" and es is None and self.horizon == HORIZON:
            es = self
        if (es is None) == (rule == "frtb"):
            raise InputError(
                'rule="frtb" and es= go together: that rule needs the 97.5% ES of ten-day returns. '
                "Run the backtest with horizon=10, or pass such a backtest, or that ES by date."
            )
        sign = tail_sign(self.tail)
        returns = sign * self.daily_returns
        own_es = sign * self.scores["es_975"]
        var = sign * (
            self.table(VAR_ALPHA)["var"] if self.horizon == 1 else self.scores["var_1_day"]
        )
        if isinstance(es, Backtest):
            return frtb_capital(returns, var, sign * es._ten_day_shortfall(self))
        if es is not None:
            return frtb_capital(returns, var, sign * ten_day_shortfall(es, sign * var))
        if self.horizon == 1:
            return basel_capital(returns, var, own_es)
        return ten_day_capital(returns, var, sign * self.table(VAR_ALPHA)["var"], own_es)

    def _ten_day_shortfall(self, other: "Backtest") -> pd.Series:
        """The ES that today's rule needs, on the dates of a backtest of the same position."""
        if (self.horizon, self.tail) != (HORIZON, other.tail):
            raise InputError(
                f"es must be a backtest with horizon={HORIZON} and tail={other.tail!r}, and has "
                f"horizon={self.horizon} and tail={self.tail!r}."
            )
        if isinstance(self.model, EWMA | VarianceCovariance):
            raise InputError(
                f'{self.model} scales its ten days up from one, which rule="frtb" forbids. Use a '
                "model, or HistoricalSimulation()."
            )
        theirs = other.daily_returns
        differences = (self.daily_returns.reindex(theirs.index) - theirs).abs()
        if not differences.max() <= 1e-5 * theirs.abs().mean():
            raise InputError("es must be a backtest of the same returns, on some of the same days.")
        return self.scores["es_975"].reindex(theirs.index)

    def plot(self, ax: "Axes | None" = None, alpha: float | None = None) -> "Axes":
        """Draw the returns, the VaR with its interval, the ES, and the breaches."""
        from ..reporting.plots.results import plot_backtest

        return plot_backtest(self, ax, alpha=alpha)

    def __repr__(self) -> str:
        lines = [
            f"Backtest of {self.model} on {self.returns.name}",
            self._period(self.returns.index),
        ]
        if self.horizon > 1:
            lines.append(f"Each forecast is of {self.horizon} days, so breaches come in runs.")
        var = "upper-tail VaR" if self.tail == "upper" else "VaR"
        scored = np.sum(self.returns.notna() & self.table(self.alphas[0])["var"].notna())
        for alpha in self.alphas:
            count = len(self.breaches(alpha))
            lines.append(f"{100 * alpha:g}% {var}: {count} breaches, {alpha * scored:.1f} expected")
        if gaps := self.returns.isna().sum():
            whole = f" over all {self.horizon} days" if self.horizon > 1 else ""
            lines.append(f"{gaps} days have no return{whole}, and are not scored.")
        if self.carried:
            lines.append(
                f"On {self.carried} days a market was closed: the others' returns are carried into "
                "the next day that is scored."
            )
        return "\n".join([*lines, *self._doubts()])


def simple_table(backtest: Backtest, whole: float) -> pd.DataFrame:
    """The `table` of one series' log returns as simple returns, where `whole` is 100%.

    An ES is a mean, and so lies above its plain conversion. The gap, which is small, is taken from
    the few breaches that were simulated for each day.
    """
    table: Any = np.expm1(backtest.table() / whole)
    tails = backtest._tails[:, backtest.alphas.index(backtest.level())]
    tails = tail_sign(backtest.tail) * tails / whole
    table["es"] += np.expm1(tails).mean(axis=1) - np.expm1(tails.mean(axis=1))
    return whole * table
