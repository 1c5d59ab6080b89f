"""Rank many simulated firms by ΔCoVaR, MES and SRISK; or compare the pairs with a joint fit.

python benchmarks/pairwise.py [--firms 500] [--executor PROCESSES]
python benchmarks/pairwise.py --financials FOLDER

FOLDER is as for srisk.py. CPU seconds include the workers', and memory is the peak of the sum over
this process and the workers, in which their shared libraries count more than once.
"""

import argparse
import os
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from srisk import EVE, HORIZON, SYSTEM, read

import posterisk as pr

DAYS, NU, A, B = 1500, 6.0, 0.03, 0.94
MODEL = pr.DCC(pr.GJR())


def market(firms, seed=0):
    """Decimal returns in which every pair of the system and a firm follows a DCC-GJR-t."""
    rng, n = np.random.default_rng(seed), firms + 1
    alpha, gamma = rng.uniform(0.01, 0.05, n), rng.uniform(0.04, 0.12, n)
    beta = rng.uniform(0.96, 0.99, n) - alpha - gamma / 2
    variance = np.r_[0.013, rng.uniform(0.012, 0.03, firms)] ** 2
    omega, rho = variance * (1 - alpha - gamma / 2 - beta), rng.uniform(0.3, 0.8, firms)
    own, cross, returns = np.ones(n), rho.copy(), np.empty((DAYS, n))
    for day in range(DAYS):
        today = cross / np.sqrt(own[0] * own[1:])
        z = rng.standard_normal(n) * np.sqrt((NU - 2) / rng.chisquare(NU))
        z[1:] = today * z[0] + np.sqrt(1 - today**2) * z[1:]
        returns[day] = shock = np.sqrt(variance) * z
        variance = omega + (alpha + gamma * (shock < 0)) * shock**2 + beta * variance
        own = 1 - A - B + A * z**2 + B * own
        cross = (1 - A - B) * rho + A * z[0] * z[1:] + B * cross
    names = [SYSTEM, *(f"firm {k + 1}" for k in range(firms))]
    margins = {"mu": np.zeros(n), "omega": omega, "alpha": alpha, "gamma": gamma, "beta": beta}
    truth = pd.DataFrame(margins | {"nu": NU}, names).to_dict("index")
    for name, correlation in zip(names[1:], rho, strict=True):
        truth[name] |= {"a": A, "b": B, "correlation": correlation}
    return pd.DataFrame(returns, pd.bdate_range("2015", periods=DAYS), names), truth


class Meter:
    """Times stages, and watches the memory."""

    def __init__(self):
        self.peak, self.cpu, self.wall = 0, 0.0, 0.0
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self):
        while True:
            own = psutil.Process()
            try:
                used = sum(p.memory_info().rss for p in [own, *own.children(recursive=True)])
                self.peak = max(self.peak, used)
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.25)

    @contextmanager
    def stage(self, label):
        cpu, wall = sum(os.times()[:4]), time.perf_counter()
        yield
        cpu, wall = sum(os.times()[:4]) - cpu, time.perf_counter() - wall
        self.cpu, self.wall = self.cpu + cpu, self.wall + wall
        print(f"{label}: {cpu:.1f} CPU s, {wall:.1f} s, {self.peak / 1e9:.2f} GB", flush=True)


def figures(fit, debt, equity, **size):
    day, month = fit.forecast(), fit.forecast(HORIZON, **size)
    return {
        "ΔCoVaR": pr.delta_covar(day, SYSTEM),
        "MES": pr.mes(day, SYSTEM),
        "LRMES": pr.lrmes(month, SYSTEM),
        "SRISK": pr.srisk(month, SYSTEM, debt, equity),
    }


def compared(found, other, what):
    rows = {}
    for name, estimate in found.items():
        ours, theirs = estimate.to_frame(), other[name].to_frame()
        rows[name] = {
            "rank correlation": ours["value"].corr(theirs["value"], method="spearman"),
            "median ratio": (ours["value"] / theirs["value"]).median(),
            "median distance": (ours["value"] / theirs["value"] - 1).abs().median(),
            f"intervals that hold {what}": theirs["value"].between(ours.lower, ours.upper).mean(),
        }
    print(pd.DataFrame(rows).T.round(3).to_string())


def simulated(firms, executor):
    (returns, truth), model, meter = market(firms), pr.Pairwise(MODEL, SYSTEM), Meter()
    rng, names = np.random.default_rng(1), returns.columns[1:]
    equity = pd.Series(rng.lognormal(2, 1, firms), names)
    debt = equity * rng.uniform(5, 20, firms)
    with meter.stage("Fit"):
        fit = pr.fit(model, returns, seed=1, executor=executor)
    with meter.stage("ΔCoVaR, MES, LRMES and SRISK"):
        found = figures(fit, debt, equity)
    with meter.stage("Ranks"):
        for estimate in found.values():
            estimate.ranks()
    print(
        f"{firms} firms: {meter.cpu:.0f} CPU s ({meter.cpu / firms:.2f} a firm), "
        f"{meter.wall:.0f} s, {meter.peak / 1e9:.2f} GB. Not fitted: {len(fit.failures)}. "
        f"Not converged: {len(fit.unconverged)}."
    )
    print(*fit.diagnostics.problems, *found["SRISK"].notes, sep="\n")
    true = figures(pr.fix(model, returns, truth), debt, equity, paths=100_000)
    compared(found, true, "the truth")


def financials(folder, executor):
    (returns, debt, equity, _), meter = read(folder), Meter()
    returns, found = returns.loc[:EVE].tail(DAYS), []
    runs = (pr.Pairwise(MODEL, SYSTEM), {"executor": executor}, 48), (MODEL, {}, 100)
    for model, options, draws in runs:
        with meter.stage(type(model).__name__):
            fit = pr.fit(model, returns, seed=1, **options)
            found.append(figures(fit, debt, equity, draws=draws))
        print(fit.diagnostics.ok, *fit.diagnostics.problems, sep="\n")
    compared(*found, "the joint fit's")
    fits = dict(zip(("pairs", "joint"), found, strict=True))
    table = pd.DataFrame({(k, fit): x[k].value for k in found[0] for fit, x in fits.items()})
    print(table.sort_values(("SRISK", "joint"), ascending=False).round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", type=int, default=500)
    parser.add_argument("--executor", type=int)
    parser.add_argument("--financials", type=Path)
    options = parser.parse_args()
    if options.financials:
        financials(options.financials, options.executor)
    else:
        simulated(options.firms, options.executor)
