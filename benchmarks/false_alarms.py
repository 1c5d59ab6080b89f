"""How often real returns get an atom, a warning of clocks, or a note on one or two days.

python benchmarks/false_alarms.py FOLDER

FOLDER holds the files that are named in `tables`, with dates in their first column.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr
from posterisk.inference.forecasting.influence import with_dominant_days
from posterisk.models.clocks import lags
from posterisk.models.trading import Rules, RulesWithoutTicks, Trading

WINDOW = 750
LAST_DAYS = 2500


def tables(folder: Path) -> dict[str, pd.DataFrame]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / name, index_col=0, parse_dates=True)

    return {
        "us_stocks": pr.load_dataset("us_stocks"),
        "504 stocks": np.log(read("us504_prices.csv.gz")).diff(),
        "industries": read("ff10_industry_daily.csv"),
        "indices": read("indices6_logret.csv.gz"),
        "Tehran": read("tse_banks_logret.csv"),
        "yields": read("us_par_yields.csv.gz").diff(),
    }


def windows(returns: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for start in range(0, len(returns) - WINDOW + 1, WINDOW):
        yield returns.iloc[start : start + WINDOW]


def atoms(returns: pd.DataFrame, rules: Rules) -> int:
    """Count the windows of each series that get an atom."""
    each = (part for name in returns for part in windows(returns[[name]].dropna()))
    return sum(Trading.of(part, WINDOW, rules, [False]).thin[0] for part in each)


def noted_days(returns: pd.DataFrame) -> None:
    """Count the notes on GJR-t forecasts, and see what a forecast is without the days named."""
    days = 0
    seconds = 0.0
    factors = []
    for name in returns:
        series = returns[name].dropna().iloc[-LAST_DAYS:]
        fit = pr.fit(pr.GJR(), series, seed=1, draws=200, chains=2, progress=False)
        medians = fit.summary()["median"]
        params = {key: medians[key] for key in ("mu", "nu", "alpha", "gamma", "beta", "omega")}
        fit = pr.fix(pr.GJR(), series, params)
        for row, (date, forecast) in enumerate(fit.forecasts(250), 250):
            start = time.process_time()
            notes = with_dominant_days(forecast, fit.sample, row).provenance.notes
            seconds += time.process_time() - start
            days += 1
            if notes:
                named = [f"{day:%Y-%m-%d}" in notes[0][1] for day in series.index]
                without = pr.fix(pr.GJR(), series.mask(named), params).forecast(at=date)
                factors.append(pr.value_at_risk(forecast).value / pr.value_at_risk(without).value)
    print(f"  notes on {len(factors)} of {days} forecasts, at {1e6 * seconds / days:.0f} µs each")
    if factors:
        print("  VaR over that without the days:", np.quantile(factors, [0, 0.1, 0.5]).round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for title, table in tables(Path(sys.argv[1])).items():
        lagged = [bool(lags(part)) for part in windows(table)]
        print(f"{title}: a lag in {sum(lagged)} of {len(lagged)} windows; in all, {lags(table)}")
        if title in ("us_stocks", "Tehran", "yields"):
            print(f"  atoms: {atoms(table, Rules())} of {atoms(table, RulesWithoutTicks())}")
        if title in ("us_stocks", "industries", "indices"):
            noted_days(table)
