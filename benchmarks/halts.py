"""Whether the return that ends a halt should span it, by predictive score on Tehran's banks.

Run `python benchmarks/halts.py FILE`, for a CSV of the banks' percent log returns by date, with
empty cells on halted days. Every other bank chooses the default, and the rest report on it.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import posterisk as pr

RULES = ("single", "span", "auto")
STEP = 750  # days between refits, each to all the days before
SAMPLING = {"draws": 200, "tune": 200, "chains": 1, "seed": 1, "progress": False}


def scores(returns: pd.Series, reopening: str) -> pd.DataFrame:
    """Each day's log score under GJR-t, out of sample, and the 5% VaR's breaches after halts."""
    returns, tables = returns.loc[returns.first_valid_index() :], []
    for row in range(STEP, len(returns), STEP):
        with warnings.catch_warnings():
            # One short chain a refit serves a comparison, and the stale runs are known.
            warnings.simplefilter("ignore", pr.ConvergenceWarning)
            warnings.simplefilter("ignore", pr.DataWarning)
            fit = pr.fit(pr.GJR(), returns.iloc[:row], reopening=reopening, **SAMPLING)
            fit = fit.update(returns.iloc[fit.sample.days : row + STEP])
        terms, idle = fit.log_likelihood()[0].to_numpy(), fit.sample.traded.iloc[:, 0].isna()
        table = pd.DataFrame({"ends_halt": idle.rolling(5).sum().shift() == 5, "breach": False})
        table["score"] = logsumexp(terms, axis=0) - np.log(len(terms))
        table = table[~idle].loc[returns.index[row] :]
        for date in table.index[table["ends_halt"]]:
            forecast = fit.forecast(at=date)
            var = pr.value_at_risk(forecast, 0.05).value * forecast.stretch.get(returns.name, 1)
            table.loc[date, "breach"] = returns[date] < var
        tables.append(table)
    return pd.concat(tables)


def compare(banks: pd.DataFrame) -> pd.DataFrame:
    """Each rule's gain over "single", on all days and on those that end a halt."""
    found = {rule: pd.concat([scores(banks[name], rule) for name in banks]) for rule in RULES}
    rows = {}
    for rule, days in found.items():
        gain, ends = days["score"].to_numpy() - found["single"]["score"], days["ends_halt"]
        behind = days["score"].to_numpy() - found["span"]["score"]
        rows[rule] = {
            "days": len(days),
            "gain": gain.sum(),
            "se": gain.std() * np.sqrt(len(gain)),
            "over span": behind.sum(),
            "its se": behind.std() * np.sqrt(len(behind)),
            "halts": ends.sum(),
            "gain at their ends": gain[ends].sum(),
            "breaches there": days["breach"][ends].sum(),
        }
    return pd.DataFrame(rows).T.round(1)


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True).drop(columns="TEDPIX")
    for title, half in (("Chosen on", table.iloc[:, ::2]), ("Reported on", table.iloc[:, 1::2])):
        print(f"{title} {', '.join(half)}\n{compare(half).to_string()}", flush=True)
