"""Rank stochastic volatility against the GARCH family on real returns, with full posteriors.

python benchmarks/ensemble_rivals.py FOLDER [EVERY] [DAYS]

It takes every EVERYth series (default 1) of the half that chooses, from the files in FOLDER that
real_returns.py reads, and forecasts its last DAYS days (default 3000). All the models have t errors
and an asymmetry. Each refit has one chain of 200 draws.
"""

import sys
import warnings

import pandas as pd
from ensemble_members import ranked
from real_returns import ALPHA, EVERY, WINDOW, series

import posterisk as pr
from posterisk.backtesting.losses import fz0

MODELS = {"GJR": pr.GJR(), "NGARCH": pr.NGARCH(), "GAS": pr.GAS(), "SV": pr.SV("t", leverage=True)}


def scored(model, returns):
    sampling = {"chains": 1, "draws": 200, "tune": 200}
    options = {"fit_options": sampling, "executor": 1, "seed": 1, "progress": False, "draws": 40}
    with warnings.catch_warnings():  # the chains are short, and some series have stale runs
        warnings.simplefilter("ignore", pr.ConvergenceWarning)
        warnings.simplefilter("ignore", pr.DataWarning)
        result = pr.backtest(model, returns, WINDOW, EVERY, ALPHA, **options)
    table = result.table()[result.returns.notna()].dropna(subset="var")
    later = returns[table.index]
    loss = fz0(later.to_numpy(), table["var"].to_numpy(), table["es"].to_numpy(), ALPHA)
    return pd.DataFrame({"FZ0": loss, "breach": later < table["var"]})


def main(folder, every=1, days=3000):
    parts = {}
    for (group, label), returns in list(series(folder, "choose").items())[:: int(every)]:
        recent = returns.iloc[-WINDOW - int(days) :]
        each = {name: scored(model, recent) for name, model in MODELS.items()}
        if len({len(table) for table in each.values()}) > 1:
            raise RuntimeError(f"A refit on {label} has failed, so the models' days differ.")
        parts |= {(group, label, name): table for name, table in each.items()}
        print(label, {name: f"{table['FZ0'].mean():.3f}" for name, table in each.items()})
    print(ranked(pd.concat(parts, names=["group", "series", "method", "date"])))


if __name__ == "__main__":
    main(*sys.argv[1:])
