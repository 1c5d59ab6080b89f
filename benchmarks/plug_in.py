"""Does the posterior earn its cost? GJR-t against arch's plug-in GJR-t and historical simulation.

python benchmarks/plug_in.py [--refit-every 50] [--windows 250 1000] [--checkpoint FOLDER]

The 20 stocks' last 1000 days, at alpha 0.025.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats

import posterisk as pr
from posterisk.backtesting.losses import fz0
from posterisk.backtesting.superiority import diebold_mariano

DAYS = 1000
ALPHA = 0.025


def plug_in(returns, window, every):
    tables = []
    for start in range(window, len(returns), every):
        model = arch_model(returns.iloc[start - window : start + every], o=1, dist="t")
        result = model.fit(last_obs=window, disp="off")
        variance = result.forecast(start=window - 1).variance.to_numpy()[:-1, 0]
        mu, nu = result.params[["mu", "nu"]]
        q, scale = stats.t.ppf(ALPHA, nu), np.sqrt(variance * (nu - 2) / nu)
        depth = -stats.t.pdf(q, nu) * (nu + q**2) / (nu - 1) / ALPHA
        tables.append(pd.DataFrame({"var": mu + scale * q, "es": mu + scale * depth}))
    return pd.concat(tables).set_axis(returns.index[window:])


def main(every, windows, folder):
    stocks = 100 * pr.load_dataset("us_stocks").drop(columns="SP500")
    for window in windows:
        losses, breaches = {}, {}
        for name, returns in stocks.iloc[-DAYS - window :].items():
            options = {"alpha": ALPHA, "executor": 1, "seed": 1, "progress": False}
            checkpoint = folder and folder / f"{name}-{window}"
            ours = pr.backtest(pr.GJR(), returns, window, every, checkpoint=checkpoint, **options)
            past = pr.backtest(pr.HistoricalSimulation(), returns, window, 1, **options)
            tables = {
                "posterior": ours.table(),
                "plug-in": plug_in(returns, window, every),
                "historical": past.table(),
            }
            r = returns.to_numpy()[window:]
            for method, table in tables.items():
                var, es = table["var"].to_numpy(), table["es"].to_numpy()
                losses[method, name] = fz0(r, var, es, ALPHA)
                breaches[method, name] = r < var
        losses, breaches = pd.DataFrame(losses), pd.DataFrame(breaches)
        print(f"window {window}")
        for method in tables:
            line = f"  {method}: FZ0 {losses[method].mean(axis=None):.4f}"
            line += f", breaches {breaches[method].mean(axis=None):.2%}"
            if method != "posterior":
                own, other = losses["posterior"], losses[method]
                # The stocks move together, so the joint test is on each day's mean loss.
                joint = diebold_mariano(own.mean(axis=1).to_numpy(), other.mean(axis=1).to_numpy())
                each = np.array(
                    [diebold_mariano(own[s].to_numpy(), other[s].to_numpy())[:2] for s in own]
                )
                better, clear = each[:, 0] < 0, each[:, 1] < 0.05
                line += f"; Diebold-Mariano {joint[0]:.2f}, p {joint[1]:.3f}; the posterior is "
                line += f"better for {better.sum()} stocks ({(better & clear).sum()} at 5%), "
                line += f"worse for {(~better).sum()} ({(~better & clear).sum()} at 5%)"
            print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refit-every", type=int, default=50)
    parser.add_argument("--windows", type=int, nargs="+", default=[250, 1000])
    parser.add_argument("--checkpoint", type=Path)
    asked = parser.parse_args()
    main(asked.refit_every, asked.windows, asked.checkpoint)
