"""Fit SwitchingDCC to the index and five US financial firms, and compare it with DCC.

python benchmarks/regimes.py PRICES.csv [--firms JPM BAC C GS AIG] [--days 250] [--constant]

The file has a column of daily prices for SP500 and for each firm, from 2002 to 2019. CPU time
includes any compiling, so run it twice. `--days 0` skips `compare`.
"""

import argparse
import time

import numpy as np
import pandas as pd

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices")
    parser.add_argument("--firms", nargs="+", default=["JPM", "BAC", "C", "GS", "AIG"])
    parser.add_argument("--days", type=int, default=250)
    parser.add_argument("--constant", action="store_true", help="fit Pelletier's model")
    options = parser.parse_args()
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


if __name__ == "__main__":
    main()
