"""Checks of stochastic volatility that need long chains.

Run `python benchmarks/sv_checks.py nuts|zeros`, or `... converge FILE COLUMN [LAST_DAYS]` for a
CSV file of returns. `... offset FILE COLUMN LAST_DAYS C SEED [plain]` fits the mixture with the
offset C; "plain" leaves out the moves between modes.
"""

import sys
import time

import numpy as np
import pandas as pd
import pymc as pm

import posterisk as pr
from posterisk.inference._compat import arviz
from posterisk.inference.samplers.sv.gibbs import GibbsChain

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


def converge(file: str, column: str, last: str = "0") -> None:
    """Default fits of every form."""
    returns = pd.read_csv(file, index_col=0, parse_dates=True)[column].iloc[-int(last) :]
    for model in (pr.SV(), pr.SV("t"), pr.SV("t", True), pr.SV(leverage=True), pr.SV("dpm")):
        began = time.process_time()
        fit = pr.fit(model, returns, seed=1, progress=False, zeros="keep", reopening="single")
        seconds, var = time.process_time() - began, pr.value_at_risk(fit.forecast()).value
        print(f"{model}: {seconds:.0f} CPU s, 1% VaR {var:.3g}. {fit.diagnostics}", flush=True)


def offset(file: str, column: str, last: str, c: str, seed: str, plain: str = "") -> None:
    """A default fit of the mixture in the paper's own form, to the last days that traded."""
    returns = pd.read_csv(file)[column].dropna().iloc[-int(last) :].reset_index(drop=True)
    if plain:
        GibbsChain.cross_modes = lambda _: None
    model, began = pr.SV("dpm", offset=float(c)), time.process_time()
    fit = pr.fit(model, returns, seed=int(seed), cores=1, progress=False, zeros="keep")
    seconds, table = time.process_time() - began, fit.diagnostics.table
    least = table[["ess_bulk", "ess_tail"]].min(axis=None)
    print(
        f"{column}, {(returns == 0).sum()} zeros in {len(returns)} days, c={c}, seed {seed}",
        f"{plain}: {seconds:.0f} CPU s, {1000 * fit.idata.posterior.attrs['thin']} moves a chain,",
        f"R-hat {table['r_hat'].max():.3f}, ESS {least:.0f}.",
        *fit.diagnostics.problems or ["Converged."],
    )


if __name__ == "__main__":
    checks = {"nuts": nuts, "zeros": zeros, "converge": converge, "offset": offset}
    checks[sys.argv[1]](*sys.argv[2:])
