"""Backtest two books in money, and count the breaches of their 1% VaR.

python benchmarks/book_backtests.py DATA [treasuries] [currencies] [--days 2500] [--refit-every 250]

DATA is the folder with us_par_yields, indices6_logret and fx_per_eur. The refits have short chains.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr

WINDOW = 1000
SHORT_CHAINS = {"chains": 2, "draws": 150, "tune": 200, "cores": 1}
MODELS = {
    "historical simulation": pr.HistoricalSimulation(),
    "EWMA": pr.EWMA(),
    "DCC-GJR-t": pr.DCC(pr.GJR()),
}


def table(data, name):
    return pd.read_csv(data / f"{name}.csv.gz", index_col=0, parse_dates=True)


def treasuries(data):
    """A five-year note, hedged with the two- and the ten-year, so that its DV01 is zero."""
    changes = table(data, "us_par_yields")[["2Y", "5Y", "10Y"]].dropna().diff().round(4).dropna()
    dv01 = {"2Y": -5000, "5Y": 10_000, "10Y": -5000}
    return changes, pr.Book({name: {"dv01": size} for name, size in dv01.items()})


def currencies(data):
    """Two indices long and two short, in dollars. The amounts drift, and are reset each month."""
    indices = table(data, "indices6_logret")[["SP500", "NASDAQ", "FTSE", "DAX"]].dropna(how="all")
    per_euro = table(data, "fx_per_eur")
    rates = pd.DataFrame({"EURUSD": per_euro["USD"], "GBPUSD": per_euro["USD"] / per_euro["GBP"]})
    rates = 100 * np.log(rates.reindex(indices.index))
    returns = indices.join(rates - rates.ffill().shift())
    amounts = {"SP500": 2e6, "NASDAQ": -1e6, "FTSE": 1e6, "DAX": -1.5e6}
    currency = {"SP500": "USD", "NASDAQ": "USD", "FTSE": "GBP", "DAX": "EUR"}
    moves = returns.fillna(0).assign(USDUSD=0.0)
    rows = []
    for name, amount in amounts.items():
        in_dollars = moves[name] + moves[f"{currency[name]}USD"]
        growth = np.exp(in_dollars.groupby(moves.index.to_period("M")).cumsum() / 100)
        rows.append(
            pd.DataFrame({"series": name, "amount": amount * growth, "currency": currency[name]})
        )
    return returns, pr.Book(pd.concat(rows), currency="USD")


def report(name, returns, book, refit_every):
    for label, model in MODELS.items():
        sampled = {"fit_options": SHORT_CHAINS, "draws": 20} if label.startswith("DCC") else {}
        started = time.process_time()
        # The short chains are counted below.
        with warnings.catch_warnings(action="ignore", category=pr.ConvergenceWarning):
            result = pr.backtest(
                model,
                returns,
                WINDOW,
                refit_every,
                book=book,
                units="percent",
                seed=1,
                executor=1,
                **sampled,
            )
        scored = result.table().dropna()
        pvalues = result.tests()["pvalue"]
        print(
            f"{name}, {label}: {scored.index[0]:%Y-%m-%d} to {scored.index[-1]:%Y-%m-%d}, "
            f"{len(result.breaches())} breaches in {len(scored)} days; Kupiec p "
            f"{pvalues['kupiec']:.3f}, independence p {pvalues['independence']:.3f}, ES p "
            f"{pvalues['mcneil_frey']:.3f}; mean VaR {-scored['var'].mean():,.0f}, mean capital "
            f"{result.capital()['capital'].mean():,.0f}; {(~result.refits['converged']).sum()} of "
            f"{len(result.refits)} refits not converged; {time.process_time() - started:.0f} CPU s",
            flush=True,
        )


if __name__ == "__main__":
    books = {"treasuries": treasuries, "currencies": currencies}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("books", nargs="*", default=list(books))
    parser.add_argument("--days", type=int, default=2500)
    parser.add_argument("--refit-every", type=int, default=250)
    asked = parser.parse_args()
    for name in asked.books:
        returns, book = books[name](asked.data)
        report(name, returns.tail(WINDOW + asked.days), book, asked.refit_every)
