"""How often the default's 90% intervals hold the true MES and CoVaR, when the model is not known.

python benchmarks/joint_coverage.py FOLDER [--samples 100] [--series 3 20] [--worlds market ...]

joint_worlds.py has the worlds. Each member of the default is fitted once to a sample, with one
short chain, and so is the right model where there is one. FOLDER keeps their draws of the figures
and their scores, so a run can be taken up again, and any weights can be tried without a fit.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joint_worlds import ALPHA, WORLDS, simulate

import posterisk as pr
from posterisk.inference.composite.scoring import WAIC_PRIOR_DAYS, pool_weights, waic_scores

SHORT_CHAIN = {"chains": 1, "draws": 100, "tune": 60, "cores": 1, "progress": False}
FIGURES = ("MES", "CoVaR", "VaR")
MEMBERS = pr.Ensemble().for_series(3).members
RIGHT = {
    "market": pr.FactorModel(["market"], 0, moving=False, factors=pr.GJR(), residuals=pr.GARCH()),
    "dcc": pr.DCC(pr.GJR()),
}


def record(model, world, series, sample):
    """Fit a model to a sample, and give its draws of the figures, their truth, and its scores."""
    returns, truth = simulate(world, series, sample)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.ConvergenceWarning)  # so short a chain always fails
        warnings.simplefilter("ignore", pr.DataWarning)  # of the jumps, which are real
        fit = pr.fit(model, returns, seed=sample, **SHORT_CHAIN)
        forecast = fit.forecast()
        figures = {"MES": pr.mes(forecast, "market"), "CoVaR": pr.covar(forecast, "market")}
    draws = {name: each.draws.to_numpy().reshape(-1, series - 1) for name, each in figures.items()}
    firms = range(1, series)
    draws["VaR"] = np.column_stack([forecast.law.marginal(i).quantile(ALPHA) for i in firms])
    return draws | {f"true {name}": x for name, x in truth.items()} | {"scores": waic_scores(fit)}


def kept_record(folder, name, model, *case):
    file = folder / f"{'-'.join(map(str, case))}-{name}.npz"
    if not file.exists():
        np.savez(file, **record(model, *case))
    return dict(np.load(file))


def interval(records, weights, figure):
    """The ends of the 90% interval of a mixture of models, by firm."""
    draws = np.concatenate([each[figure] for each in records])
    sizes = np.array([len(each[figure]) for each in records])
    shares = np.repeat(weights / sizes, sizes)
    # Hazen's rule, by which the k-th of n draws stands at (k - 1/2) / n.
    ends = []
    for column in draws.T:
        order = np.argsort(column)
        places = np.cumsum(shares[order]) - shares[order] / 2
        ends.append(np.interp([0.05, 0.95], places, column[order]))
    return np.transpose(ends)


def judged(records, weights):
    """The share of the firms whose interval holds the truth, and its width relative to that."""
    row = {}
    for figure in FIGURES:
        lower, upper = interval(records, weights, figure)
        truth = records[0][f"true {figure}"]
        row[f"{figure} held"] = np.mean((lower <= truth) & (truth <= upper))
        row[f"{figure} width"] = np.mean((upper - lower) / -truth)
    return row


def trial(folder, world, series, sample):
    """Judge the default, its members at equal weights and alone, and the right model."""
    case = {"world": world, "series": series, "sample": sample}
    own = [kept_record(folder, *member, *case.values()) for member in MEMBERS.items()]
    weights = pool_weights(np.column_stack([each["scores"] for each in own]), WAIC_PRIOR_DAYS)
    rows = {"default": judged(own, weights), "equal": judged(own, np.full(len(own), 1 / len(own)))}
    for name, each, weight in zip(MEMBERS, own, weights, strict=True):
        rows[name] = judged([each], np.ones(1)) | {"weight": weight}
    if world in RIGHT:
        right = kept_record(folder, "right", RIGHT[world], *case.values())
        rows["right"] = judged([right], np.ones(1))
    return [case | {"model": name} | row for name, row in rows.items()]


def report(rows):
    groups = pd.DataFrame(rows).groupby(["world", "series", "model"], sort=False)
    table = groups.mean().drop(columns="sample").assign(samples=groups.size())
    table["MES held, error"] = groups["MES held"].sem()
    table["CoVaR held, error"] = groups["CoVaR held"].sem()
    if "right" in table.index.unique("model"):
        right = table.xs("right", level="model").reindex(table.index.droplevel("model"))
        for figure in FIGURES:
            table[f"{figure} ratio"] = (
                table[f"{figure} width"] / right[f"{figure} width"].to_numpy()
            )
    print(table.sort_index(level=["world", "series"], sort_remaining=False).round(3).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the number of the first sample")
    parser.add_argument("--series", type=int, nargs="+", default=[3, 20])
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=WORLDS)
    args = parser.parse_args()
    args.folder.mkdir(exist_ok=True)
    samples = range(args.first, args.first + args.samples)
    rows = []
    for sample, series, world in product(samples, args.series, args.worlds):
        rows += trial(args.folder, world, series, sample)
    report(rows)


if __name__ == "__main__":
    main()
