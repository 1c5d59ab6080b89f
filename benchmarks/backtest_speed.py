"""The CPU time of a Bayesian backtest, beside arch's maximum-likelihood refits of the same windows.

GJR-t on the S&P 500: a window of 1000 days, 1000 days forecast, a refit every 20.

Run: python benchmarks/backtest_speed.py
"""

import time

import numpy as np
from arch import arch_model

import posterisk as pr

RETURNS = 100 * pr.load_dataset("markets")["SP500"].dropna().iloc[-2000:]
WINDOW, EVERY = 1000, 20


def timed(function, returns):
    function(returns.iloc[: WINDOW + EVERY])  # imports, and loads the kernels
    began = time.process_time()
    return function(returns), time.process_time() - began


def ours(returns):
    return pr.backtest(pr.GJR(), returns, WINDOW, EVERY, executor=1, seed=1, progress=False)


def theirs(returns):
    windows = [returns.iloc[row - WINDOW : row] for row in range(WINDOW, len(returns), EVERY)]
    return [arch_model(window, p=1, o=1, q=1, dist="t").fit(disp="off") for window in windows]


if __name__ == "__main__":
    (result, seconds), (fits, peer_seconds) = timed(ours, RETURNS), timed(theirs, RETURNS)
    print(result)
    print(f"{seconds:.1f} CPU seconds, forecasts included; arch's refits alone {peer_seconds:.2f}")
    print(f"ratio {seconds / peer_seconds:.1f}")
    peer = [
        fit.params["mu"]
        + np.sqrt(fit.forecast().variance.iloc[-1, 0])
        * fit.model.distribution.ppf(0.01, [fit.params["nu"]])
        for fit in fits
    ]
    gaps = np.abs(result.table()["var"].iloc[::EVERY] / peer - 1)
    print(f"On the refit days the VaRs differ by {gaps.median():.1%} in the median")
