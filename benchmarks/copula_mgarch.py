"""The copula-MGARCH: its simulation noise, its treatment of gaps, and its intervals' coverage.

Run: python benchmarks/copula_mgarch.py [--samples 40]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import posterisk as pr

MODEL = pr.Copula("clayton", dynamic=True)
PARAMS = {"omega": 0.05, "alpha": 0.08, "beta": 0.88, "nu": 6, "a": 0.04, "b": 0.92, "theta": 0.5}
DRAWS = 32  # each of which then has quasi-random points of its own


def simulated(series, days, seed):
    params = PARAMS | {"mu": np.full(series, 0.03), "correlation": 0.6 + 0.4 * np.eye(series)}
    return pr.fix(MODEL, pr.simulate(MODEL, params, days, seed=seed), params)


def noise():
    """Under copies of one draw, all the spread is noise."""
    forecast = simulated(10, 100, 1).forecast()
    copies = pr.Forecast(forecast.law.take(np.zeros(DRAWS, int)), forecast.names)
    figures = {
        "1% VaR, equal weights": pr.value_at_risk(copies, weights=np.ones(10)),
        "1% VaR, long and short": pr.value_at_risk(copies, weights=np.resize([1, -1], 10)),
        "1% VaR of one series": pr.value_at_risk(copies),
        "5% CoVaR": pr.covar(copies, "0"),
        "5% MES": pr.mes(copies, "0"),
    }
    for name, estimate in figures.items():
        each = estimate.draws.to_numpy().reshape(DRAWS, -1)
        print(f"Noise in the {name}: {np.mean(each.std(axis=0) / -each.mean(axis=0)):.1%}")


def gaps(points=150):
    """What a day with one of three series unseen loses, against the integral over that series."""
    law = simulated(3, 100, 1).forecast().law
    t, step = np.linspace(-4, 4, 81, retstep=True)
    many, losses = law.take(np.zeros(len(t), int)), []
    many.location[:, 2] -= np.sinh(t)  # a draw for each value of the third series
    for x in law.sample(np.random.default_rng(0), points)[0]:
        exact = logsumexp(many.logpdf(np.array([*x[:2], 0])), b=np.cosh(t) * step)
        losses.append(exact - law.logpdf(np.array([*x[:2], np.nan]))[0])
    mean, sd = np.mean(losses), np.std(losses)
    print(f"A gap's log density is off by {sd:.3f}, and low by {mean:.3f} ± {sd / points**0.5:.3f}")


def coverage(samples):
    """Three series of 1000 days, fitted in two stages."""
    rows, weights, converged = [], np.ones(3), 0
    for seed in range(samples):
        truth = simulated(3, 1000, seed)
        fit = pr.fit(MODEL, truth.sample.returns, chains=2, cores=1, seed=seed, progress=False)
        pairs = {name: (fit.draws()[name], value) for name, value in PARAMS.items()}
        pairs["correlation"] = fit.draws()["correlation"][:, [0, 0, 1], [1, 2, 2]], 0.6
        found, true = (pr.value_at_risk(f.forecast(), weights=weights) for f in (fit, truth))
        pairs["VaR / truth"] = found.draws.to_numpy().ravel() / true.value, 1
        for name, (draws, value) in pairs.items():
            lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
            inside = np.mean((lower <= value) & (value <= upper))
            rows.append([name, value, np.mean(median), np.mean(upper - lower), inside])
        converged += fit.diagnostics.ok
    table = pd.DataFrame(rows, columns=["", "truth", "median", "width", "90% coverage"])
    print(table.groupby("", sort=False).mean().round(3), f"{converged} converged", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=40)
    noise()
    gaps()
    coverage(parser.parse_args().samples)
