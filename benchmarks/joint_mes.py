"""The default's MES out of sample, against that of an ensemble of three DCCs.

python benchmarks/joint_mes.py FOLDER CHECKPOINTS [REFIT_EVERY] [LAST_YEAR]

FOLDER holds us_financials_prices.csv. The twenty firms and the S&P 500 are fitted together, and no
model is told which series is the market.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from systemic_backtests import SYSTEM, WINDOW, between, financials

import posterisk as pr

SHORT_CHAINS = {"chains": 1, "draws": 100, "tune": 60}
DRAWS = 12
MARGINS = [pr.GJR(errors="skewged"), pr.EGARCH(errors="skewt"), pr.ComponentGARCH(errors="skewt")]
MODELS = {
    "three DCCs": pr.Ensemble([pr.DCC(margin, "nig", own_tails=True) for margin in MARGINS]),
    "default": pr.Ensemble(),
}


def run(model, returns, refit_every, checkpoint):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.ConvergenceWarning)  # so short a chain always fails
        warnings.simplefilter("ignore", pr.DataWarning)  # of the crashes, which are real
        return pr.backtest(
            model,
            returns,
            WINDOW,
            refit_every,
            system=SYSTEM,
            fit_options=SHORT_CHAINS,
            draws=DRAWS,
            executor=1,
            checkpoint=checkpoint,
            seed=1,
        )


def report(results, last_year):
    pd.set_option("display.width", 200, "display.max_columns", 20, "display.max_colwidth", 80)
    periods = [("2005", last_year)]
    if last_year > "2009":
        periods += [("2005", "2009"), ("2010", last_year)]
    for first, last in periods:
        own = {name: between(result, first, last) for name, result in results.items()}
        ranking = pr.rank(own, by="mes", benchmark="three DCCs")
        tests = {name: each.tests().loc["pooled", "mes"] for name, each in own.items()}
        ranking["realised over forecast"] = {name: test["ratio"] for name, test in tests.items()}
        ranking["its p"] = {name: test["pvalue"] for name, test in tests.items()}
        print(f"\n{first} to {last}\n{ranking.round(4).to_string()}")


def main(folder, checkpoints, refit_every=500, last_year="2019"):
    returns = financials(Path(folder)).loc[:last_year]
    kept = Path(checkpoints) / f"{refit_every}-{last_year}"
    results = {
        name: run(model, returns, int(refit_every), kept / name) for name, model in MODELS.items()
    }
    report(results, last_year)


if __name__ == "__main__":
    main(*sys.argv[1:])
