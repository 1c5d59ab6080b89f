"""The default's MES, VaR and CoVaR out of sample, against three DCCs' and those of pairs.

python benchmarks/joint_mes.py FOLDER CHECKPOINTS STUDY [REFIT_EVERY]

FOLDER holds us_financials_prices.csv, us504_prices.csv.gz and us504_sectors.csv. STUDY is
"financials", for twenty firms to 2019, or "sector", for every other financial firm of us504 that
has a whole history, to 2021. The two ensembles fit the firms and the S&P 500 together, and are not
told which series is the market. "pairs" fits each firm with the index alone.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from systemic_backtests import PAIRS, SYSTEM, WINDOW, between, financials, pooled

import posterisk as pr

SHORT_CHAINS = {"chains": 1, "draws": 100, "tune": 60}
DRAWS = 12
MARGINS = [pr.GJR(errors="skewged"), pr.EGARCH(errors="skewt"), pr.ComponentGARCH(errors="skewt")]
MODELS = {
    "three DCCs": pr.Ensemble([pr.DCC(margin, "nig", own_tails=True) for margin in MARGINS]),
    "default": pr.Ensemble(),
    "pairs": pr.Pairwise(PAIRS["DCC-NIG"], SYSTEM),
}


def sector(folder):
    sectors = pd.read_csv(folder / "us504_sectors.csv", index_col=0)["Sector"]
    prices = pd.read_csv(folder / "us504_prices.csv.gz", index_col=0, parse_dates=True)
    prices = prices.dropna(axis=1)
    firms = [name for name in sectors.index[sectors == "Financials"] if name in prices][::2]
    returns = np.log(prices[firms]).diff().iloc[1:]
    return 100 * returns.join(pr.load_dataset("us_stocks")[SYSTEM], how="inner")


STUDIES = {"financials": financials, "sector": sector}
PERIODS = {
    "financials": [("2005", "2019"), ("2005", "2009"), ("2010", "2019")],
    "sector": [("2003", "2021"), ("2003", "2013"), ("2014", "2021")],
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


def report(results, periods):
    pd.set_option("display.width", 200, "display.max_columns", 20, "display.max_colwidth", 80)
    for first, last in periods:
        own = {name: between(result, first, last) for name, result in results.items()}
        tests = pd.DataFrame({name: pooled(each) for name, each in own.items()}).T
        print(f"\n{first} to {last}\n{tests.round(4).to_string()}")
        for by in ("mes", "covar"):
            ranking = pr.rank(own, by=by, benchmark="three DCCs")
            print(f"by {by}\n{ranking.round(4).to_string()}")


def main(folder, checkpoints, study, refit_every=500):
    returns = STUDIES[study](Path(folder))
    kept = Path(checkpoints) / f"{study}-{refit_every}"
    results = {
        name: run(model, returns, int(refit_every), kept / name) for name, model in MODELS.items()
    }
    report(results, PERIODS[study])


if __name__ == "__main__":
    main(*sys.argv[1:])
