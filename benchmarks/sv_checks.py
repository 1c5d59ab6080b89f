"""Checks of stochastic volatility that need long chains.

python benchmarks/sv_checks.py nuts|zeros
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm

import posterisk as pr
from posterisk.inference._compat import arviz

TRUTH = {"level": 0.0, "phi": 0.97, "sigma": 0.2, "nu": 4.0}


def heavy_tails_with_zeros(days: int) -> pd.Series:
    returns = pr.simulate(pr.SV("t", mean="zero"), TRUTH, days, seed=1)
    return returns.mask(np.random.default_rng(0).random(days) < 0.1, 0)


def nuts() -> None:
    """The Gibbs sampler against PyMC's NUTS on the same small model."""
    priors = {"phi": 2 * pm.Beta.dist(8, 2) - 1, "M": pm.Gamma.dist(8, 8)}
    priors |= {"W": pm.Beta.dist(1, 9), "sigma": pm.Gamma.dist(4, 10)}
    model = pr.SV("dpm", kappa=0.3, truncation=4, priors=priors)
    fit = pr.fit(model, heavy_tails_with_zeros(40), draws=25_000, seed=1, progress=False)
    options = {"chains": 2, "cores": 1, "target_accept": 0.97, "progressbar": False}
    trace = pm.sample(12_000, nuts_sampler="nutpie", model=fit.pymc_model, random_seed=1, **options)
    rows = {}
    for name in ("phi", "sigma", "W", "M", "mu0", "sigma_z2", "level", "h"):
        pair = [np.asarray(t.posterior[name]) for t in (fit.idata, trace)]
        pair = [x[..., -1].astype(float) if name == "h" else x for x in pair]
        error = np.hypot(*(float(arviz().mcse(x)) for x in pair))
        difference = (pair[0].mean() - pair[1].mean()) / error
        rows[name] = [*(x.mean() for x in pair), *(x.std() for x in pair), difference]
    columns = ["Gibbs mean", "NUTS mean", "Gibbs sd", "NUTS sd", "difference in MCSE"]
    print(pd.DataFrame.from_dict(rows, orient="index", columns=columns).round(3).to_string())


def zeros() -> None:
    """Recovery and predictive density on t(4) errors with a tenth of zeros."""
    returns, days = heavy_tails_with_zeros(2300), 2000
    oracle = pr.fix(pr.SV("t", mean="zero"), returns.replace(0, np.nan), TRUTH)
    true = np.array([f.law.predictive_quantile(0.01 / 0.9) for _, f in oracle.forecasts(days)])
    models = {"dpm": pr.SV("dpm"), "normal": pr.SV(), "dpm, c=1e-7": pr.SV("dpm", offset=1e-7)}
    fits, rows = {}, {}
    for name, model in models.items():
        fit = pr.fit(model, returns[:days], seed=1, progress=False, zeros="keep")
        fits[name] = fit = fit.update(returns[days:])
        var = np.array([f.law.predictive_quantile(0.01) for _, f in fit.forecasts(days, 200)])
        summary = fit.summary().loc[["phi", "sigma"], ["mean", "sd"]].stack()
        rows[name] = {" ".join(key): value for key, value in summary.items()}
        rows[name]["mean VaR error"] = np.abs(var / true - 1).mean()
    print(TRUTH, pd.DataFrame(rows).T.round(3).to_string(), sep="\n")
    del fits["dpm, c=1e-7"]
    print(pr.compare(fits, progress=False).round(2).to_string())


if __name__ == "__main__":
    {"nuts": nuts, "zeros": zeros}[sys.argv[1]]()
