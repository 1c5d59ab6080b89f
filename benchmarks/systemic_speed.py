"""The CPU time of a systemic backtest of one pair over 2500 days, with two refits.

Run it as `python benchmarks/systemic_speed.py [model ...]`, with any of the names in `MODELS`.
Each model first makes a short run, which is not timed, so that its kernels are compiled.
"""

import sys
import time

from joint_mes import MODELS as MIXED

import posterisk as pr

MODELS = {
    "dcc": pr.DCC(pr.GJR()),
    "three DCCs": MIXED["three DCCs"],
    "default": pr.Ensemble(),
    "pairwise": pr.Pairwise(pr.DCC(pr.GJR()), "SP500"),
    "copula": pr.Copula("t", pr.GJR(), dynamic=True),
    "quantile": pr.QuantileRegression(0.05),
    "baseline": pr.FilteredHistoricalSimulation(),
}
WINDOW = 1000
DAYS = 2500


def seconds(model, returns) -> float:
    """Time one backtest. It stays in this process, whose clock then counts all the work."""
    began = time.process_time()
    pr.backtest(model, returns, WINDOW, DAYS // 2, system="SP500", executor=1, seed=1)
    return time.process_time() - began


if __name__ == "__main__":
    returns = pr.load_dataset("us_stocks")[["SP500", "JPM"]].tail(WINDOW + DAYS)
    for name in sys.argv[1:] or MODELS:
        refit = seconds(MODELS[name], returns.head(WINDOW + 1))
        whole = seconds(MODELS[name], returns)
        print(f"{name}: {whole:.1f} CPU s (the short run took {refit:.1f})", flush=True)
