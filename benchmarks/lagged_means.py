"""Lagged means out of sample: on six indices of three continents, and on stocks of one exchange.

python benchmarks/lagged_means.py FOLDER [indices6 | dow30]

FOLDER holds indices6_logret.csv.gz, from chaowang-usyd/Realized-ES-CAViaR-M, and
dow30_logret.csv.gz, from ctruciosm/volcompare. Each model is fitted once, to 2010-2015.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr

HORIZON = 10
SERIES = {
    "indices6": ["SP500", "NASDAQ", "FTSE", "DAX", "SMI", "HSI"],
    "dow30": ["AAPL", "CAT", "INTC", "JPM", "MMM", "TRV"],
}


def judge(returns, lagged_means):
    """Print how the ten-day risk of equal parts fared, and give each later day's log score."""
    fitted = returns.loc["2010":"2015"]
    later = returns.loc["2016":"2021"]
    began = time.process_time()
    with pr.trust("clocks", "prices"):
        fit = pr.fit(pr.DCC(pr.GJR(), lagged_means=lagged_means), fitted, seed=1, cores=1)
        print(f"lagged_means={lagged_means}: {time.process_time() - began:.0f} CPU s")
        fit = fit.update(later)
    print("converged:", fit.diagnostics.ok)
    if lagged_means:
        print(
            pd.DataFrame(fit.draws()["lagged"].mean(axis=0), later.columns, later.columns).round(2)
        )

    draws = fit.draws(8)
    rng = np.random.default_rng(1)
    rows = []
    for start in range(len(fitted), fit.sample.days - HORIZON, HORIZON):
        simulate = fit.simulator(draws, fit.sample, start)
        paths = np.vstack([simulate(draw, 500, HORIZON, rng) for draw in range(8)])
        totals = paths.sum(axis=1).mean(axis=1)
        realised = fit.returns.iloc[start : start + HORIZON].sum().mean()
        var = np.quantile(totals, 0.05)
        square = (realised - totals.mean()) ** 2 / totals.var()
        rows.append({"5% VaR": var, "breached": realised < var, "squared z": square})
    print(len(rows), "periods:", pd.DataFrame(rows).mean().round(3).to_dict())
    terms = fit.model.pointwise(fit.draws(100), fit.sample)[:, len(fitted) :]
    return np.logaddexp.reduce(terms, axis=0)


if __name__ == "__main__":
    for name in sys.argv[2:] or SERIES:
        path = Path(sys.argv[1]) / f"{name}_logret.csv.gz"
        returns = pd.read_csv(path, index_col=0, parse_dates=True)[SERIES[name]]
        print(name)
        gains = judge(returns, True) - judge(returns, False)
        error = gains.std() * np.sqrt(len(gains))
        print(
            f"Gain in log score on {len(gains)} days: {gains.sum():.1f} ± {error:.1f}", flush=True
        )
