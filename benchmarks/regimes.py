"""Fit SwitchingDCC to the index and five US financial firms, or time it on two plain regimes.

python benchmarks/regimes.py PRICES.csv [--firms JPM BAC C GS AIG] [--days 250] [--constant]
python benchmarks/regimes.py --plain [--samples 3] [--beside COMMIT] [--limit 300]

The file has a column of daily prices for SP500 and for each firm, from 2002 to 2019. CPU time
includes any compiling, so run it twice. `--days 0` skips the comparison with DCC.

With `--plain` the returns are simulated, and have no ARCH effects. Compiling is left out. The
first sample is fitted by the other commit too, which is stopped after `--limit` seconds.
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
from release import installed

import posterisk as pr

PERIODS = {
    "the whole sample": slice(None),
    "2005 and 2006": slice("2005", "2006"),
    "September to December 2008": slice("2008-09", "2008-12"),
    "August to November 2011": slice("2011-08", "2011-11"),
}


def timed_fit(model, returns):
    began = time.process_time()
    fit = pr.fit(model, returns, seed=1)
    print(f"\n{fit}\n{time.process_time() - began:.0f} CPU s", flush=True)
    return fit


def plain_regimes(seed, days=1500):
    """Three normal series. In the second regime their scale doubles and their correlation rises."""
    rng = np.random.default_rng(seed)
    regime = np.cumsum(rng.random(days) < 0.02) % 2
    correlation = np.array([0.2, 0.8])[regime, None]
    common = np.sqrt(correlation) * rng.normal(size=(days, 1))
    own = np.sqrt(1 - correlation) * rng.normal(size=(days, 3))
    return pd.DataFrame((common + own) * (1 + regime[:, None]), columns=["A", "B", "C"])


def time_plain(samples):
    model = pr.SwitchingDCC(pr.GARCH(), dynamic=False)
    warnings.simplefilter("ignore", pr.ConvergenceWarning)  # each verdict is printed
    pr.fit(model, plain_regimes(0, 200), draws=10, tune=20, seed=0, progress=False)
    print("Compiled.", flush=True)
    for seed in range(samples):
        clock = time.perf_counter()
        cpu = time.process_time()
        fit = pr.fit(model, plain_regimes(seed), seed=1, progress=False)
        cpu = time.process_time() - cpu
        clock = time.perf_counter() - clock
        print(f"Sample {seed}: {clock:.0f} s by the clock, {cpu:.0f} of CPU.")
        print(fit.diagnostics, flush=True)


def time_plain_at(commit, limit):
    command = [sys.executable, __file__, "--plain", "--samples", "1"]
    with tempfile.TemporaryDirectory() as folder:
        environment = installed(commit, Path(folder))
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as other:
            print(f"At {commit}: {other.stdout.readline()}", end="", flush=True)
            try:
                print(other.communicate(timeout=limit)[0])
            except subprocess.TimeoutExpired:
                other.kill()
                print(f"Sample 0: stopped after {limit:g} s.")


def study_firms(options):
    prices = pd.read_csv(options.prices, index_col=0, parse_dates=True)[["SP500", *options.firms]]
    returns = 100 * np.log(prices).diff().loc["2002":]

    fit = timed_fit(pr.SwitchingDCC(pr.GJR(), dynamic=not options.constant), returns)
    summary = fit.summary()
    print(summary.filter(regex=r"^(scale|mean_correlation|share|duration)\[", axis=0).round(2))
    print(summary[["r_hat", "ess_bulk", "ess_tail"]].agg(["min", "max"]).round(3))
    turbulent = pr.regime_probabilities(fit).value[1]
    for name, dates in PERIODS.items():
        print(f"Mean filtered probability of regime 1, {name}: {turbulent[dates].mean():.2f}")

    if options.days:
        fits = {"switching": fit, "DCC": timed_fit(pr.DCC(pr.GJR()), returns)}
        print(pd.DataFrame({name: each.information_criteria() for name, each in fits.items()}))
        short = {"draws": 500, "chains": 2}
        print(pr.compare(fits, days=options.days, fit_options=short).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    data = parser.add_mutually_exclusive_group(required=True)
    data.add_argument("prices", nargs="?")
    data.add_argument("--plain", action="store_true", help="time it on two plain regimes")
    parser.add_argument("--firms", nargs="+", default=["JPM", "BAC", "C", "GS", "AIG"])
    parser.add_argument("--days", type=int, default=250)
    parser.add_argument("--constant", action="store_true", help="fit Pelletier's model")
    parser.add_argument("--samples", type=int, default=3)
    parser.add_argument("--beside", metavar="COMMIT")
    parser.add_argument("--limit", type=float, default=300)
    options = parser.parse_args()
    if not options.plain:
        study_firms(options)
        return
    time_plain(options.samples)
    if options.beside:
        time_plain_at(options.beside, options.limit)


if __name__ == "__main__":
    main()
