"""What the reruns of the studies share: their options, a timed backtest, and the tables."""

import argparse
import os
from pathlib import Path

import pandas as pd

import posterisk as pr

TESTS = [
    "kupiec",
    "conditional_coverage",
    "dynamic_quantile",
    "mcneil_frey",
    "mcneil_frey_two_sided",
    "acerbi_szekely",
]


def parse(description, models, refit_every):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("file", help="percent returns, with the dates in the first column")
    parser.add_argument("--models", nargs="+", choices=models, default=list(models))
    parser.add_argument("--refit-every", type=int, default=refit_every)
    parser.add_argument("--workers", type=int, help="by default, one for each core")
    parser.add_argument("--checkpoint", type=Path, help="a folder from which to resume")
    options = parser.parse_args()
    return options, pd.read_csv(options.file, index_col=0, parse_dates=True)


def cpu_seconds():
    """Those of this process, and of its workers that have ended."""
    return sum(os.times()[:4])


def run_all(models, returns, options, **protocol):
    backtests = {}
    for name in options.models:
        began = cpu_seconds()
        result = backtests[name] = pr.backtest(
            models[name],
            returns,
            refit_every=options.refit_every,
            executor=options.workers,
            checkpoint=options.checkpoint and options.checkpoint / f"{name}-{options.refit_every}",
            seed=1,
            **protocol,
        )
        print(f"{result}\n{cpu_seconds() - began:.0f} CPU seconds\n", flush=True)
    return backtests


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}\n", flush=True)


def show_tests_and_ranking(backtests, by="pinball", benchmark=None):
    for alpha in next(iter(backtests.values())).alphas:
        pvalues = {
            name: each.tests(alpha, two_sided=True).loc[TESTS, "pvalue"]
            for name, each in backtests.items()
        }
        show(f"P-values at alpha = {alpha}", pd.DataFrame(pvalues).T)
        ranking = pr.rank(backtests, alpha, by=by, units="percent", benchmark=benchmark)
        show("Ranking", ranking.drop(columns="verdict"))
