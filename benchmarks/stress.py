"""The cost and the simulation noise of scenarios, on the index and five banks.

Usage: python benchmarks/stress.py PRICES.csv [FOLDER]. Fits are kept in that folder.
Noise is the standard deviation of a draw's portfolio VaR between seeds, over that between draws.
"""

import sys
import time
from pathlib import Path

import numpy as np

import posterisk as pr

NAMES = ["SP500", "JPM", "BAC", "C", "GS", "WFC"]
WEIGHTS = dict.fromkeys(NAMES[1:], 0.2)
MODELS = {
    "DCC-t": pr.DCC(pr.GJR()),
    "t copula": pr.Copula("t", pr.GJR()),
    "survival Gumbel": pr.Copula("survival_gumbel", pr.GJR()),
}
SCENARIOS = {"value": {"SP500": -7.0}, "range": {"SP500": (None, -7.0)}}


def fitted(name, returns):
    path = Path(sys.argv[2]) / f"{name}.nc" if len(sys.argv) > 2 else None
    if path and path.exists():
        return pr.load(path)
    fit = pr.fit(MODELS[name], returns, seed=1, cores=1, stages=2, progress=False)
    if path:
        fit.save(path)
    return fit


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def main():
    returns = 100 * pr.read_returns(sys.argv[1], columns=NAMES).iloc[-1500:]
    for name in MODELS:
        forecast = fitted(name, returns).forecast()
        for kind, scenario in SCENARIOS.items():
            other = pr.value_at_risk(forecast.given(scenario, seed=1), weights=WEIGHTS)
            given, seconds = timed(forecast.given, scenario)
            var = pr.value_at_risk(given, weights=WEIGHTS)
            noise = float((var.draws - other.draws).std() / np.sqrt(2) / var.draws.std())
            print(f"{name}, {kind}: {seconds:.2f} s, noise {noise:.2f}")
            print(f"  {given.scenario.draws:.0f} effective draws\n{var}")
        print(f"{name}, reverse: {timed(pr.reverse_stress, forecast, WEIGHTS, 10)[1]:.2f} s\n")


if __name__ == "__main__":
    main()
