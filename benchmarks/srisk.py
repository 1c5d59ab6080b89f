"""SRISK of twenty US financial firms under DCC-GJR-t, on the eve of Lehman's failure.

Run: python benchmarks/srisk.py FOLDER [--chains 4]

FOLDER holds us_financials_{prices,market_caps,assets,equity}.csv, by date and in millions of
dollars, from TommasoBelluzzo/SystemicRisk.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr

SYSTEM = "SP500"
EVE = "2008-09-12"
HORIZON = 22
PUBLICATION_LAG = pd.Timedelta(days=60)  # assumed, from the end of a quarter


def read(folder):
    """Give log returns, and debt, market and book equity in billions by when they were known."""
    prices, market, assets, book = (
        pd.read_csv(folder / f"us_financials_{name}.csv", index_col=0, parse_dates=True)
        for name in ("prices", "market_caps", "assets", "equity")
    )
    prices = prices[prices.diff().ne(0).any(axis=1)]  # some holidays repeat the day before
    returns = np.log(prices.where(prices > 0)).diff().iloc[1:]
    debt, book = (table.set_axis(table.index + PUBLICATION_LAG) for table in (assets - book, book))
    return returns, debt / 1000, market / 1000, book / 1000


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--chains", type=int, default=4)
    options = parser.parse_args()
    returns, debt, market, book = read(options.folder)

    fit = pr.fit(pr.DCC(pr.GJR(), errors="t"), returns.loc[:EVE], chains=options.chains, seed=1)
    print(*str(fit).splitlines()[:3], *fit.diagnostics.problems, *fit.diagnostics.notes, sep="\n")
    month = fit.forecast(HORIZON)
    srisk = pr.srisk(month, SYSTEM, debt, market)
    # A price of zero has no log return: all was lost.
    after = returns.loc[EVE:].iloc[1 : HORIZON + 1].sum(skipna=False).fillna(-np.inf)
    table = srisk.to_frame().assign(lrmes=pr.lrmes(month, SYSTEM).value, lost=-np.expm1(after))
    print(f"\n{srisk.name}, in billions\n{table.sort_values('value', ascending=False).round(2)}")
    print(*srisk.notes, pr.srisk(month, SYSTEM, debt, market, total=True), sep="\n")
    print("Negative book equity:", list(book.columns[book.loc[:EVE].iloc[-1] < 0]))
    print("Rank correlation of LRMES and the loss:", table.corr("spearman").loc["lrmes", "lost"])
    print(f"{time.process_time():.0f} CPU s")
