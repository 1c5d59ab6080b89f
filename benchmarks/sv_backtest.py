"""The CPU time of a backtest of stochastic volatility, beside the same backtest of GJR-t.

SV-t with leverage on the S&P 500: a window of 1000 days, 1000 days forecast, a refit every 250.

Run: python benchmarks/sv_backtest.py
"""

import time

import pandas as pd

import posterisk as pr

RETURNS = 100 * pr.load_dataset("markets")["SP500"].dropna().iloc[-2000:]
WINDOW, EVERY, SEEDS = 1000, 250, (1, 2, 3)
MODELS = {"GJR-t": pr.GJR(), "SV-t with leverage": pr.SV("t", leverage=True)}


def timed(model: pr.GJR | pr.SV, returns: pd.Series, seed: int) -> dict[str, float]:
    began = time.process_time()
    result = pr.backtest(model, returns, WINDOW, EVERY, executor=1, seed=seed, progress=False)
    seconds, refits, table = time.process_time() - began, result.refits, result.table()
    return {
        "CPU s": seconds,
        "share converged": refits["converged"].mean(),
        "least ESS": refits["ess"].min(),
        "mean VaR": table["var"].mean(),
    }


if __name__ == "__main__":
    for model in MODELS.values():
        timed(model, RETURNS.iloc[: WINDOW + 5], 0)  # imports, and loads the kernels
    runs = {(name, seed): timed(MODELS[name], RETURNS, seed) for seed in SEEDS for name in MODELS}
    table = pd.DataFrame(runs).T.rename_axis(["model", "seed"]).sort_index()
    print(table.round(3).to_string())
    garch, latent = (table.loc[name, "CPU s"].mean() for name in MODELS)
    print(f"SV takes {latent / garch:.1f} times as long as GJR")
