"""What the backtests of studies B, C and E share: their options, a timed run, and the tables."""

import argparse
import os
from pathlib import Path

import pandas as pd

import posterisk as pr

TESTS = ["kupiec", "conditional_coverage", "dynamic_quantile", "mcneil_frey"]


def parser_of(description, refit_every):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("file", help="percent returns, with the dates in the first column")
    parser.add_argument("--refit-every", type=int, default=refit_every)
    parser.add_argument("--draws", type=int, help="of each chain, which then does not go on")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, help="by default, one for each core")
    parser.add_argument("--checkpoint", type=Path, help="a folder from which to resume")
    return parser


def read(file):
    return pd.read_csv(file, index_col=0, parse_dates=True)


def cpu_seconds():
    """Count those of this process, and of its workers that have ended."""
    return sum(os.times()[:4])


def backtests_of(models, returns, options, **protocol):
    backtests = {}
    for name, model in models.items():
        began = cpu_seconds()
        backtests[name] = pr.backtest(
            model,
            returns,
            refit_every=options.refit_every,
            executor=options.workers,
            checkpoint=options.checkpoint and options.checkpoint / f"{name}-{options.refit_every}",
            seed=options.seed,
            fit_options={"draws": options.draws},
            **protocol,
        )
        print(f"{backtests[name]}\n{cpu_seconds() - began:.0f} CPU seconds\n", flush=True)
    return backtests


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}\n", flush=True)


def show_ranking(backtests, alpha, **options):
    pvalues = {name: each.tests(alpha).loc[TESTS, "pvalue"] for name, each in backtests.items()}
    show(f"P-values at alpha = {alpha}", pd.DataFrame(pvalues).T)
    ranking = pr.rank(backtests, alpha, units="percent", **options)
    show("Ranking", ranking.drop(columns="verdict"))
