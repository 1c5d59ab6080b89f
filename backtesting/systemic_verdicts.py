"""Test forecasts of CoVaR and MES, and say in words what each test finds.

Both measures are about days of distress, of which there are few. Firms are in distress on the same
days, so a test of all of them together takes the date as its observation, and not the firm's day.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.errors import InputError
from . import coverage
from .evaluation import Tests
from .verdicts import FEWEST_BREACHES, LEVEL, Row, generator, untested, worded

POOLED = "pooled"
_NOTABLE = 0.05  # a difference between two ratios


class Finding(NamedTuple):
    """A row of the table of tests.

    Attributes
    ----------
    days
        The dates of distress on which the test rests.
    ratio
        Realised over forecast: the breaches of the CoVaR, or the firms' losses.
    """

    statistic: float
    pvalue: float
    days: int
    ratio: float
    verdict: str


def systemic_tests(tables: Mapping[str, pd.DataFrame], alpha: float, seed: int = 0) -> pd.DataFrame:
    """Test the CoVaR and the MES of each firm, and first of all the firms together.

    Each firm's table has `return`, `system`, `var`, `system_var`, `covar`, `mes` and perhaps
    `volatility`, by date. A day that lacks a figure is left out of the test that needs it. A
    quantile regression's CoVaR is of a firm exactly at its VaR, which never happens, so its table
    has `covar_given` too: the regression read at the firm's return. That is tested in its place.
    """
    groups = {name: [table] for name, table in tables.items()}
    if len(tables) > 1:
        if POOLED in tables:
            raise InputError(f"{POOLED!r} names the tests of all the firms. Rename that series.")
        groups = {POOLED: list(tables.values())} | groups
    rows = {}
    for name, group in groups.items():
        rows[name, "covar"] = _covar(group, alpha, generator(seed))
        rows[name, "mes"] = _mes(group, generator(seed))
    index = pd.MultiIndex.from_tuples(list(rows), names=["firm", "test"])
    return Tests(list(rows.values()), index, list(Finding._fields))


def _finding(row: Row, days: int, ratio: float) -> Finding:
    statistic, pvalue, verdict = row
    return Finding(statistic, pvalue, days, ratio, verdict)


def _days(count: int) -> str:
    return "1 day" if count == 1 else f"{count} days"


def _covar(tables: Sequence[pd.DataFrame], alpha: float, rng: np.random.Generator) -> Finding:
    """Whether the system breaches the CoVaR at the rate alpha when a firm breaches its VaR."""
    column = "covar_given" if "covar_given" in tables[0] else "covar"
    rows = pd.concat([table[["return", "system", "var", column]] for table in tables]).dropna()
    rows = rows[rows["return"] < rows["var"]]
    if rows.empty:
        return _finding(untested("it needs days on which the firm breaches its VaR"), 0, np.nan)
    by_date = (rows["system"] < rows[column]).groupby(level=0)
    breaches = by_date.sum().to_numpy()
    count = int(breaches.sum())
    expected = alpha * len(rows)
    days = len(breaches)
    if len(tables) == 1:
        test = coverage.binomial(count, days, alpha)
        facts = f"{count} on the firm's {_days(days)} of distress, {expected:.1f} expected"
    else:
        test = coverage.pooled_binomial(breaches, by_date.size().to_numpy(), alpha, rng)
        facts = (
            f"{count} in {len(rows)} cases of distress, {expected:.1f} expected; the cases fall "
            f"on {_days(days)}, and the breaches on {np.count_nonzero(breaches)}"
        )
    if column != "covar":
        facts += "; the regression is read at the firm's return of that day"
    passed = f"the breaches of the CoVaR fit ({facts})"
    if len(tables) == 1 and _would_miss_double(days, alpha):
        passed += "; so few days would as a rule not reveal twice as many"
    finding = "many" if count > expected else "few"
    risk = "understated" if count > expected else "overstated"
    rejected = f"too {finding} breaches of the CoVaR, systemic risk is {risk} ({facts})"
    return _finding(worded(test, passed, rejected), days, count / expected)


def _would_miss_double(days: int, alpha: float) -> bool:
    """Whether twice the expected breaches would pass the test."""
    return coverage.binomial(min(round(2 * alpha * days), days), days, alpha).pvalue >= LEVEL


def _mes(tables: Sequence[pd.DataFrame], rng: np.random.Generator) -> Finding:
    """Whether the firms' returns average their MES when the system breaches its VaR."""
    rows = pd.concat([_mes_rows(table) for table in tables]).dropna()
    if rows.empty:
        return _finding(untested("it needs forecasts of the MES"), 0, np.nan)
    rows = rows[rows["system"] < rows["system_var"]]
    residuals = ((rows["return"] - rows["mes"]) / rows["scale"]).groupby(level=0).sum()
    days = len(residuals)
    forecast = rows["mes"].sum()
    ratio = float(rows["return"].sum() / forecast) if forecast < 0 else np.nan
    if days < FEWEST_BREACHES:
        reason = f"it needs {FEWEST_BREACHES} days on which the system breaches its VaR"
        return _finding(untested(f"{reason}, and has {days}"), days, ratio)
    test = coverage.mcneil_frey(residuals.to_numpy(), rng, two_sided=True)
    facts = f"on the system's {days} days of distress"
    if forecast < 0:
        facts = f"{ratio:.2f} times the forecast {facts}"
        # The test weighs each day alike, where a few volatile ones can decide the plain ratio.
        scaled = rows[["return", "mes"]].div(rows["scale"], axis=0).sum()
        if scaled["mes"] < 0 and abs(scaled["return"] / scaled["mes"] - ratio) > _NOTABLE:
            facts += f", and {scaled['return'] / scaled['mes']:.2f} times in units of volatility"
    if test.statistic < 0:
        rejected = f"losses go deeper than the MES, systemic risk is understated ({facts})"
    else:
        rejected = f"losses stop short of the MES, systemic risk is overstated ({facts})"
    return _finding(worded(test, f"the losses fit the MES ({facts})", rejected), days, ratio)


def _mes_rows(table: pd.DataFrame) -> pd.DataFrame:
    scale = table.get("volatility", table["var"].abs())
    return table[["return", "system", "system_var", "mes"]].assign(scale=scale.where(scale > 0))
