"""SRISK of twenty US financial firms on the eve of Lehman's failure, and from 2002 to 2019.

python benchmarks/srisk.py FOLDER [eve | whole] [--fits DIRECTORY]

FOLDER holds us_financials_{prices,market_caps,assets,equity}.csv, by date and in millions of
dollars, from TommasoBelluzzo/SystemicRisk. Fits are kept in DIRECTORY, and used again.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr

SYSTEM, EVE, HORIZON = "SP500", "2008-09-12", 22
PUBLICATION_LAG = pd.Timedelta(days=60)  # assumed, from the end of a quarter


def read(folder):
    """Log returns, and by the date when they were known: debt, market and book equity."""
    prices, market, assets, book = (
        pd.read_csv(folder / f"us_financials_{name}.csv", index_col=0, parse_dates=True)
        for name in ("prices", "market_caps", "assets", "equity")
    )
    prices = prices[prices.diff().ne(0).any(axis=1)]  # some holidays repeat the day before
    returns = np.log(prices.where(prices > 0)).diff().iloc[1:]
    debt, book = (table.set_axis(table.index + PUBLICATION_LAG) for table in (assets - book, book))
    return returns, debt / 1000, market / 1000, book / 1000


def fitted(returns, fits):
    path = fits and fits / f"financials_to_{returns.index[-1].date()}.nc"
    if path and path.exists():
        fit = pr.load(path)
    else:
        began = time.process_time()
        fit = pr.fit(pr.DCC(pr.GJR(), errors="t"), returns, seed=1)
        print(f"Fitted in {time.process_time() - began:.0f} CPU s")
        if path:
            fit.save(path)
    print(*str(fit).splitlines()[:3], *fit.diagnostics.problems, sep="\n")
    return fit


def eve(returns, debt, market, book, fits):
    fit, began = fitted(returns.loc[:EVE], fits), time.process_time()
    month = fit.forecast(HORIZON)
    srisk, lrmes = pr.srisk(month, SYSTEM, debt, market), pr.lrmes(month, SYSTEM)
    print(f"Simulated in {time.process_time() - began:.0f} CPU s")
    # A price of zero has no log return: all was lost.
    after = returns.loc[EVE:].iloc[1 : HORIZON + 1].sum(skipna=False).fillna(-np.inf)
    table = srisk.to_frame().assign(
        first=srisk.ranks()[1], lrmes=lrmes.value, lost=-np.expm1(after)
    )
    print(f"\n{srisk.name}, in billions\n{table.sort_values('value', ascending=False).round(2)}")
    print(*srisk.notes, pr.srisk(month, SYSTEM, debt, market, total=True), sep="\n")
    print("Negative book equity:", list(book.columns[book.loc[:EVE].iloc[-1] < 0]))
    print(f"The system then lost {-np.expm1(after[SYSTEM]):.1%} in {HORIZON} days")
    print("Rank correlation of LRMES and the loss:", table.corr("spearman").loc["lrmes", "lost"])
    day = fit.forecast()
    measures = {"ΔCoVaR": pr.delta_covar(day, SYSTEM), "MES": pr.mes(day, SYSTEM)}
    print(pr.joint_ranking(measures, top=10).round(2))


def whole(returns, debt, market, book, fits):
    """On weekly returns, with four weeks for a month: a fifth of the work of daily ones."""
    weekly = returns.resample("W-FRI").sum(min_count=1).iloc[:-1]  # the last week is cut short
    fit, began = fitted(weekly, fits), time.process_time()
    print("Negative book equity in some quarter:", list(book.columns[(book < 0).any()]))
    path = pr.history(
        pr.srisk,
        fit,
        start="2002-09-27",
        every=52,
        draws=16,
        horizon=4,
        paths=20_000,
        system=SYSTEM,
        debt=debt,
        equity=market,
    )
    total = path.draws.clip(min=0).sum("series").mean(["chain", "draw"]).to_series()
    table = path.value[["LEH", "AIG", "FNMA"]].assign(
        total=total, largest=path.value.idxmax(axis=1)
    )
    print(f"\n{path.name}, in billions\n{table.round(0)}", *path.notes, sep="\n")
    mes = pr.history(pr.mes, fit, start="2008-09-01", end="2008-10-10", system=SYSTEM)
    print(f"\n{mes.name}\n{mes.value[['LEH', 'AIG', 'MS', 'JPM']].round(3)}", *mes.notes, sep="\n")
    print(f"{time.process_time() - began:.0f} CPU s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", nargs="?", choices=["eve", "whole"])
    parser.add_argument("--fits", type=Path)
    options = parser.parse_args()
    for part in (eve, whole):
        if options.part in (None, part.__name__):
            part(*read(options.folder), options.fits)
