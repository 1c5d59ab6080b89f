"""Time a DCC-t fit to 1500 days, once compiled, and its forecasts.

Up to 21 series are the index and stocks of "us_stocks" to 2008-09-12, and more are simulated. Six
or fewer get the joint posterior with GJR margins, and more get two stages with GARCH margins.

Run: python benchmarks/dcc.py [SERIES ...]

The peak memory is that of the process so far, so give the smallest number first.
"""

import resource
import sys
import time
from contextlib import contextmanager

import numpy as np

import posterisk as pr

DAYS, FIRST = 1500, ["SP500", "BAC", "GE", "JPM", "XOM", "MSFT"]
TRUTH = {"mu": 0.03, "alpha": 0.08, "beta": 0.9, "omega": 0.04, "nu": 8, "a": 0.01, "b": 0.97}


def returns_of(series):
    """The returns, and their true parameters if they are simulated."""
    stocks = 100 * pr.load_dataset("us_stocks").loc[:"2008-09-12"].iloc[-DAYS:]
    if series <= stocks.shape[1]:
        return stocks[list(dict.fromkeys([*FIRST, *stocks]))[:series]], None
    loadings = np.random.default_rng(0).uniform(0.5, 0.8, series)
    truth = TRUTH | {"correlation": np.outer(loadings, loadings) + np.diag(1 - loadings**2)}
    return pr.simulate(pr.DCC(), truth, DAYS, seed=0), truth


@contextmanager
def timed(label):
    cpu, wall = time.process_time(), time.perf_counter()
    yield lambda: time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kilobytes
    print(
        f"{label}: {time.process_time() - cpu:.1f} CPU s, {time.perf_counter() - wall:.1f} s, "
        f"peak memory so far {peak:.2f} GB",
        flush=True,
    )


def main(series):
    (returns, truth), model = returns_of(series), pr.DCC(pr.GJR() if series <= 6 else pr.GARCH())
    stages = 1 if series <= 6 else 2
    with timed("Compiling"):
        pr.fit(model, returns.iloc[-300:, :2], stages=stages, seed=0)
    with timed("Fit") as seconds:
        fit = pr.fit(model, returns, stages=stages, seed=1)
        least = fit.diagnostics.table[["ess_bulk", "ess_tail"]].min(axis=None)
        print(f"{fit}\n{least / seconds():.1f} effective draws per CPU second, at the worst")
    print({name: fit.draws()[name].mean().round(4).item() for name in ("a", "b", "nu")})
    weights = dict.fromkeys(returns, 1 / series)
    for horizon in (1, 10):
        with timed(f"Portfolio VaR over {horizon} days"):
            print(pr.value_at_risk(fit.forecast(horizon), weights=weights))
    if truth:
        true = pr.value_at_risk(pr.fix(model, returns, truth).forecast(), weights=weights)
        print(f"The true VaR over 1 day: {true.value:.3f}")


if __name__ == "__main__":
    for count in sys.argv[1:] or [6]:
        main(int(count))
