"""The cost and the simulation noise of scenarios, or the cost of reverse stress under NIG errors.

python benchmarks/stress.py PRICES.csv [FOLDER]
python benchmarks/stress.py --reverse [--beside COMMIT]

Scenarios are of the index and five banks, whose fits are kept in that folder. Noise is the standard
deviation of a draw's portfolio VaR between seeds, over that between draws.

Reverse stress is under a DCC with NIG errors, at made-up draws of its parameters. The other commit
is given the first case only.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from release import installed

import posterisk as pr

NAMES = ["SP500", "JPM", "BAC", "C", "GS", "WFC"]
WEIGHTS = dict.fromkeys(NAMES[1:], 0.2)
MODELS = {
    "DCC-t": pr.DCC(pr.GJR()),
    "t copula": pr.Copula("t", pr.GJR()),
    "survival Gumbel": pr.Copula("survival_gumbel", pr.GJR()),
}
SCENARIOS = {"value": {"SP500": -7.0}, "range": {"SP500": (None, -7.0)}}
REVERSE_CASES = [(30, 1), (60, 1), (60, 200), (60, 4000)]  # series and draws


def fitted(name, returns, folder):
    path = Path(folder) / f"{name}.nc" if folder else None
    if path and path.exists():
        return pr.load(path)
    fit = pr.fit(MODELS[name], returns, seed=1, cores=1, stages=2, progress=False)
    if path:
        fit.save(path)
    return fit


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def scenarios(prices, folder):
    returns = 100 * pr.read_returns(prices, columns=NAMES).iloc[-1500:]
    for name in MODELS:
        forecast = fitted(name, returns, folder).forecast()
        for kind, scenario in SCENARIOS.items():
            other = pr.value_at_risk(forecast.given(scenario, seed=1), weights=WEIGHTS)
            given, seconds = timed(forecast.given, scenario)
            var = pr.value_at_risk(given, weights=WEIGHTS)
            noise = float((var.draws - other.draws).std() / np.sqrt(2) / var.draws.std())
            print(f"{name}, {kind}: {seconds:.2f} s, noise {noise:.2f}")
            print(f"  {given.scenario.draws:.0f} effective draws\n{var}")
        print(f"{name}, reverse: {timed(pr.reverse_stress, forecast, WEIGHTS, 10)[1]:.2f} s\n")


def nig_forecast(series, draws):
    """The forecast of a DCC whose skews and shape differ from draw to draw."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.4, 0.8, series)
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    returns = rng.multivariate_normal(np.zeros(series), correlation, 250, method="cholesky")
    returns = pd.DataFrame(returns).add_prefix("S")
    model = pr.DCC(pr.GARCH(), "nig")
    params = {"mu": 0.03, "omega": 0.05, "alpha": 0.06, "beta": 0.89, "a": 0.01, "b": 0.95}
    params["correlation"] = correlation
    skews = rng.normal(-0.1, 0.05, (draws, series))
    shapes = rng.gamma(20, 0.1, draws)
    if draws == 1:
        return pr.fix(model, returns, params | {"skew": skews[0], "shape": shapes[0]}).forecast()
    dims = ("chain", "draw")
    posterior = {"skew": ((*dims, "series"), skews[None]), "shape": (dims, shapes[None])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.ConvergenceWarning)  # these are no Markov chains
        return pr.from_posterior(model, returns, xr.Dataset(posterior), params=params).forecast()


def time_reverse(cases):
    pr.reverse_stress(nig_forecast(2, 1), [0.5, 0.5], 3)  # to compile
    for series, draws in cases:
        forecast = nig_forecast(series, draws)
        clock = time.perf_counter()
        found, cpu = timed(pr.reverse_stress, forecast, np.full(series, 1 / series), 3)
        clock = time.perf_counter() - clock
        print(
            f"{series} series, {found.draws.size // series} draws: {clock:.3f} s by the clock, "
            f"{cpu:.3f} of CPU. The first returns are {found.value.to_numpy()[:3].round(4)}.",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    data = parser.add_mutually_exclusive_group(required=True)
    data.add_argument("prices", nargs="?")
    data.add_argument("--reverse", action="store_true", help="time reverse stress")
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--cases", type=int, help="how many of the sizes to time")
    parser.add_argument("--beside", metavar="COMMIT")
    options = parser.parse_args()
    if not options.reverse:
        scenarios(options.prices, options.folder)
        return
    time_reverse(REVERSE_CASES[: options.cases])
    if options.beside:
        print(f"At {options.beside}:", flush=True)
        command = [sys.executable, __file__, "--reverse", "--cases", "1"]
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(command, env=installed(options.beside, Path(folder)), check=True)


if __name__ == "__main__":
    main()
