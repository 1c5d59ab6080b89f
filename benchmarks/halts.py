"""Whether the return that ends a halt should span it, by predictive score on Tehran's banks.

Run `python benchmarks/halts.py FILE`, for a CSV of the banks' percent log returns by date, with
empty cells on halted days. Every other bank chooses the default, and the rest report on it.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import posterisk as pr

RULES = ("single", "span", "auto")
WINDOW, REFIT_EVERY = 750, 500
SAMPLING = {"draws": 200, "tune": 200, "chains": 1}


def scores(returns: pd.Series, reopening: str) -> pd.DataFrame:
    """Each day's log score and breach of the 5% VaR, out of sample, under GJR-t."""
    with warnings.catch_warnings():
        # One short chain a refit serves a comparison, and the stale runs are known.
        warnings.simplefilter("ignore", pr.ConvergenceWarning)
        warnings.simplefilter("ignore", pr.DataWarning)
        options = {"fit_options": SAMPLING, "executor": 1, "seed": 1, "draws": 20}
        result = pr.backtest(
            pr.GJR(), returns, WINDOW, REFIT_EVERY, 0.05, None, True, reopening=reopening, **options
        )
    idle = result.returns.isna()
    table = pd.DataFrame(
        {
            "score": result.scores["log_score"],
            "breach": result.returns < result.table()["var"],
            "ends_halt": idle.rolling(5).sum().shift() == 5,
        }
    )
    return table[~idle]


def compare(banks: pd.DataFrame) -> pd.DataFrame:
    """Each rule's gain over "single", on all days and on those that end a halt."""
    found = {rule: pd.concat([scores(banks[name], rule) for name in banks]) for rule in RULES}
    rows = {}
    for rule, days in found.items():
        gain, ends = days["score"].to_numpy() - found["single"]["score"], days["ends_halt"]
        behind = days["score"].to_numpy() - found["span"]["score"]
        rows[rule] = {
            "days": len(days),
            "gain": gain.sum(),
            "se": gain.std() * np.sqrt(len(gain)),
            "over span": behind.sum(),
            "its se": behind.std() * np.sqrt(len(behind)),
            "halts": ends.sum(),
            "gain at their ends": gain[ends].sum(),
            "breaches there": days["breach"][ends].sum(),
        }
    return pd.DataFrame(rows).T.round(1)


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True).drop(columns="TEDPIX")
    for title, half in (("Chosen on", table.iloc[:, ::2]), ("Reported on", table.iloc[:, 1::2])):
        print(f"{title} {', '.join(half)}\n{compare(half).to_string()}", flush=True)
