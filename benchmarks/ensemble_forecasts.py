"""The default ensemble's 1% VaR and ES out of sample, beside arch's, on the half that reports.

python benchmarks/ensemble_forecasts.py FOLDER CHECKPOINTS [DRAWS] [GROUP ...]

FOLDER holds the files that real_returns.py reads. Each refit has two chains, of DRAWS each (default
1000). A run that is stopped carries on from the folder CHECKPOINTS.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from real_returns import ALPHA, EVERY, WINDOW, peers, series

import posterisk as pr
from posterisk.backtesting.losses import fz0
from posterisk.backtesting.superiority import diebold_mariano


def scored(returns, checkpoint, draws):
    """Each method's loss and breach by day, on the days that the backtest scores."""
    sampling = {"draws": draws, "tune": min(draws, 400)}
    options = {"fit_options": sampling, "executor": 1, "seed": 1, "progress": False, "draws": 40}
    with warnings.catch_warnings():
        # Short chains may fail the diagnostics, and some series have stale runs. Both are counted.
        warnings.simplefilter("ignore", pr.ConvergenceWarning)
        warnings.simplefilter("ignore", pr.DataWarning)
        result = pr.backtest(
            pr.Ensemble(), returns, WINDOW, EVERY, ALPHA, checkpoint=checkpoint, **options
        )
    ours = result.table()[result.returns.notna()].dropna(subset="var")
    lost, r_hat = len(returns) - WINDOW - len(ours), result.refits["r_hat"].median()
    print(f"{returns.name}: {lost} days not scored, median R-hat {r_hat:.3f}", flush=True)
    r, parts = returns[ours.index], {}
    for method, table in ({"ensemble": ours} | peers(returns)).items():
        var, es = table.loc[ours.index, ["var", "es"]].to_numpy().T
        parts[method] = pd.DataFrame({"FZ0": fz0(r.to_numpy(), var, es, ALPHA), "breach": r < var})
    return pd.concat(parts, names=["method", "date"])


def summary(days):
    table = days.groupby("method", sort=False).mean()
    # Series move together, so the test is on the sum of their losses on each date.
    losses = days["FZ0"].groupby(["date", "method"]).sum().unstack()
    for method in table.index[1:]:
        test = diebold_mariano(losses["ensemble"].to_numpy(), losses[method].to_numpy())
        table.loc[method, ["Diebold-Mariano", "p"]] = test[:2]
    return table.round(4).to_string()


def main(folder, checkpoints, draws=1000, *groups):
    everything = series(folder, "report")
    parts = {}
    for group in groups or dict.fromkeys(group for group, _ in everything):
        own = {
            name: scored(returns, Path(checkpoints) / name, int(draws))
            for (its_group, name), returns in everything.items()
            if its_group == group
        }
        parts[group] = pd.concat(own, names=["series"])
        print(group, summary(parts[group]), sep="\n", flush=True)
    print("all of these", summary(pd.concat(parts, names=["group"])), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
