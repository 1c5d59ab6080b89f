"""GJR-t beside the same model in `pytensor.scan`, on the S&P 500's 2000 days to 2018, in CPU time.

python benchmarks/garch.py
"""

import time

import numpy as np
from numba.core import event

import posterisk as pr

RETURNS = 100 * pr.load_dataset("markets")["SP500"].iloc[-2000:]


def rate(model):
    """A default fit's effective draws per CPU second, warm-up and diagnostics included."""
    began = time.process_time()
    fit = pr.fit(model, RETURNS, seed=1, progress=False)
    seconds = time.process_time() - began
    return fit.diagnostics.table["ess_bulk"].min() / seconds


def scan_model():
    """GJR-t under the same priors, as one would write it with `pytensor.scan`."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    r, scale = RETURNS.to_numpy(), RETURNS.std(ddof=0)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, scale)
        nu = pm.Deterministic("nu", 2 + pm.Gamma("excess", 2, 0.1))
        omega = pm.LogNormal("omega", np.log(0.05 * scale**2), 1.5)
        alpha = pm.Beta("alpha", 1, 3)
        gamma = pm.Deterministic("gamma", (2 - alpha) * pm.Beta("fall", 1, 7) - alpha)
        beta = pm.Deterministic("beta", (1 - alpha - gamma / 2) * pm.Beta("share", 3, 1))
        e = r - mu
        first = pt.mean(e**2)
        news = pt.concatenate([[(alpha + gamma / 2) * first], (alpha + gamma * (e < 0)) * e**2])
        variance = pytensor.scan(
            lambda news, before, omega, beta: omega + news + beta * before,
            sequences=news[:-1],
            outputs_info=first,
            non_sequences=[omega, beta],
            return_updates=False,
        )
        pm.StudentT("returns", nu=nu, mu=mu, sigma=pt.sqrt(variance * (nu - 2) / nu), observed=r)
    return model


def plain_rate(model):
    """The two steps of ``pm.sample(nuts_sampler="nutpie")``: the rate, and the time to compile."""
    import arviz as az
    import nutpie

    began = time.process_time()
    compiled = nutpie.compile_pymc_model(model)
    ready = time.process_time()
    idata = nutpie.sample(compiled, chains=4, draws=1000, tune=400, seed=1, progress_bar=False)
    seconds = time.process_time() - ready
    names = ["mu", "nu", "omega", "alpha", "gamma", "beta"]
    least = min(float(az.ess(idata.posterior[name].to_numpy())) for name in names)
    return least / seconds, ready - began


def scan():
    plain, theirs = plain_rate(pr.GJR().build(RETURNS)), plain_rate(scan_model())
    with event.install_recorder("numba:compile") as compiles:
        ours = rate(pr.GJR())
    print(f"GJR-t with scan: {theirs[0]:.1f} effective draws per CPU second")
    print(f"by pm.sample: {plain[0]:.0f}, or {plain[0] / theirs[0]:.1f} times as many")
    print(f"by fit: {ours:.0f}, or {ours / theirs[0]:.1f} times as many")
    print(f"pm.sample compiles ours for {plain[1]:.0f} s, and scan for {theirs[1]:.0f} s")
    print(f"functions compiled by a second fit: {len(compiles.buffer)}")


if __name__ == "__main__":
    pr.fit(pr.GJR(), RETURNS, seed=1, progress=False)
    scan()
