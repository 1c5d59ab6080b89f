"""Time a factor model from returns to a portfolio's risk, and a day's update to the same figures.

python benchmarks/factor_speed.py [--series 50 500] [--prices FILE] [--cores N] [--save FOLDER]

Without a file of daily prices, the returns are simulated from five factors. The model is fitted to
1250 days, and the last five of the file are left for updates. CPU seconds and memory include the
workers'. The fit keeps a checkpoint, so FOLDER must be new for its time to count.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pairwise import Meter

import posterisk as pr

DAYS = 1250
LATER = 5
FACTORS = 5


def simulated(series):
    """Decimal returns with moving loadings and a common shock."""
    loadings = np.random.default_rng(0).normal(0, 0.4, (series, FACTORS))
    loadings[:, 0] += 1
    factors = {"mu": 0, "nu": 7, "omega": 2e-6, "alpha": 0.02, "gamma": 0.14, "beta": 0.89}
    params = {f"factor_{name}": value for name, value in factors.items()}
    params |= {"mu": 0, "nu": 5, "omega": 4e-6, "alpha": 0.05, "beta": 0.93, "loadings": loadings}
    params |= {"factor_skew": 0.9}
    params |= {"discount": 0.99, "shrinkage": 0.6}
    params |= {"common_persistence": 0.9, "common_level": 0.2, "common_shock": 0.3}
    returns = pr.simulate(pr.FactorModel(latent=FACTORS), params, DAYS + LATER, seed=0)
    return returns.set_axis(pd.bdate_range("2015", periods=len(returns)))


def figures(fit):
    """The VaR, the ES and the contributions of an equal portfolio, with their intervals."""
    forecast = fit.forecast()
    names = fit.returns.columns
    weights = dict.fromkeys(names, 1 / len(names))
    measures = pr.value_at_risk, pr.expected_shortfall, pr.component_es
    return [measure(forecast, weights=weights).to_frame() for measure in measures]


def run(returns, cores, folder):
    print(f"\n{returns.shape[1]} series, {returns.isna().any().sum()} of them with gaps")
    meter = Meter()
    path = Path(folder) / f"factors_{returns.shape[1]}.nc"
    options = {"seed": 1, "cores": cores, "checkpoint": path.with_suffix("")}
    with meter.stage("fit"):
        fit = pr.fit(pr.FactorModel(), returns.iloc[:DAYS], **options)
    with meter.stage("save"):
        fit.save(path)
    print(f"{fit.posterior.draws.sizes['factor']} factors, {path.stat().st_size / 1e6:.0f} MB")
    print(fit.diagnostics)
    with meter.stage("VaR, ES and contributions"):
        var, es, _ = figures(fit)
    print(pd.concat([var, es]))
    del fit
    with meter.stage("load, update by a day, and the same figures"):
        figures(pr.load(path).update(returns.iloc[[DAYS]]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--prices")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--save")
    options = parser.parse_args()
    if options.prices:
        returns = pr.read_returns(options.prices).iloc[-DAYS - LATER :]
    else:
        returns = simulated(max(options.series))
    with tempfile.TemporaryDirectory() as temporary:
        for count in options.series:
            columns = np.arange(count) * returns.shape[1] // count
            run(returns.iloc[:, columns], options.cores, options.save or temporary)


if __name__ == "__main__":
    main()
