"""The report's SRISK: the capital that each institution would lack in a crisis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...inference.figures.estimate import Estimate
from ...inference.result import BaseFit
from ...risk.systemic.srisk import capital_shortfall, lrmes
from ..text import period
from .request import Request

_A_MONTH = {"day": 22, "week": 4, "month": 1}


@dataclass(frozen=True)
class Srisk:
    """The balance sheets that were used, the periods that a crisis lasts, and the figures."""

    sheets: pd.DataFrame
    horizon: int
    lrmes: Estimate
    each: Estimate
    total: Estimate


def crisis_horizon(request: Request, index: pd.Index) -> int:
    """The periods that a crisis lasts: by default, those of a month."""
    if horizon := request.crisis_horizon or _A_MONTH.get(period(index)):
        return horizon
    raise InputError(
        "The returns are not daily, weekly or monthly. Give --crisis-horizon, the number of "
        "periods that the crisis of SRISK lasts."
    )


def srisk(fit: BaseFit, sheets: pd.DataFrame, request: Request, units: Any, log: bool) -> Srisk:
    """Simulate the crisis once, for LRMES. SRISK and its total follow from that in each draw."""
    horizon = crisis_horizon(request, fit.sample.returns.index)
    k = request.capital_ratio
    forecast = fit.forecast(horizon)
    firms = [name for name in sheets.index if name in forecast.names]
    try:
        loss = lrmes(forecast, request.system, -request.crisis, units, log=log, institutions=firms)
    except InputError as error:
        reason = str(error).partition(". ")[0].rstrip(".")
        raise InputError(
            f"SRISK cannot be computed. {reason}. Choose a smaller --crisis or a longer "
            "--crisis-horizon."
        ) from None
    sheets = sheets.loc[firms]
    debt, equity = (sheets[column].to_numpy(float) for column in ("debt", "equity"))
    lacking = capital_shortfall(debt, equity, loss.draws.to_numpy().reshape(-1, len(firms)), k)
    name = loss.name.replace("LRMES", "SRISK", 1)
    marks = loss.provenance
    each = Estimate.from_draws(name, lacking, marks, {"series": firms}, rises_with_risk=True)
    total = np.nansum(np.maximum(lacking, 0), axis=1)
    whole = Estimate.from_draws(f"Total {name}", total, marks, rises_with_risk=True)
    return Srisk(sheets, horizon, loss, replace(each, notes=loss.notes), whole)
