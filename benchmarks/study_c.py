"""Rank the models of Heidari (2014) on the Tehran index, by penalty and by Basel capital.

As in the study, the errors are normal, the VaR is at 95%, and FIEGARCH is the benchmark. Basel
capital rests on the 99% VaR. The data are the last 2000 days of the file's column TEDPIX: a window
of 1000 days, and 1000 days forecast. Threshold tests on the first window ask how many regimes
there are.

Run: python benchmarks/study_c.py FILE [--refit-every 250]
"""

import pandas as pd
from study_backtests import backtests_of, parser_of, read, show, show_ranking

import posterisk as pr

MODELS = {
    "GARCH": pr.GARCH(errors="normal", mean=pr.ARMA(1, 3)),
    "EGARCH": pr.EGARCH(errors="normal", mean=pr.ARMA(1, 4)),
    "FIEGARCH": pr.FIEGARCH(errors="normal", mean=pr.ARMA(1, 3)),
    "Markov": pr.MarkovSwitching(regimes=3, ar=1, errors="normal"),
}


def capital_summary(backtest):
    """Summarise the days that have a full year of forecasts behind them."""
    table = backtest.capital().query("days == 250")
    days = backtest.table(0.01)
    return {
        "breaches at 1%": (days["return"] < days["var"]).sum(),
        "mean capital": table["capital"].mean(),
        "mean multiplier": table["multiplier"].mean(),
        "share in the red zone": table["zone"].eq("red").mean(),
    }


if __name__ == "__main__":
    options = parser_of(__doc__, refit_every=250).parse_args()
    index = read(options.file)["TEDPIX"].dropna().iloc[-2000:]
    show("Thresholds", pr.threshold_tests(index.iloc[:1000], regimes=3))
    backtests = backtests_of(MODELS, index, options, window=1000, alpha=[0.01, 0.05])
    show_ranking(backtests, 0.05, by="penalty", benchmark="FIEGARCH")
    summaries = {name: capital_summary(each) for name, each in backtests.items()}
    show("Basel capital, in percent of the position", pd.DataFrame(summaries).T)
