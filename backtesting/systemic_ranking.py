"""Rank forecasts of CoVaR or MES, by the test of Fissler and Hoga.

Neither measure can be scored alone. The VaR that defines distress is scored first, and the measure
on the days of that distress second. If the VaRs differ clearly they decide, and otherwise the
second score does.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import format_date
from . import losses, superiority
from .coverage import Floats
from .verdicts import LEVEL

Measure = Literal["covar", "mes"]

_FEWEST_DAYS = 20
_NAMES = {"covar": "CoVaR", "mes": "MES"}
# For each measure: the return whose distress it is conditioned on, and that return's VaR.
_DISTRESS = {"covar": ("return", "var"), "mes": ("system", "system_var")}


def rank_systemic(
    forecasts: Mapping[str, Mapping[str, pd.DataFrame]],
    alpha: float,
    by: Measure,
    benchmark: str | None = None,
) -> pd.DataFrame:
    """Rank the models' tables, by firm, on the firms and the days that all of them forecast.

    A date's loss is the mean over the firms, so that their distress on one day counts once.
    """
    cases = _common_cases({name: _cases(name, own, by) for name, own in forecasts.items()})
    daily = {name: daily_losses(table, alpha, by) for name, table in cases.items()}
    given, var = _DISTRESS[by]
    result = pd.DataFrame(
        [
            {
                "days": len(daily[name]),
                "distress_days": table.index[table[given] < table[var]].unique("date").size,
                "var_loss": daily[name][:, 0].mean(),
                "loss": daily[name][:, 1].mean(),
            }
            for name, table in cases.items()
        ],
        pd.Index(cases, name="model"),
    )
    result.insert(0, "rank", _ranks(result, daily))
    other = result["rank"].idxmin() if benchmark is None else benchmark
    tests = [superiority.fissler_hoga(own, daily[other]) for own in daily.values()]
    result["statistic"] = [test.statistic for test in tests]
    result["pvalue"] = [test.pvalue for test in tests]
    result["var_pvalue"] = [_var_pvalue(own, daily[other]) for own in daily.values()]
    result["verdict"] = [_verdict(result, name, other, by) for name in result.index]
    return result.sort_values("rank", kind="stable")


def _cases(name: str, tables: Mapping[str, pd.DataFrame], by: Measure) -> pd.DataFrame:
    """A model's rows, by firm and date, that have all that the scores need."""
    columns = ["return", "system", _DISTRESS[by][1], by]
    own = {firm: table[columns] for firm, table in tables.items()}
    cases = pd.concat(own, names=["firm", "date"]).dropna()
    if cases.empty:
        raise InputError(f"{name!r} has no forecasts of the {_NAMES[by]} to rank. Leave it out.")
    return cases


def _common_cases(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    first, reference = next(iter(tables.items()))
    shared = reference.index
    for table in tables.values():
        shared = shared[shared.isin(table.index)]
    if (days := shared.unique("date").size) < _FEWEST_DAYS:
        raise InputError(
            f"The backtests have {days} dates in common for the same firms, and ranking needs "
            f"{_FEWEST_DAYS}. Run them over the same days and firms."
        )
    common = {name: table.loc[shared] for name, table in tables.items()}
    returns = common[first][["return", "system"]]
    for name, table in common.items():
        differs = ((table[returns.columns] - returns).abs() > 1e-5 * returns.abs().mean()).any(
            axis=1
        )
        if differs.any():
            firm, date = differs.idxmax()
            raise InputError(
                f"{first!r} and {name!r} have different returns of {firm} or of the system on "
                f"{format_date(date)}. Rank backtests of the same series, in the same units."
            )
    return common


def daily_losses(table: pd.DataFrame, alpha: float, by: Measure) -> Floats:
    """The loss of the VaR and that of the measure, by date."""
    given, var = (table[name].to_numpy() for name in _DISTRESS[by])
    if by == "covar":
        second = losses.pinball(table["system"].to_numpy(), table["covar"].to_numpy(), alpha)
    else:
        second = ((table["return"] - table["mes"]) ** 2).to_numpy()
    both = np.column_stack([losses.pinball(given, var, alpha), np.where(given < var, second, 0)])
    return pd.DataFrame(both, table.index).groupby(level="date").mean().to_numpy()


def _var_pvalue(own: Floats, other: Floats) -> float:
    if superiority.same_losses(own[:, 0], other[:, 0]):
        return 1.0
    return superiority.diebold_mariano(own[:, 0], other[:, 0]).pvalue


def _ranks(result: pd.DataFrame, daily: Mapping[str, Floats]) -> pd.Series:
    """Rank by the measure's loss, among the models whose VaR is not clearly worse than the best.

    The others follow by their VaR's loss. A VaR that is no better than one of theirs is among them,
    though it may be too noisy to be told from the best.
    """
    best = daily[result["var_loss"].idxmin()]
    worse = [_var_pvalue(own, best) < LEVEL for own in daily.values()]
    behind = result["var_loss"] >= result.loc[worse, "var_loss"].min()
    leading = result.loc[~behind, "loss"].rank(method="min")
    trailing = len(leading) + result.loc[behind, "var_loss"].rank(method="min")
    return leading.combine_first(trailing).astype(int)


def _verdict(result: pd.DataFrame, name: str, other: str, by: Measure) -> str:
    row = result.loc[name]
    if name == other:
        place = "the first" if row["rank"] == 1 else "the benchmark"
        return f"{place}, on {row['distress_days']:.0f} days of distress"
    if row["pvalue"] >= LEVEL:
        return f"not told apart from {other}"
    if row["var_pvalue"] < LEVEL:
        column = "var_loss"
        reason = "by the VaR that defines distress, which decides"
    else:
        column = "loss"
        reason = f"by the {_NAMES[by]}, as their VaRs do not clearly differ"
    return (
        f"{'better' if row[column] < result.loc[other, column] else 'worse'} than {other} {reason}"
    )
