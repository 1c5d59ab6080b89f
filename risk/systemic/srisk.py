"""What an institution loses when the system falls: MES, LRMES, SRISK and SES."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.accounts import check_leverage
from ...data.validation import Units, check_alpha, unit_size
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.predictive.base import JointLaw
from ...models.work import Work
from ..institutions import Institutions, NothingToMeasure, check_number
from .amounts import amounts_of, date_notes

_CAP_MATTERS = 0.01  # a note is added if gains in a crisis exceed the cap more often than this


def _mes(firms: Institutions, law: JointLaw, alpha: float, threshold: float | None) -> Floats:
    if threshold is None:
        return law.shortfalls(firms.system, firms.members, alpha)
    return law.tail_means(firms.system, firms.members, np.full(law.size, threshold))


def mes(
    forecast: Forecast,
    system: Any,
    alpha: float = 0.05,
    threshold: float | None = None,
    *,
    institutions: Any = None,
    draws: int | None = None,
) -> Estimate:
    """The marginal expected shortfall: an institution's mean return when the system falls.

    Parameters
    ----------
    forecast, system, institutions, draws
        As for `covar`.
    alpha
        The system falls when it is at or below its VaR of this tail probability.
    threshold
        If given, it replaces that VaR. It is in the units of the returns.

    Returns
    -------
    Estimate
        The posterior mean for each institution. A loss is negative.

    References
    ----------
    Acharya, Pedersen, Philippon and Richardson (2017). Measuring systemic risk. Review of Financial
        Studies.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}))
    >>> pr.mes(forecast, system="market").value.round(2).to_dict()
    {'bank': -3.09}
    """
    firms = Institutions.of("MES", forecast, system, institutions, draws)
    alpha = check_alpha(alpha)
    name = f"{100 * alpha:g}% MES, given {firms.system_name} below its VaR"
    if threshold is not None:
        threshold = check_number("threshold", threshold)
        name = f"MES, given {firms.system_name} below {threshold:g}"
    return firms.measure(name, lambda law: _mes(firms, law, alpha, threshold))


def _crisis(
    firms: Institutions, threshold: float, units: Units, log: bool, gain_cap: float
) -> tuple[str, Callable[[JointLaw], Floats], list[str]]:
    """The crisis in words, LRMES as a function of the law, and notes on the cap."""
    hint = "the system's fall as a fraction between -1 and 0, such as -0.10, whatever the units"
    threshold = check_number("threshold", threshold, -1, 0, hint)
    hint = "a positive fraction, such as 1 for +100%"
    gain_cap = check_number("gain_cap", gain_cap, 0, hint=hint)
    size = unit_size(units, firms.forecast.period_volatility())
    limits = np.array([threshold, gain_cap])
    cutoff, cap = size * (np.log1p(limits) if log else limits)

    def mean(law: JointLaw, transform: Callable[[Floats], Floats]) -> Floats:
        return law.tail_means(firms.system, firms.members, np.full(law.size, cutoff), transform)

    def loss(returns: Floats) -> Floats:
        held = np.minimum(returns, cap) / size
        return -np.expm1(held) if log else -np.maximum(held, -1)

    with Work("Simulating the crisis"):
        capped = mean(firms.law.thin(20), lambda returns: 1.0 * (returns > cap)).mean(axis=0)
    notes = [
        f"{name} is so volatile that its figure depends on gain_cap."
        for name, chance in zip(firms.trading, capped, strict=True)
        if chance > _CAP_MATTERS
    ]
    words = f"given a fall of {-100 * threshold:g}% in {firms.system_name}"
    return words, lambda law: mean(law, loss), notes


def lrmes(
    forecast: Forecast,
    system: Any,
    threshold: float = -0.10,
    units: Units = "decimal",
    *,
    log: bool = True,
    gain_cap: float = 1.0,
    institutions: Any = None,
    draws: int | None = None,
) -> Estimate:
    """The long-run MES: the share of its value that an institution loses in a crisis.

    Parameters
    ----------
    forecast
        A joint forecast over the length of the crisis, usually ``fit.forecast(horizon=22)``.
    system, institutions, draws
        As for `covar`.
    threshold
        A crisis is an arithmetic return of the system below this fraction, whatever the units.
    units
        The units of the returns: "decimal" or "percent".
    log
        Whether they are log returns. If not, their sum stands for the compound return.
    gain_cap
        A gain counts up to this fraction. Heavy-tailed log returns have no finite mean arithmetic
        return, so without a cap one path could decide the figure.

    Returns
    -------
    Estimate
        The posterior mean for each institution, as a fraction. A loss is positive.

    Examples
    --------
    >>> month = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}) / 1000)
    >>> pr.lrmes(month, system="market").value.round(3).to_dict()
    {'bank': 0.091}
    """
    firms = Institutions.of("LRMES", forecast, system, institutions, draws)
    words, figures, notes = _crisis(firms, threshold, units, log, gain_cap)
    return firms.measure(f"LRMES, {words}", figures, *notes, is_return=False)


def _balance_sheets(
    firms: Institutions, debt: Any, equity: Any
) -> tuple[Institutions, Floats, Floats, list[str]]:
    """Mark institutions without usable debt or equity as absent, and give the others' amounts.

    The notes that follow the debt and the equity state their dates.
    """
    debt, debt_dates = amounts_of(firms, debt, "debt")
    equity, equity_dates = amounts_of(firms, equity, "equity")
    faults = {
        "has no figure for debt": debt.isna(),
        "has no figure for equity": equity.isna(),
        "has negative debt": debt < 0,
        "has no market value": equity == 0,
        "has negative equity, which is a book value: pass its market value": equity < 0,
    }
    unusable = {name: why for why, found in faults.items() for name in found.index[found]}
    firms = replace(firms, absent=unusable | firms.absent)
    if not firms.trading:
        raise NothingToMeasure(f"No institution has usable debt and equity. {firms.notes[0]}")
    debt = debt[firms.trading]
    equity = equity[firms.trading]
    check_leverage(debt, equity, "debt and equity")
    notes = date_notes(firms, debt_dates, "debt") + date_notes(firms, equity_dates, "equity")
    return firms, debt.to_numpy(), equity.to_numpy(), notes


def capital_shortfall(debt: Floats, equity: Floats, loss: Floats, k: float) -> Floats:
    """The capital lacking once the equity has lost this share. A surplus is negative."""
    return k * debt - (1 - k) * equity * (1 - loss)


def srisk(
    forecast: Forecast,
    system: Any,
    debt: Any,
    equity: Any,
    k: float = 0.08,
    threshold: float = -0.10,
    units: Units = "decimal",
    *,
    total: bool = False,
    log: bool = True,
    gain_cap: float = 1.0,
    institutions: Any = None,
    draws: int | None = None,
) -> Estimate:
    """The capital that an institution would lack in a crisis.

    It is ``k * debt - (1 - k) * equity * (1 - LRMES)``.

    Parameters
    ----------
    forecast, system, threshold, units, log, gain_cap, institutions, draws
        As for `lrmes`.
    debt, equity
        Book liabilities and the market value of equity, in one currency, by institution. Of a
        table by date, the last figures up to the forecast's origin are read. An institution
        without both, or with equity of zero or less, gets NaN and a line in `notes`.
    k
        The share of its assets that an institution should hold as capital.
    total
        Whether to give one figure: in each draw, the sum of the positive shortfalls.

    Returns
    -------
    Estimate
        The posterior mean, in that currency. A surplus is negative. `notes` gives the dates of the
        figures that were read from a table.

    Warns
    -----
    DataWarning
        If the debt is over 460 days old or the equity over 35, or if the median institution's debt
        is not 1 to 100 times its equity. See `trust`.

    References
    ----------
    Brownlees and Engle (2017). SRISK: a conditional capital shortfall measure of systemic risk.
        Review of Financial Studies.

    Examples
    --------
    >>> month = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}) / 1000)
    >>> pr.srisk(month, "market", debt={"bank": 950}, equity={"bank": 50}).value.round(1).to_dict()
    {'bank': 34.2}
    """
    firms = Institutions.of("SRISK", forecast, system, institutions, draws)
    k = check_number("k", k, 0, 1, "a fraction between 0 and 1, such as 0.08")
    firms, owed, owned, dated = _balance_sheets(firms, debt, equity)
    words, loss, notes = _crisis(firms, threshold, units, log, gain_cap)

    def figures(law: JointLaw) -> Floats:
        lacking = capital_shortfall(owed, owned, loss(law), k)
        return np.maximum(lacking, 0).sum(axis=1) if total else lacking

    name = "Total SRISK" if total else "SRISK"
    return firms.measure(f"{name}, {words}", figures, *notes, *dated, is_return=False)


def ses(
    forecast: Forecast,
    system: Any,
    debt: Any,
    equity: Any,
    alpha: float = 0.05,
    *,
    mes_weight: float,
    leverage_weight: float,
    intercept: float = 0.0,
    institutions: Any = None,
    draws: int | None = None,
) -> Estimate:
    """The systemic expected shortfall: a linear combination of MES and leverage.

    It is ``intercept + mes_weight * (-MES) + leverage_weight * (debt + equity) / equity``.

    Parameters
    ----------
    forecast, system, alpha, institutions, draws
        As for `mes`.
    debt, equity
        As for `srisk`.
    mes_weight, leverage_weight, intercept
        From your regression of losses in a crisis on MES, as a positive loss in the units of the
        returns, and on leverage. They differ by market and crisis, so there are no defaults.

    Returns
    -------
    Estimate
        The posterior mean for each institution. Larger is riskier.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}))
    >>> ses = pr.ses(forecast, "market", debt=950, equity=50, mes_weight=1, leverage_weight=0.1)
    >>> ses.value.round(2).to_dict()
    {'bank': 5.09}
    """
    firms = Institutions.of("SES", forecast, system, institutions, draws)
    alpha = check_alpha(alpha)
    firms, owed, owned, dated = _balance_sheets(firms, debt, equity)
    weight = check_number("mes_weight", mes_weight)
    leverage = (owed + owned) / owned
    intercept = check_number("intercept", intercept)
    fixed = intercept + check_number("leverage_weight", leverage_weight) * leverage
    return firms.measure(
        f"SES, given {firms.system_name} below its {100 * alpha:g}% VaR",
        lambda law: fixed - weight * _mes(firms, law, alpha, None),
        *dated,
        is_return=False,
    )
