"""Shapley values of five Tehran banks, as by Naseri, Jabal Ameli and Barkhordary (2020).

It shares out the 5% Multi-CoVaR by quantile regression and under DCC-GJR, and looks at the study's
other findings: GJR fits that fail, no leverage, and constant correlations.

Run: python benchmarks/study_a.py FILE [--chains 4]

FILE holds daily percent log returns of TEDPIX and the banks, with the dates in the first column.
"""

import argparse
import time

import pandas as pd

import posterisk as pr

SYSTEM = "TEDPIX"  # the study's was the bank index
# Its table 11, in percent, from quantile regressions. The banks' 5% CoVaR together is -5.265.
PUBLISHED = pd.Series(
    {
        "Parsian": -1.411,
        "Mellat": -1.137,
        "EghtesadNovin": -0.952,
        "Tejarat": -0.939,
        "Saderat": -0.826,
    }
)


def weekly_returns(file):
    """Sum weeks that end on Wednesday. Reopening returns stay; a week without a trade is NaN."""
    daily = pd.read_csv(file, index_col=0, parse_dates=True)
    daily = daily.loc["2009-06-17":"2019-05-07", [SYSTEM, *PUBLISHED.index]]
    return daily.resample("W-WED").sum(min_count=1)


def show_shares(shares):
    table = shares.to_frame().assign(first=shares.ranks()[1], published=PUBLISHED)
    print(f"{shares.name}\n{table.round(2)}\nall five: {shares.value.sum():.2f}", flush=True)


def by_quantile_regression(returns):
    system = pr.quantile_system(returns, seed=1, zeros="keep")
    print(f"\n{system}")
    show_shares(pr.shapley(system.forecast(), SYSTEM, of="level"))


def each_bank(returns, settings):
    rows = {}
    for errors in ("t", "normal"):
        for bank in PUBLISHED.index:
            fit = pr.fit(pr.GJR(errors=errors), returns[bank], **settings)
            rows[errors, bank] = {
                "converged": fit.diagnostics.ok,
                "P(leverage)": round(pr.leverage_probability(fit), 2),
                **fit.summary().loc["gamma"].iloc[:4].round(2),
            }
    print(f"\nGJR of each bank\n{pd.DataFrame(rows).T}", flush=True)


def by_dcc(returns, errors, settings):
    began = time.process_time()
    fit = pr.fit(pr.DCC(pr.GJR(), errors=errors), returns, **settings)
    print(f"\n{fit}\n{time.process_time() - began:.0f} CPU s")
    print(fit.summary().filter(regex="^(nu|a|b)$", axis=0).round(3))
    print(fit.information_criteria().round(1).to_dict())
    print("Constant correlation:", pr.constant_correlation_test(fit).to_dict())
    path = pr.history(pr.shapley, fit, every=8, draws=128, system=SYSTEM, of="level")
    show_shares(path.mean("date", complete=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file")
    parser.add_argument("--chains", type=int, default=4)
    options = parser.parse_args()
    returns = weekly_returns(options.file)
    print(f"{len(returns)} weeks, and all five banks traded in {len(returns.dropna())}")
    print(f"Weeks without a trade: {returns.isna().sum().to_dict()}")

    settings = {"chains": options.chains, "seed": 1, "zeros": "keep", "reopening": "single"}
    by_quantile_regression(returns)
    each_bank(returns, settings)
    for errors in ("t", "normal"):
        by_dcc(returns, errors, settings)
