"""A finished systemic backtest."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ..data.errors import InputError
from ..data.validation import check_choice
from ..models.arrays import Floats
from ..models.quantile.model import QuantileRegression
from .monitoring import Monitor, monitor
from .result import BaseBacktest
from .systemic_verdicts import systemic_tests
from .verdicts import LEVEL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURES = [
    *("var", "system_var", "covar", "mes"),
    *("es", "system_es", "volatility", "system_volatility"),
    "covar_given",
]
_MOST_SHOWN = 20  # firms, in print


@dataclass(frozen=True, eq=False, repr=False)
class SystemicBacktest(BaseBacktest):
    """Each firm's out-of-sample CoVaR and MES, by the date forecast, and the returns that followed.

    Attributes
    ----------
    model, alphas, window, refit_every, expanding, system
        As given to `backtest`; the alphas in rising order.
    seed
        The seed, given or made.
    returns
        What was scored, by date and series. A stale zero, or that of an atom, is NaN.
    refits
        As for `Backtest`, with the firms that each refit has `left_out`. Its `notes` say why.

    Examples
    --------
    >>> returns = pr.load_dataset("us_stocks").loc["2007":"2008", ["SP500", "JPM"]]
    >>> model = pr.QuantileRegression(0.05)
    >>> result = pr.backtest(model, returns, system="SP500", window=250, refit_every=250, seed=1)
    >>> list(result.table("JPM").columns[:6])
    ['return', 'system', 'var', 'system_var', 'covar', 'mes']
    """

    system: str
    returns: pd.DataFrame
    _figures: Floats  # by day, series, alpha and `FIGURES`

    _usual_alpha = 0.05

    @property
    def firms(self) -> list[str]:
        """Every series but the system."""
        return [name for name in self.returns if name != self.system]

    @property
    def distress(self) -> Literal["at", "below"]:
        """Where the CoVaR puts the firm: below its VaR, or at it under a quantile regression."""
        return "at" if isinstance(self.model, QuantileRegression) else "below"

    def _firm(self, firm: Any) -> str:
        if firm is None and len(self.firms) == 1:
            return self.firms[0]
        if firm is None:
            raise InputError(f"Name one of the {len(self.firms)} firms, such as {self.firms[0]!r}.")
        check_choice("firm", str(firm), self.firms)
        return str(firm)

    def table(self, firm: Any = None, alpha: float | None = None) -> pd.DataFrame:
        """One firm's forecasts and what followed, by date.

        The columns are the firm's `return` and that of the `system`; the VaR of each, `var` and
        `system_var`; the `covar` and the `mes`; and then `es`, `system_es`, `volatility` and
        `system_volatility`. A forecast is NaN while the firm is not listed, halted or failed.

        A quantile regression has no means or volatilities. It has `covar_given` too: the system's
        quantile given the return that the firm had, which is what its test uses.
        """
        firm = self._firm(firm)
        alpha = self.level(alpha)
        position = list(self.returns).index(firm)
        figures = self._figures[:, position, self.alphas.index(alpha)]
        table = pd.DataFrame(figures, self.returns.index, FIGURES, copy=True)
        if self.distress == "below":
            del table["covar_given"]
        table.insert(0, "return", self.returns[firm])
        table.insert(1, "system", self.returns[self.system])
        table.attrs["distress"] = self.distress
        return table

    def tables(self, alpha: float | None = None) -> dict[str, pd.DataFrame]:
        """The `table` of each firm."""
        return {firm: self.table(firm, alpha) for firm in self.firms}

    def breaches(self, firm: Any = None, alpha: float | None = None) -> pd.DataFrame:
        """The rows of `table` on which the firm broke its VaR, and the system the CoVaR."""
        table = self.table(firm, alpha)
        return table[_in_distress(table) & (table["system"] < _tested_covar(table))]

    def tests(self, alpha: float | None = None, *, seed: int = 0) -> pd.DataFrame:
        """Judge the CoVaR and the MES of each firm, and of all of them pooled.

        Parameters
        ----------
        alpha
            By default all of them; the rows are then by alpha too, if there are several.
        seed
            For the p-values that are simulated.

        Returns
        -------
        pandas.DataFrame
            By firm and test: the `statistic`, its `pvalue`, the `days` of distress that it rests
            on, the `ratio` of what happened to what was forecast, and the `verdict` in words.
        """
        if alpha is None and len(self.alphas) > 1:
            each = {alpha: self.tests(alpha, seed=seed) for alpha in self.alphas}
            return pd.concat(each, names=["alpha"])
        alpha = self.level(alpha)
        return self._marked(systemic_tests(self.tables(alpha), alpha, seed))

    def monitor(
        self, series: Any = None, alpha: float | None = None, *, level: float = LEVEL
    ) -> Monitor:
        """The running evidence that the ES of the system, or of a firm, is understated.

        The measures rest on those tails. See `Backtest.monitor`.
        """
        if self.distress == "at":
            raise InputError("A quantile regression has no ES to monitor. Backtest a joint model.")
        if series is not None and str(series) != self.system:
            table = self.table(series, alpha)[["return", "var", "es"]]
        else:
            # Under Pairwise each pair has tails of its own, and so the firms' figures are averaged.
            columns = {"system": "return", "system_var": "var", "system_es": "es"}
            each = pd.concat(own[list(columns)] for own in self.tables(alpha).values())
            table = each.groupby(level=0).mean().rename(columns=columns)
        return monitor(table, self.level(alpha), level=level)

    def summary(self, alpha: float | None = None) -> pd.DataFrame:
        """Count each firm's days of distress and breaches, and set its MES beside what followed.

        Returns
        -------
        pandas.DataFrame
            By firm: the `days` scored, those of its `distress`, the CoVaR's `breaches` on those and
            the number `expected`; and on the system's bad days, the mean `mes` and the mean return
            that was `realised`.
        """
        rows = {}
        for firm, table in self.tables(alpha).items():
            table = table.dropna(subset=["return", "system", "var"])
            distress = int(_in_distress(table).sum())
            falls = table[table["system"] < table["system_var"]]
            rows[firm] = {
                "days": len(table),
                "distress": distress,
                "breaches": len(self.breaches(firm, alpha)),
                "expected": self.level(alpha) * distress,
                "mes": falls["mes"].mean(),
                "realised": falls["return"].mean(),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("firm")

    def plot(
        self, ax: "Axes | None" = None, alpha: float | None = None, *, firm: Any = None
    ) -> "Axes":
        """Draw one firm's CoVaR by date, or without a `firm`, how each of several fared."""
        from ..reporting.plots.results import plot_systemic_backtest

        return plot_systemic_backtest(self, ax, alpha, firm)

    def __repr__(self) -> str:
        firms = self.firms[0] if len(self.firms) == 1 else f"{len(self.firms)} firms"
        lines = [
            f"Systemic backtest of {self.model}: {firms} beside {self.system}",
            self._period(self.returns.index),
        ]
        for alpha in self.alphas:
            summary = self.summary(alpha)
            lines.append(
                f"{100 * alpha:g}% CoVaR: {summary['breaches'].sum()} breaches on "
                f"{summary['distress'].sum()} days of a firm's distress, "
                f"{summary['expected'].sum():.1f} expected"
            )
            formats: Any = {"expected": "{:.1f}".format}
            lines.append(
                summary.to_string(
                    formatters=formats, float_format="{:#.3g}".format, max_rows=_MOST_SHOWN
                )
            )
        if self.distress == "at":
            lines.append("A quantile regression is read at the firm's return, and has no MES.")
        if short := int((self.refits["left_out"] != "").sum()):
            lines.append(f"{short} of {len(self.refits)} refits left firms out. See `refits`.")
        return "\n".join([*lines, *self._doubts()])


def _in_distress(table: pd.DataFrame) -> pd.Series:
    return table["return"] < table["var"]


def _tested_covar(table: pd.DataFrame) -> pd.Series:
    return table["covar_given" if "covar_given" in table else "covar"]
