"""Rank the models of Heidari (2014) on the Tehran index, by penalty and by Basel capital.

Those are GARCH, EGARCH, FIEGARCH and a three-regime Markov AR(1). The data are the last 2000 days
of the file's column TEDPIX: a window of 1000 days, and 1000 days forecast. Threshold tests on the
first window ask how many regimes there are, and EWMA is the benchmark of the ranking.

Run: python benchmarks/study_c.py FILE [--models NAME ...] [--refit-every 250] [--checkpoint FOLDER]
"""

import pandas as pd
from backtest_studies import parse, run_all, show, show_tests_and_ranking

import posterisk as pr

MODELS = {
    "GARCH": pr.GARCH(mean=pr.ARMA(1, 3)),
    "EGARCH": pr.EGARCH(mean=pr.ARMA(1, 4)),
    "FIEGARCH": pr.FIEGARCH(mean=pr.ARMA(1, 3)),
    "Markov": pr.MarkovSwitching(regimes=3, ar=1),
    "EWMA": pr.EWMA(),
    "historical": pr.HistoricalSimulation(),
}


def capital_summary(backtest):
    """Over the days that have a full year of forecasts behind them."""
    table = backtest.capital().query("days == 250")
    zones = table["zone"].value_counts(normalize=True)
    return {
        "mean capital": table["capital"].mean(),
        "mean multiplier": table["multiplier"].mean(),
        "mean ES": table["es_10_days"].mean(),
        **{zone: zones.get(zone, 0.0) for zone in ("green", "amber", "red")},
    }


if __name__ == "__main__":
    options, returns = parse(__doc__, MODELS, refit_every=250)
    index = returns["TEDPIX"].dropna().iloc[-2000:]
    show("Thresholds", pr.threshold_tests(index.iloc[:1000], regimes=3))
    backtests = run_all(MODELS, index, options, window=1000, alpha=[0.01, 0.05])
    show_tests_and_ranking(
        backtests, by="penalty", benchmark="EWMA" if "EWMA" in backtests else None
    )
    summaries = {name: capital_summary(each) for name, each in backtests.items()}
    show("Basel capital, in percent of the position", pd.DataFrame(summaries).T)
