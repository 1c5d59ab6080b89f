"""Effective draws per CPU second of stochastic volatility, and the memory of a long fit.

Run `python benchmarks/sv.py`, or `python benchmarks/sv.py memory normal|dpm`.
"""

import resource
import shutil
import subprocess
import sys
import time
import warnings

import pandas as pd
import pymc as pm

import posterisk as pr

R_FUNCTIONS = {"normal": "svsample", "t": "svtsample", "leverage": "svlsample"}
R_SCRIPT = """
y <- scan(file("stdin"), quiet = TRUE); set.seed(1)
time <- system.time(fit <- stochvol::{}(y, draws = 20000, keeptime = "last", quiet = TRUE))
ess <- coda::effectiveSize(stochvol::para(fit)[, stochvol::sampled_parameters(fit)])
cat(min(ess) / time[["user.self"]])
"""


def stochvol(form: str, returns: pd.Series) -> float:
    """Its effective draws per CPU second, or NaN where R or the package is absent."""
    if form in R_FUNCTIONS and shutil.which("Rscript"):
        command = ["Rscript", "-e", R_SCRIPT.format(R_FUNCTIONS[form])]
        text = "\n".join(map(str, returns))
        run = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
        if run.returncode == 0:
            return float(run.stdout)
    return float("nan")


def timed(model: pr.SV, returns: pd.Series) -> tuple[pr.Fit, float]:
    """A default fit and its CPU seconds, warm-up and diagnostics included, but not compiling."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.ConvergenceWarning)
        pr.fit(model, returns[:50], draws=10, tune=10, seed=1, progress=False)
    began = time.process_time()
    fit = pr.fit(model, returns, seed=1, progress=False)
    return fit, time.process_time() - began


def speed() -> None:
    returns = 100 * pr.load_dataset("markets")["SP500"].dropna().iloc[-2000:]
    returns -= returns.mean()
    priors = {"level": pm.Normal.dist(0, 100)}
    models = {
        "normal": pr.SV(mean="zero", priors=priors),
        "t": pr.SV("t", mean="zero", priors=priors | {"nu": 2 + pm.Exponential.dist(0.1)}),
        "leverage": pr.SV(leverage=True, mean="zero", priors=priors),
        "dpm": pr.SV("dpm"),
    }
    rows = {}
    for form, model in models.items():
        fit, seconds = timed(model, returns)
        peer = stochvol(form, returns)
        rates = fit.diagnostics.table["ess_bulk"] / seconds
        rows[form] = {
            "CPU s": seconds,
            "converged": fit.diagnostics.ok,
            "worst": rates.idxmin(),
            "ESS/s": rates.min(),
            "phi, sigma": rates[["phi", "sigma"]].min(),
            "stochvol": peer,
            "ratio": rates.min() / peer,
        }
    print(pd.DataFrame.from_dict(rows, orient="index").round(1).to_string())
    print(
        f"The mixture has 1/{rows['normal']['ESS/s'] / rows['dpm']['ESS/s']:.0f} of normal's rate"
    )


def memory(errors: str) -> None:
    truth = {"level": 0.0, "phi": 0.97, "sigma": 0.2}
    returns = pr.simulate(pr.SV(mean="zero"), truth, 20_000, seed=1)
    fit, seconds = timed(pr.SV(errors), returns)
    pr.value_at_risk(fit.forecast())
    fit.volatility()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, else KiB
    peak /= 2**30 if sys.platform == "darwin" else 2**20
    print(f"{errors}, 20,000 days: {seconds:.0f} CPU s; peak {peak:.2f} GB with VaR and volatility")
    print(fit.diagnostics)


if __name__ == "__main__":
    memory(sys.argv[2]) if sys.argv[1:2] == ["memory"] else speed()
