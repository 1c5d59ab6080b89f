"""How often the 90% interval holds the true 1% VaR when the model is not known.

python benchmarks/ensemble_coverage.py FOLDER [--samples N] [--sets SET ...]

The worlds are those of ensemble_worlds.py. A SET is an ensemble of equal weights, written as its
members with "+" between them, such as GJR-dpm+EGARCH-skewt. Widths are compared with the first
set's. Each member is fitted once to each sample, by one chain of 200 draws, and its draws of the
VaR are kept in FOLDER. So a run can be stopped, and other sets of the same members cost nothing.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from ensemble_members import DEFAULT, PARAMETRIC, specification
from ensemble_worlds import ALPHA, WORLDS, simulated

import posterisk as pr


def var_draws(member, returns, seed, file):
    if not file.exists():
        options = {"chains": 1, "draws": 200, "tune": 150, "cores": 1, "progress": False}
        with warnings.catch_warnings():  # so short a chain cannot pass the diagnostics
            warnings.simplefilter("ignore", pr.ConvergenceWarning)
            fit = pr.fit(specification(member), returns, seed=seed, **options)
        np.save(file, np.ravel(pr.value_at_risk(fit.forecast(), ALPHA).draws))
    return np.load(file)


def trials(folder, world, sample, sets):
    returns, truth = simulated(world, sample)
    for members in sets:
        each = [
            var_draws(member, returns, sample, folder / f"{world} {sample} {member}.npy")
            for member in members.split("+")
        ]
        ratios = np.concatenate(each) / truth
        lower, upper = np.quantile(ratios, [0.05, 0.95])
        figures = {"held": lower <= 1 <= upper, "width": upper - lower, "bias": ratios.mean() - 1}
        yield {"world": world, "set": members} | figures


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--sets", nargs="+", default=[PARAMETRIC, "GJR-t", DEFAULT])
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for sample in range(options.samples):
        for world in WORLDS:
            rows += trials(options.folder, world, sample, options.sets)
    table = pd.DataFrame(rows).groupby(["world", "set"], sort=False).mean()
    first = table["width"].xs(options.sets[0], level="set")
    table["width_ratio"] = table["width"].div(first, level="world")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
