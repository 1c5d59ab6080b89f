"""How often the default's 90% intervals hold the true MES and CoVaR, when the model is not known.

python benchmarks/joint_coverage.py FOLDER [--samples 100] [--series 3 20] [--worlds market ...]

joint_worlds.py has the worlds. Each member of the default is fitted once to a sample, with one
short chain, and so is the right model where there is one. FOLDER keeps their draws of the figures
and their scores, so a run can be taken up again, and any weights can be tried without a fit.
With --only, a run fits the named models and reports nothing, so that processes can share the work.
"""

import argparse
import warnings
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joint_worlds import ALPHA, WORLDS, simulate

import posterisk as pr
from posterisk.inference.composite.scoring import WAIC_PRIOR_DAYS, pool_weights, waic_scores
from posterisk.models.observations import Observations

SHORT_CHAIN = {"chains": 1, "draws": 100, "tune": 60, "cores": 1, "progress": False}
FIRST_SAMPLE = 100  # lower numbers served to choose the default and its weights
COMPARED = 30  # the samples that the right model is fitted to, as widths vary little
FIGURES = ("MES", "CoVaR", "VaR")
MEMBERS = pr.Ensemble().for_sample(Observations.empty(["market", "A", "B"])).members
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


def models(world, sample):
    """The models that are fitted to a sample, by name."""
    if world in RIGHT and sample < FIRST_SAMPLE + COMPARED:
        return {**MEMBERS, "right": RIGHT[world]}
    return MEMBERS


def trial(records):
    """Judge the default, its members at equal weights, and each model alone."""
    members = [records[name] for name in MEMBERS]
    scores = np.column_stack([each["scores"] for each in members])
    weights = pool_weights(scores, WAIC_PRIOR_DAYS)
    equal = np.full(len(members), 1 / len(members))
    rows = {"default": judged(members, weights), "equal": judged(members, equal)}
    rows |= {name: judged([each], np.ones(1)) for name, each in records.items()}
    for name, weight in zip(MEMBERS, weights, strict=True):
        rows[name]["weight"] = weight
    return pd.DataFrame(rows).T


def summary(trials):
    """Average over the samples. A width is relative to the right model's, or else to a DCC's."""
    rows = pd.concat(trials, names=["sample", "model"])
    by_model = rows.groupby("model", sort=False)
    base = "right" if "right" in by_model.groups else next(iter(MEMBERS))
    base_rows = rows.xs(base, level="model")
    compared = rows.loc[base_rows.index].groupby("model").mean()
    table = pd.DataFrame({"samples": by_model.size(), "weight": by_model["weight"].mean()})
    for figure in FIGURES:
        table[f"{figure} held"] = by_model[f"{figure} held"].mean()
        table[f"{figure} error"] = by_model[f"{figure} held"].sem()
        table[f"{figure} width"] = compared[f"{figure} width"] / base_rows[f"{figure} width"].mean()
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--series", type=int, nargs="+", default=[3, 20])
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=WORLDS)
    parser.add_argument("--only", nargs="+", choices=[*MEMBERS, "right"])
    args = parser.parse_args()
    args.folder.mkdir(exist_ok=True)
    samples = range(FIRST_SAMPLE, FIRST_SAMPLE + args.samples)
    trials = defaultdict(dict)
    for sample, series, world in product(samples, args.series, args.worlds):
        records = {
            name: kept_record(args.folder, name, model, world, series, sample)
            for name, model in models(world, sample).items()
            if not args.only or name in args.only
        }
        if not args.only:
            trials[world, series][sample] = trial(records)
    for (world, series), own in sorted(trials.items()):
        print(f"\n{world}, {series} series\n{summary(own).round(3).to_string()}")


if __name__ == "__main__":
    main()
