"""The Basel traffic light, and the capital charge that follows from it."""

import numpy as np
import pandas as pd
from scipy.special import bdtr

VAR_ALPHA, ES_ALPHA = 0.01, 0.025
YEAR = 250
_QUARTER, _HORIZON = 60, 10
_MULTIPLIERS = np.array([3.0] * 5 + [3.40, 3.50, 3.65, 3.75, 3.85, 4.0])  # by breaches


def zone(breaches: int, days: int = YEAR, alpha: float = VAR_ALPHA) -> str:
    """Green, amber or red, by Basel's binomial rule: amber from 5 of 250 at 1%, red from 10."""
    at_most = bdtr(breaches, days, alpha) if breaches else 0.0
    return "green" if at_most < 0.95 else "amber" if at_most < 0.9999 else "red"


def exceptions(returns: pd.Series, var: pd.Series) -> pd.Series:
    """The days that a supervisor counts: those of a breach, and those without a forecast."""
    return (returns < var) | var.isna()


def basel_capital(returns: pd.Series, var: pd.Series, es: pd.Series) -> pd.DataFrame:
    """The table of `Backtest.capital`, from the 1% VaR and the 2.5% ES of one day."""
    loss = -np.sqrt(_HORIZON) * var.ffill()
    mean = loss.rolling(_QUARTER, min_periods=1).mean()
    counts = exceptions(returns, var).rolling(YEAR, min_periods=1).sum()
    breaches = counts.shift(fill_value=0).astype(int)
    multiplier = _MULTIPLIERS[np.minimum(breaches.to_numpy(), len(_MULTIPLIERS) - 1)]
    return pd.DataFrame(
        {
            "var_10_days": loss,
            "mean_60_days": mean,
            "days": np.minimum(np.arange(len(var)), YEAR),
            "breaches": breaches,
            "zone": breaches.map(zone),
            "multiplier": multiplier,
            "capital": np.maximum(loss, multiplier * mean).clip(lower=0),
            "es_10_days": -np.sqrt(_HORIZON) * es.ffill(),
        }
    )
