"""The composite DCC: its intervals, the false alarms of the note on pairs, and twenty US firms.

python benchmarks/composite_dcc.py coverage [--samples 100]
python benchmarks/composite_dcc.py firms FOLDER

`coverage` simulates standardised returns, so it judges the second stage alone. FOLDER holds
us_financials_prices.csv, from TommasoBelluzzo/SystemicRisk.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr
from posterisk.inference.draws.posterior import Settings
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.geometry import maximise
from posterisk.inference.samplers.two_stage.sampler import _sample_dependence
from posterisk.models.dcc.composite import Pairs
from posterisk.models.observations import Observations

DAYS = 1500
NU = 7
WORLDS = [(3, 0.04, 0.93), (20, 0.04, 0.93), (20, 0.01, 0.97)]  # series, a and b
MODEL = pr.DCC(composite=True)
FIRMS = {2: ["SP500", "FMCC"], 6: ["SP500", "FMCC", "JPM", "BAC", "C", "AIG"], 21: slice(None)}


def last_mean_correlation(draws, z):
    """The mean over pairs of the next day's correlation, by draw."""
    state = MODEL.dynamics.start(draws)
    state.advance(np.broadcast_to(z, (len(draws["a"]), *z.shape)))
    return state.correlation()[:, *np.triu_indices(z.shape[1], 1)].mean(axis=1)


def figures(draws, z):
    return {
        "a": draws["a"],
        "b": draws["b"],
        "nu": draws["nu"],
        "one correlation": draws["correlation"][:, 0, -1],
        "next day's mean correlation": last_mean_correlation(draws, z),
    }


def true_draw(series, a, b):
    loadings = np.linspace(0.5, 0.85, series)
    correlation = np.where(np.eye(series), 1, np.outer(loadings, loadings))
    truth = {"a": a, "b": b, "nu": NU, "correlation": correlation}
    return {name: np.array([value], float) for name, value in truth.items()}


def one_sample(truth, seed):
    """Whether each 90% interval holds the truth, and whether the pairs contradict the full mode."""
    rng = np.random.default_rng(seed)
    series = truth["correlation"].shape[1]
    shocks = rng.standard_normal((series, 1, DAYS)) * np.sqrt((NU - 2) / rng.chisquare(NU, DAYS))
    z = MODEL.dynamics.start(truth).simulate(0, shocks)[:, 0].T.copy()
    sample = Observations.of(z)
    stage = MODEL.sampled_stage()
    data = stage.observing(z)
    density = Density(stage, sample, **data)
    free = _sample_dependence(density, Settings(seed, draws=400, chains=1), rng, hasty=True)[1]
    draws = stage.completed(density.constrain(free[0, ::2]), data, rng)
    true = figures(truth, z)
    row = {}
    for name, values in figures(draws, z).items():
        lower, upper = np.quantile(values, [0.05, 0.95])
        row[name] = lower <= true[name][0] <= upper
        row[f"z of {name}"] = (values.mean() - true[name][0]) / values.std()
    full = Density(MODEL.second_stage(), sample)
    mode = full.constrain(maximise(full, full.centre)[1])
    return row | {"note": Pairs(z, normal=False).contradict(float(mode["a"]), float(mode["b"]))}


def coverage(samples):
    for world in WORLDS:
        table = pd.DataFrame([one_sample(true_draw(*world), seed) for seed in range(samples)])
        print("series, a and b:", world)
        print(table.astype(float).agg(["mean", "std"]).T.round(3), flush=True)


def firms(folder):
    prices = pd.read_csv(folder / "us_financials_prices.csv", index_col=0, parse_dates=True)
    prices = prices[prices.diff().ne(0).any(axis=1)]  # some holidays repeat the day before
    returns = 100 * np.log(prices.loc[:"2008-09-12"]).diff().iloc[1:]
    for composite in (True, False):
        for count, names in FIRMS.items():
            began = time.process_time()
            model = pr.DCC(pr.GJR(), composite=composite)
            fit = pr.fit(model, returns.loc[:, names], seed=1, cores=1)
            seconds = time.process_time() - began
            print(f"{model}, {count} series: {seconds:.0f} CPU s, converged: {fit.diagnostics.ok}")
            for name in ("a", "b", "nu"):
                print(name, np.quantile(fit.draws()[name], [0.5, 0.05, 0.95]).round(4))
            print(pr.mes(fit.forecast(), "SP500").to_frame().loc[["FMCC"]].round(1))
            print(*(note for note in fit.diagnostics.notes if "Pairs" in note), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "firms"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--samples", type=int, default=100)
    options = parser.parse_args()
    if options.study == "coverage":
        coverage(options.samples)
    else:
        firms(options.folder)
