"""CoVaR and MES out of sample, under four models and the baseline.

python benchmarks/systemic_backtests.py FOLDER CHECKPOINTS STUDY [MODEL ...]

FOLDER holds us_financials_prices.csv, us504_prices.csv.gz and us504_sectors.csv. STUDY is "crisis"
or "sector". The backtests are kept in CHECKPOINTS, so the models can be run one at a time; without
any named, all are run and reported. Each firm is fitted in a pair with the S&P 500.
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr

SYSTEM = "SP500"
WINDOW = 1000
SHORT_CHAINS = {"chains": 1, "draws": 100, "tune": 150}
DRAWS = 8
PAIRS = {
    "DCC-t": pr.DCC(pr.GJR()),
    "DCC-NIG": pr.DCC(pr.GJR(errors="skewt"), errors="nig", own_tails=True),
    "dynamic t copula": pr.Copula("t", pr.GJR(errors="skewt"), dynamic=True),
}
MODELS = {
    "baseline": pr.FilteredHistoricalSimulation(),
    "quantile regression": pr.QuantileRegression(0.05),
    **{name: pr.Pairwise(model, SYSTEM) for name, model in PAIRS.items()},
}
REFIT_EVERY = {"crisis": 255, "sector": 500}
PERIODS = {
    "crisis": [("2005", "2007-06"), ("2007-07", "2008"), ("2005", "2008")],
    "sector": [("2003", "2006"), ("2007", "2010"), ("2011", "2021"), ("2003", "2021")],
}


def financials(folder):
    """Twenty firms from 2002 to 2019, with Lehman, AIG, Fannie Mae and Freddie Mac."""
    prices = pd.read_csv(folder / "us_financials_prices.csv", index_col=0, parse_dates=True)
    # The file interpolates the prices of holidays, which would give away the next day's return.
    prices = prices[prices.index.isin(pr.load_dataset("us_stocks").index)]
    return 100 * np.log(prices.where(prices > 0)).diff().loc["2002":]


def crisis(folder):
    return financials(folder).loc[:"2008"]


def sector(folder):
    """Every ninth financial firm of the S&P 500 of 2021, in the order of the list."""
    sectors = pd.read_csv(folder / "us504_sectors.csv", index_col=0)["Sector"]
    prices = pd.read_csv(folder / "us504_prices.csv.gz", index_col=0, parse_dates=True)
    firms = [name for name in sectors.index[sectors == "Financials"] if name in prices][::9]
    returns = np.log(prices[firms]).diff().iloc[1:]
    return 100 * returns.join(pr.load_dataset("us_stocks")[SYSTEM], how="inner")


def run(name, returns, study, checkpoints):
    options = {}
    if name in PAIRS:
        options = {"fit_options": SHORT_CHAINS, "draws": DRAWS}
    if name == "quantile regression":  # its only state is the market's recent volatility
        volatility = (returns[SYSTEM] ** 2).ewm(alpha=0.06).mean() ** 0.5
        options = {"exog": volatility.shift().bfill().rename("volatility"), "draws": 50}
    began = time.process_time()
    with warnings.catch_warnings():  # chains this short fail the count of effective draws
        warnings.simplefilter("ignore", pr.ConvergenceWarning)
        warnings.simplefilter("ignore", pr.DataWarning)  # of the crashes, which are real
        result = pr.backtest(
            MODELS[name],
            returns,
            WINDOW,
            REFIT_EVERY[study],
            system=SYSTEM,
            executor=1,
            checkpoint=checkpoints / f"{study}-{name.replace(' ', '-')}",
            seed=1,
            **options,
        )
    seconds = time.process_time() - began
    r_hat = result.refits["r_hat"].median()
    print(f"{name}: {seconds:.0f} CPU s, median of the worst R-hat {r_hat:.2f}", flush=True)
    return result


def between(result, first, last):
    """The backtest with no returns to score outside a period."""
    return replace(result, returns=result.returns.loc[first:last].reindex(result.returns.index))


def pooled(result):
    tests = result.tests()
    covar = tests.loc["pooled", "covar"]
    mes = tests.loc["pooled", "mes"]
    rejected = tests.drop("pooled", level="firm")["pvalue"].lt(0.05).groupby("test").sum()
    cases = pd.concat(result.tables()).dropna(subset=["return", "var"])
    distress = cases[cases["return"] < cases["var"]]
    return {
        "VaR breached %": 100 * len(distress) / len(cases),
        "CoVaR breached %": 100 * (distress["system"] < distress["covar"]).mean(),
        "as tested %": 5 * covar["ratio"],
        "p": covar["pvalue"],
        "dates": covar["days"],
        "firms rejected": rejected["covar"],
        "MES ratio": mes["ratio"],
        "MES p": mes["pvalue"],
        "MES dates": mes["days"],
        "MES firms rejected": rejected["mes"],
    }


def report(results, study):
    for first, last in PERIODS[study]:
        own = {name: between(result, first, last) for name, result in results.items()}
        print(f"\n{first} to {last}")
        print(pd.DataFrame({name: pooled(each) for name, each in own.items()}).T.round(3))
        for by in ("covar", "mes"):
            if by == "mes":
                del own["quantile regression"]
            ranking = pr.rank(own, by=by, benchmark="baseline")
            ranking["verdict"] = ranking["verdict"].str.split(";").str[0]
            print(f"by {by}\n{ranking.round(4)}")


def main(folder, checkpoints, study, *names):
    pd.set_option("display.width", 200, "display.max_columns", 20, "display.max_colwidth", 80)
    returns = {"crisis": crisis, "sector": sector}[study](Path(folder))
    print(f"{list(returns)}, forecast from {returns.index[WINDOW]:%F} to {returns.index[-1]:%F}")
    results = {name: run(name, returns, study, Path(checkpoints)) for name in names or MODELS}
    if not names:
        report(results, study)


if __name__ == "__main__":
    main(*sys.argv[1:])
