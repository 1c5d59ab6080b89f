"""The Basel traffic light, and the capital charges that follow from it."""

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ..data.errors import InputError

VAR_ALPHA = 0.01
ES_ALPHA = 0.025
YEAR = 250
HORIZON = 10
_QUARTER = 60
_SHORTEST_DAY = pd.Timedelta(hours=18)  # the time of a close may vary
_MULTIPLIERS = {  # by breaches
    "1996": np.array([3.0] * 5 + [3.40, 3.50, 3.65, 3.75, 3.85, 4.0]),
    "frtb": np.array([1.5] * 5 + [1.70, 1.76, 1.83, 1.88, 1.92, 2.0]),
}


def check_daily(dates: pd.Index) -> None:
    """Refuse dates that are not a day apart. Undated returns are taken to be daily."""
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return
    step = pd.Series(dates).diff().median()
    days = dates.tz_localize(None).to_numpy("datetime64[D]")
    if step < _SHORTEST_DAY or np.median(np.busday_count(days[:-1], days[1:])) > 1:
        apart = f"{step.days} days" if step.days else f"{step.total_seconds() / 60:g} minutes"
        raise InputError(
            f"Basel's capital counts in days, and these returns are {apart} apart. Backtest daily "
            "returns."
        )


def zone(breaches: int, days: int = YEAR, alpha: float = VAR_ALPHA) -> str:
    """Green, amber or red, by Basel's binomial rule: amber from 5 of 250 at 1%, red from 10."""
    at_most = bdtr(breaches, days, alpha) if breaches else 0.0
    return "green" if at_most < 0.95 else "amber" if at_most < 0.9999 else "red"


def exceptions(returns: pd.Series, var: pd.Series) -> pd.Series:
    """For each day with a return, whether it counts: as a breach, or for want of a forecast."""
    return ((returns < var) | var.isna())[returns.notna()]


def basel_capital(returns: pd.Series, var: pd.Series, es: pd.Series) -> pd.DataFrame:
    """The charge of 1996, from the 1% VaR and the 2.5% ES of one day."""
    return ten_day_capital(returns, var, np.sqrt(HORIZON) * var, np.sqrt(HORIZON) * es)


def ten_day_capital(
    returns: pd.Series, one_day_var: pd.Series, var: pd.Series, es: pd.Series
) -> pd.DataFrame:
    """The charge of 1996, from the 1% VaR and the 2.5% ES of ten days."""
    table = _charge("1996", returns, one_day_var, -var.ffill().rename("var_10_days"))
    return table.assign(es_10_days=-es.ffill()).rename_axis(columns="Basel 1996")


def frtb_capital(returns: pd.Series, var: pd.Series, es: pd.Series) -> pd.DataFrame:
    """Today's charge, from the 1% VaR of one day and the 2.5% ES of ten."""
    table = _charge("frtb", returns, var, -es.ffill().rename("es_10_days"))
    return table.rename_axis(columns="Basel FRTB")


def _charge(rule: str, returns: pd.Series, var: pd.Series, loss: pd.Series) -> pd.DataFrame:
    mean = loss.rolling(_QUARTER, min_periods=1).mean()
    totals = np.r_[0, exceptions(returns, var).cumsum()].astype(int)
    seen = (returns.notna().cumsum() - returns.notna()).to_numpy()  # the returns before each day
    days = np.minimum(seen, YEAR)
    breaches = totals[seen] - totals[seen - days]
    multiplier = _MULTIPLIERS[rule].take(breaches, mode="clip")
    return pd.DataFrame(
        {
            loss.name: loss,
            "mean_60_days": mean,
            "days": days,
            "breaches": breaches,
            "zone": [zone(count) for count in breaches],
            "multiplier": multiplier,
            "capital": np.maximum(loss, multiplier * mean).clip(lower=0),
        }
    )
