"""How often the checks on input doubt real returns, and catch mistakes made with them.

Given the folder that holds us504_prices.csv.gz, it measures the check for wrong prices instead.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr
from posterisk.data.guards import check_not_prices
from posterisk.data.suspects import find_suspects
from posterisk.inference.extending import check_continues

# What each fault multiplies the gross returns by, from its day on.
FAULTS = {
    "a tick of -10%": [0.9, 1 / 0.9],
    "a tick of -25%": [0.75, 1 / 0.75],
    "a tick of ten times": [10, 0.1],
    "a split of 3:2": [2 / 3],
    "a split of 2:1": [1 / 2],
    "a split of 2:1 on a day that rose 7% more": [1.07 / 2],
    "a split of 4:1": [1 / 4],
    "a split of 1:10": [10],
}


def doubts(check: Callable[[], None]) -> bool:
    """Whether a check refuses or warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", pr.DataWarning)
        try:
            check()
        except (pr.InputError, pr.DataWarning):
            return True
    return False


def measure(returns: pd.DataFrame, trials: int = 1000) -> pd.Series:
    """The percentage doubted, of stretches taken at random from these percent returns."""
    rng, found = np.random.default_rng(2), defaultdict(list)
    for _ in range(trials):
        series = returns[[rng.choice(returns.columns)]]
        row = rng.integers(500, len(series) - 30)
        old, new = series.iloc[row - 500 : row], series.iloc[row : row + 30]
        prices = 50 * np.exp(new.cumsum() / 100)
        for name, x in {"30 returns": new, "30 prices": prices}.items():
            found[name].append(doubts(partial(check_not_prices, "x", x.to_numpy().ravel())))
        updates = {"1 day": new[:1], "3 days": new[:3], "a price of 50": prices[:1]}
        updates |= {"1 day / 100": new[:1] / 100, "3 days / 100": new[:3] / 100}
        updates |= {"1 day * 100": new[:1] * 100, "a week skipped": new[5:6]}
        updates |= {"3 days * 100": new[:3] * 100}
        updates |= {"29 days, then a price": pd.concat([new[:29], prices[29:]])}
        updates |= {"29 days, then 1 * 100": pd.concat([new[:29], new[29:] * 100])}
        for name, x in updates.items():
            found[f"update: {name}"].append(doubts(partial(check_continues, old, len(old), x)))
    return 100 * pd.DataFrame(found).mean()


def doubted_years(returns: pd.DataFrame) -> pd.Series:
    """By year, how many series are doubted when its real returns update a fit of 500 days."""
    counts = {}
    for year, new in returns.groupby(returns.index.year):
        old = returns[returns.index.year < year].tail(500)
        if len(old) == 500:
            checks = [partial(check_continues, old[[name]], 500, new[[name]]) for name in returns]
            with pr.trust("dates"):  # the market was closed for a week in September 2001
                counts[year] = sum(map(doubts, checks))
    return pd.Series(counts)


def suspects(prices: pd.DataFrame, listed: pd.DataFrame, trials: int = 1000) -> pd.DataFrame:
    """Listed suspects found, other alarms, and the percentage found of planted faults."""
    logs = np.log(prices / prices.ffill().shift())
    listed = listed[listed["ticker"].isin(logs.columns)]
    places = pd.Series(list(zip(listed["ticker"], listed["date"], strict=True)), listed.index)
    jumps = listed["why"].str.contains("split")
    readings = {
        "reader": (logs, "log", "decimal"),
        "fit, log": (100 * logs, None, None),
        "fit, simple": (np.expm1(logs), None, None),
    }
    long_enough = logs.columns[logs.count() > 500]
    table = {}
    for reading, (returns, *known) in readings.items():
        found = find_suspects(returns, *known)
        named = {(each.series, day) for each in found for day in (each.date, each.reversal)}
        others = [each for each in found if (each.series, each.date) not in set(places)]
        print(f"Other alarms ({reading}):", *others, sep="\n  ")
        row = {
            f"listed splits, of {jumps.sum()}": places[jumps].isin(named).sum(),
            f"other listed returns, of {(~jumps).sum()}": places[~jumps].isin(named).sum(),
            f"other alarms, in {logs.count().sum():,} returns": len(others),
        }
        for fault, moves in FAULTS.items():
            rng = np.random.default_rng(3)
            hits = 0
            for _ in range(trials):
                seen = logs[rng.choice(long_enough)].dropna()
                start = rng.integers(len(seen) - 500)
                spoilt = seen.iloc[start : start + 500].copy()
                day = rng.integers(1, 499)
                spoilt.iloc[day : day + len(moves)] += np.log(moves)
                if reading != "reader":
                    spoilt = np.expm1(spoilt) if "simple" in reading else 100 * spoilt
                dates = [each.date for each in find_suspects(spoilt.to_frame(), *known)]
                hits += spoilt.index[day] in dates
            row[f"{fault}, %"] = 100 * hits / trials
        table[reading] = row
    return pd.DataFrame(table)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        stocks = 100 * pr.load_dataset("us_stocks")
        print(measure(stocks).round(1).to_string())
        years = doubted_years(stocks)
        print(f"Doubted, of {len(years)} real years of each of {stocks.shape[1]} series:")
        print(years[years > 0].to_string())
    else:
        folder = Path(sys.argv[1])
        closes = pd.read_csv(folder / "us504_prices.csv.gz", index_col=0, parse_dates=True)
        known = pd.read_csv(folder / "us504_suspect_returns.csv", parse_dates=["date"])
        # The thresholds were chosen on the first, third, fifth... of the sorted tickers.
        print(suspects(closes[sorted(closes)[1::2]], known).round().to_string())
