"""Speed and convergence of Markov switching, in CPU time.

python benchmarks/markov.py [speed] [tehran] [length] [choice]
"""

import sys
import time
from pathlib import Path

import pandas as pd

import posterisk as pr
from posterisk.inference.samplers.density import Density

RETURNS = 100 * pr.load_dataset("markets")["SP500"].dropna().iloc[-2000:]
TEHRAN = Path(__file__).parents[2] / "shared/data/tse_banks_logret.csv"
TWO = {"mu": [0.1, -0.1], "sigma": [0.6, 1.8], "transition": [[0.98, 0.02], [0.05, 0.95]]}
THREE = {
    "mu": [0.1, 0.0, -0.2],
    "sigma": [0.4, 1.1, 3.0],
    "transition": [[0.96, 0.03, 0.01], [0.03, 0.95, 0.02], [0.02, 0.04, 0.94]],
}


def timed(model, returns, seed=1):
    """A default fit and its CPU seconds: search, warm-up and diagnostics, but no compiling."""
    Density(model.unordered(), model.checked_sample(returns))
    began = time.process_time()
    fit = pr.fit(model, returns, seed=seed, progress=False)
    return fit, time.process_time() - began


def by_seed(model, returns):
    for seed in (1, 2, 3):
        fit, seconds = timed(model, returns, seed)
        rate = fit.diagnostics.table["ess_bulk"].min() / seconds
        print(f"seed {seed}: {seconds:.1f} s, {rate:.0f} effective draws/s. {fit.diagnostics}")


def speed():
    by_seed(pr.MarkovSwitching(errors="t", variance="garch"), RETURNS)


def tehran():
    index = pd.read_csv(TEHRAN, index_col=0, parse_dates=True)["TEDPIX"]
    by_seed(pr.MarkovSwitching(regimes=3, ar=1), index)


def length():
    returns = pr.simulate(pr.MarkovSwitching(), TWO, 20_000, seed=1)
    short, long = (timed(pr.MarkovSwitching(), returns.iloc[:days])[1] for days in (2000, 20_000))
    print(f"{short:.1f} s for 2000 days, {long / short:.1f}× for 20,000")


def choice():
    """Fit two and three regimes to 500 days simulated with each, and score the next 300."""
    for truth, params in ((3, THREE), (2, TWO)):
        returns = pr.simulate(pr.MarkovSwitching(truth), params, 800, seed=1)
        fits = {
            f"{count} regimes": timed(pr.MarkovSwitching(count), returns.iloc[:500])[0].update(
                returns.iloc[500:]
            )
            for count in (2, 3)
        }
        print(f"Simulated with {truth}\n{pr.compare(fits, progress=False).round(2).to_string()}")


if __name__ == "__main__":
    timed(pr.MarkovSwitching(), RETURNS.iloc[:300])  # loads the kernels
    parts = {part.__name__: part for part in (speed, tehran, length, choice)}
    for name in sys.argv[1:] or parts:
        print(name)
        parts[name]()
